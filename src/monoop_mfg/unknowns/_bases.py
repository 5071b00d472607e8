"""The unknowns as Gauss-Newton sees them: a few linear coordinates for each field around the current parameters."""

import abc
import math

import equinox as eqx
import numpy as np

from ..discrete._waves import half_waves
from ._components import AnySpread
from ._models import CosineMobility
from ._priors import AbstractPrior, Fixed, Matern
from ._spectra import Box, overlaps, to_fields
from ._spread import Spread

MOST_MODES = 1024  # In the curvature: it is a dense square of this side, and each column costs a linear solve.
_FIRST_MODES = {1: 40, 2: 100, 3: 128, 4: 128}  # For each number of dimensions. Fewer would only add a round.


class AbstractBasis(abc.ABC):
    """The parameters are a vector `theta`, zero at the start. A fit moves along the first `size` directions in it.

    That size grows from `first_size` to at most `limit`. A basis never changes once it is made.
    """

    first_size: int
    limit: int
    start: np.ndarray
    prior: AbstractPrior
    incidental = False  # Whether it is fitted only for what its uncertainty does to the others.
    sharp = False  # Whether the first field may have edges.
    caution = 1.0  # The factor by which errors exceed the posterior's.

    @property
    def dense(self) -> int:
        """How many directions the curvature may have."""
        return self.limit

    def completed(self, theta: np.ndarray) -> np.ndarray:
        """Parameters from a checkpoint of format 1 or 2, which had none beyond the `dense` ones."""
        return np.pad(theta, (0, len(self.start) - len(theta)))

    @abc.abstractmethod
    def field(self, theta: np.ndarray) -> np.ndarray: ...

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        return theta[:size]

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return theta + np.pad(step, (0, len(theta) - len(step)))

    @abc.abstractmethod
    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The change of the field for each row of `steps`."""

    @abc.abstractmethod
    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        """The transpose of `push`, on one field."""

    @abc.abstractmethod
    def waves(self, size: int) -> np.ndarray:
        """For each axis, the most half-waves across the box that the first `size` directions have."""

    @abc.abstractmethod
    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        """Each field's, if `root.T @ root` is the coordinates' covariance and the prior holds beyond them."""

    def owners(self, size: int) -> np.ndarray:
        """The block of fields that each of the first `size` coordinates moves."""
        return np.zeros(size, int)

    def asked(self, size: int) -> np.ndarray:
        """Which of the first `size` coordinates are not incidental."""
        return np.full(size, not self.incidental)

    def centred(self, theta: np.ndarray) -> "AbstractBasis":
        """The basis whose directions suit `theta`."""
        return self

    def regrouped(self, theta: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Nearly the same field, with directions that suit the edges of the `whole` map that it is part of."""
        return theta

    def reweighed(self, theta: np.ndarray, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same field under a prior that suits this posterior, and the matrix from new coordinates to old."""
        return theta, np.eye(len(mean))

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        return None

    def coefficients(self, theta: np.ndarray, root: np.ndarray) -> dict[str, tuple[float, np.ndarray]]:
        """Those of any layers, each with its independent errors. `root` is as in `spreads`."""
        return {}


class Cosines(AbstractBasis):
    """The cosines of the box `wide`, less their means over `box`. So the first coordinate alone moves the mean."""

    def __init__(
        self, box: Box, wide: Box, order: np.ndarray, modes: int | None, prior: AbstractPrior, level: float
    ) -> None:
        self._order, self._shape, self._wide, self._level = order, box.shape, wide.shape, level
        self._periodic = box.periodic
        self.limit = min(modes or len(order), len(order))
        self.first_size = min(modes or _FIRST_MODES[len(box.shape)], self.limit)
        self.start, self.prior = np.zeros(self.limit), prior
        self._means = self._overlaps(np.full(box.shape, 1 / math.prod(box.shape)))
        self._means[0] = 0

    @property
    def dense(self) -> int:
        return max(min(self.limit, MOST_MODES), self.first_size)

    def _overlaps(self, field: np.ndarray) -> np.ndarray:
        return overlaps(field, self._wide, self._periodic).ravel()[self._order]

    def _coefficients(self, steps: np.ndarray) -> np.ndarray:
        return np.column_stack([steps[:, 0] - steps @ self._means[: steps.shape[1]], steps[:, 1:]])

    def field(self, theta: np.ndarray) -> np.ndarray:
        return self._level + self.push(theta, theta[None])[0]

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        spectra = np.zeros((len(steps), math.prod(self._wide)))
        spectra[:, self._order[: steps.shape[1]]] = self._coefficients(steps)
        return to_fields(spectra.reshape(-1, *self._wide), self._shape, self._periodic)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return self._overlaps(gradient)[:size] - self._means[:size] * gradient.sum()

    def waves(self, size: int) -> np.ndarray:
        modes = zip(self._wide, self._periodic, np.unravel_index(self._order[:size], self._wide), strict=True)
        return np.array([half_waves(n, wraps)[own].max() for n, wraps, own in modes]) * np.divide(
            self._shape, self._wide
        )

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        size, tail = root.shape[1], np.zeros(self._wide)
        variances = self.prior.beyond(settings, size)
        tail.flat[self._order[size : size + len(variances)]] = np.sqrt(variances)
        return [Spread(self._order[:size], self._coefficients(root), tail, self._periodic, self._shape)]


def series(
    model: CosineMobility,
    box: Box,
    margin: float,
    level: float = 0.0,
    *,
    centred: bool = False,
    each_step: bool = False,
) -> Cosines:
    """If it is `centred` in `each_step`, the waves that vary only in time are left out."""
    wide = box.widened(0.0 if each_step else margin)
    length, (order, squares) = None if model.length is None else model.length / max(box.sides), wide.frequencies()
    kept = (order == 0) | (order % math.prod(wide.shape[1:]) > 0) if each_step else order >= 0
    squares = squares[kept] * (max(box.sides) / max(wide.sides)) ** 2
    prior = Matern(squares, len(box.shape), model.variation, length, model.smoothness, centred=centred)
    return Cosines(box, wide, order[kept], model.modes, prior, level)


class Entries(AbstractBasis):
    """Numbers, each of which is a coordinate, and a constant field."""

    def __init__(self, count: int, shape: tuple[int, ...], level: float, deviation: float) -> None:
        self.first_size = self.limit = count
        self.start, self.prior, self._shape, self._level = np.zeros(count), Fixed(deviation**2), shape, level

    def field(self, theta: np.ndarray) -> np.ndarray:
        return self._level + self.push(theta, theta[None])[0]

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.multiply.outer(steps, np.ones(self._shape))

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return gradient.reshape(len(gradient), -1).sum(1)

    def waves(self, size: int) -> np.ndarray:
        return np.zeros(len(self._shape))

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        return [Spread.of(root, (False,))]
