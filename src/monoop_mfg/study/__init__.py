"""From tracks to a map, with a test of whether it can be believed."""
