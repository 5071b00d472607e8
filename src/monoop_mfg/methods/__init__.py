"""Outer optimisers: Gauss-Newton in stages, and the paper's descent."""
