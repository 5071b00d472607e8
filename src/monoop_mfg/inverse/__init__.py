"""`invert`, and the fit that it returns."""
