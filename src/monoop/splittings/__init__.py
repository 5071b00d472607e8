"""Named methods, each a few lines over operators, resolvents and forward steps."""
