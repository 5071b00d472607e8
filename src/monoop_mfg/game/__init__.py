"""A game as the sum of its terms: its keywords, its units, and the same game on another grid."""
