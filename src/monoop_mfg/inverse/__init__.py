"""From observed densities back to the mobility."""
