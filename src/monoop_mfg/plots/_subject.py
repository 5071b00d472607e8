"""What a picture of a fit is drawn from."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from ..problem._game import Game
from ..problem._observations import Observations


@dataclasses.dataclass(frozen=True, kw_only=True)
class Subject:
    """One game of a fit.

    Attributes:
        intervals: The 90 % interval of each unknown that has one, in the order of the unknowns.
        predict: Gives the fitted densities at some times.
        trouble: Why the fit did not converge, or `None`.
        passed: The weight of the movement that was observed in each cell, in any game. `None` if none was.
        tracks: For each crowd, the points of some tracks, with NaN between them.
        warning: Why the map should not be trusted, or `None`.
    """

    game: Game
    seen: Observations
    mobility: np.ndarray
    potential: np.ndarray | None
    intervals: dict[str, tuple[np.ndarray, np.ndarray]]
    loss: np.ndarray
    predict: Callable[[np.ndarray], np.ndarray]
    trouble: str | None
    passed: np.ndarray | None
    tracks: Sequence[np.ndarray] = ()
    warning: str | None = None
