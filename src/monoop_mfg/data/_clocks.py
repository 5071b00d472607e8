"""The unit in which a span of dates is counted."""

_UNITS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))
_FEWEST = 4  # Of a unit in the span.


def unit_for(seconds: float, name: str | None = None) -> tuple[str, int]:
    """Its name, and its length in seconds. One that is named goes first."""
    named = [unit for unit in _UNITS if unit[0] == name]
    return next(iter(named or [unit for unit in _UNITS if seconds >= _FEWEST * unit[1]]), _UNITS[-1])
