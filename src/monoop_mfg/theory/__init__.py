"""The game as a case for the checks of `monoop.verify`."""
