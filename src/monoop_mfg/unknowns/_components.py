"""Vectors and symmetric tensors, as sums of components that a fit moves independently."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ..problem._checks import library
from ._spread import Spread


def mixing_of(rank: int, ndim: int, *, traceless: bool) -> tuple:
    """What each component adds. They are orthogonal and of one size, so that their prior prefers no direction."""
    axes = np.eye(ndim)
    if rank < 2:
        return tuple(map(tuple, axes.tolist())) * rank
    diagonals = scipy.linalg.helmert(ndim, full=not traceless) * 2**0.5
    pairs = (np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(axes, 2))
    return tuple(tuple(map(tuple, each.tolist())) for each in (*map(np.diag, diagonals), *pairs))


def mixed(mixing: np.ndarray, parts: Sequence[Any], leading: int) -> Any:
    """The axes of the components come after so many `leading` ones."""
    xp, own = library(parts), np.arange(mixing.ndim - 1)
    return xp.moveaxis(xp.tensordot(mixing, xp.stack(parts), (0, 0)), own.tolist(), (own + leading).tolist())


def named(name: str, value: np.ndarray, rank: int, ndim: int) -> dict[str, np.ndarray]:
    """Each distinct entry as a number or a map of its own: `drift_x`, `anisotropy_xy`."""
    first = int(value.ndim > rank + ndim)
    places = itertools.combinations_with_replacement(range(ndim), rank)
    return {
        name + "_" * bool(at) + "".join("xyz"[k] for k in at): value[*[slice(None)] * first, *at, ...] for at in places
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Mixed:
    """The posterior's spread about a vector or a tensor, from those of its components."""

    parts: list[Spread]
    mixing: np.ndarray
    leading: int

    @property
    def level(self) -> np.ndarray:
        """That of the component which is known least."""
        return max((part.level for part in self.parts), key=lambda level: float(level @ level))

    def fitted_variance(self) -> np.ndarray:
        rows = zip(*(part.fitted_fields() for part in self.parts), strict=True)
        return np.sum([np.sum(mixed(self.mixing, own, 1 + self.leading) ** 2, 0) for own in rows], 0)

    def deviation(self) -> np.ndarray:
        tails = mixed(self.mixing**2, [part.tail_variance() for part in self.parts], self.leading)
        return np.sqrt(self.fitted_variance() + tails)

    def draw(self, shared: np.random.Generator, own: np.random.Generator) -> np.ndarray:
        z = shared.normal(size=(1, len(self.parts[0].factor)))
        return mixed(self.mixing, [part.drawn(z, own) for part in self.parts], self.leading)

    def scaled(self, unit: float) -> "Mixed":
        return dataclasses.replace(self, mixing=unit * self.mixing)


AnySpread = Spread | Mixed
