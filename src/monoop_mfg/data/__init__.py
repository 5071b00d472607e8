"""From files of tracks or snapshots to a game and its observations."""
