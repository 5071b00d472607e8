"""Running a map, accelerating it, and differentiating through it."""
