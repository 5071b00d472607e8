"""What a problem is stated on and with: grids, observations, and checks of the input."""
