"""What a user asks a fit to seek."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..problem._checks import require_positive


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A parameter for `invert` to seek, with choices that its name alone leaves at their defaults.

    Attributes:
        name: `"mobility"`, a keyword of `Game`, or a parameter of one of its terms.
        shared: Whether all games have it in common, or each has its own. By default each has its own ends and source.
        changing: Seek a map for each step. That is also done if the game holds one.
        variation: The prior's standard deviation: of the logarithm for what is positive, and else in the
            parameter's own units. By default it is wide for a number, and chosen from the data for a map.
        length: For a map, as in `CosineMobility`.
        smoothness: Likewise.

    >>> Unknown("entropy", shared=False).name
    'entropy'
    """

    name: str
    _: dataclasses.KW_ONLY
    shared: bool | None = None
    changing: bool = False
    variation: Any = None
    length: Any = None
    smoothness: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"name must be that of a parameter, not {self.name!r}")
        if self.shared not in (None, True, False) or self.changing not in (True, False):
            raise TypeError(f"shared and changing must be True or False, not {self.shared!r} and {self.changing!r}")
        for name in ("variation", "length", "smoothness"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
                object.__setattr__(self, name, float(getattr(self, name)))


def listed(unknown: Any) -> list[Any]:
    return [unknown] if isinstance(unknown, str) or not isinstance(unknown, Iterable) else list(unknown)


def names_in(unknown: Any) -> list[Any]:
    return [each.name if isinstance(each, Unknown) else each for each in listed(unknown)]


def resolve(unknown: Any, offered: list[str]) -> list[Unknown]:
    """In the order of `offered`. The name of a term stands for all its parameters that are not named themselves."""
    found: dict[str, Unknown] = {}
    for each, name in zip(listed(unknown) or [None], names_in(unknown) or [None], strict=True):
        meant = [name] if name in offered else [other for other in offered if other.startswith(f"{name}.")]
        if not meant:
            raise ValueError(f"unknown must name one or more of {tuple(offered)}, not {name or unknown!r}")
        for other in (other for other in meant if other == name or other not in found):
            found[other] = dataclasses.replace(each, name=other) if isinstance(each, Unknown) else Unknown(other)
    return [found[name] for name in offered if name in found]
