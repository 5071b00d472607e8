"""From files of tracks to a game and its observations."""
