"""What a picture is drawn from."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..problem._grid import Grid
from ..problem._observations import Observations


@dataclasses.dataclass(frozen=True, kw_only=True)
class Course:
    """A crowd over time.

    Attributes:
        predict: Gives its densities at some times.
        velocity: In each step.
        trouble: Why it did not converge, or `None`.
    """

    grid: Grid
    walls: np.ndarray | None
    predict: Callable[[np.ndarray], np.ndarray]
    velocity: np.ndarray
    trouble: str | None


class Sought(NamedTuple):
    """A map that a fit found beside the mobility. `cost` says whether it is one for each unit of time."""

    title: str
    values: np.ndarray
    width: np.ndarray | None  # Of its 90 % interval, if that is to be shown.
    cost: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Subject:
    """One game of a fit.

    Attributes:
        interval: The mobility's, of 90 %, if it has one.
        predict: Gives the fitted densities at some times.
        trouble: Why the fit did not converge, or `None`.
        passed: The weight of the movement that was observed in each cell, in any game. `None` if none was.
        tracks: For each crowd, the points of some tracks, with NaN between them.
        warning: Why the map should not be trusted, or `None`.
        gains: For each snapshot, the factor of its prediction.
        imposed: Whether the last density was given to the fit, and so is no prediction.
    """

    grid: Grid
    walls: np.ndarray | None
    seen: Observations
    mobility: np.ndarray
    interval: tuple[np.ndarray, np.ndarray] | None
    others: Sequence[Sought]
    loss: np.ndarray
    predict: Callable[[np.ndarray], np.ndarray]
    trouble: str | None
    passed: np.ndarray | None
    tracks: Sequence[np.ndarray] = ()
    warning: str | None = None
    gains: np.ndarray
    imposed: bool
