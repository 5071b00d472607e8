"""From a mobility to its equilibrium."""
