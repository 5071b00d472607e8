"""The discrete game, as `monoop` objects."""
