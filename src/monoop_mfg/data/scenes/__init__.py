"""Tracks or snapshots as a game and its observations."""
