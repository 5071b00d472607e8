"""The statement of a game: where, when, and at what cost."""
