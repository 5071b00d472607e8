"""What the data say of the unknowns: the misfit, its gradient and curvature, the noise and the grid's error."""
