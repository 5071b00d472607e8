"""Numerical plumbing beneath the algebra. Nothing here knows what a function or an operator is."""
