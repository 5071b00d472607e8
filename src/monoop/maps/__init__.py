"""Single-valued maps from a state to the next: what a solver iterates."""
