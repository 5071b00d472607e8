"""Maximal monotone operators."""
