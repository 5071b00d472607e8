"""The `monoop-mfg` command."""

from ._main import main

__all__ = ["main"]
