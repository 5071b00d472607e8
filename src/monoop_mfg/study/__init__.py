"""From tracks or a film to a map, with a test of whether it can be believed."""
