"""The unknowns as Gauss-Newton sees them: a few linear coordinates for each field around the current parameters."""

import abc
import copy
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..discrete._waves import half_waves
from ..problem._grid import Grid
from ..problem._resample import point_values, point_values_transposed
from ._models import AbstractField, CosineMobility, bind, box_of, first_modes, fitted_model
from ._priors import AbstractPrior, Fixed, Isotropic, Matern, Product
from ._spectra import Box, overlaps, to_fields
from ._spread import Spread
from ._unknowns import Block, Unknowns

_MOST_MODES = 1024  # The curvature is a dense square of this side, and each column costs a linear solve.
_FIRST_MODES = {1: 40, 2: 100, 3: 128, 4: 128}  # For each number of dimensions. Fewer would only add a round.
_WIDE = 3.0  # The deviation of a number that is sought: it may well be twenty times larger or smaller.
_ALL_WEIGHTS = 256  # A module with no more parameters than this has each as a coordinate.


class AbstractBasis(abc.ABC):
    """The parameters are a vector `theta`, zero at the start. A fit moves along the first `size` directions in it.

    That size grows from `first_size` to at most `limit`. A basis never changes once it is made.
    """

    first_size: int
    limit: int
    start: np.ndarray
    prior: AbstractPrior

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
    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[Spread]:
        """Each field's, if `root.T @ root` is the coordinates' covariance and the prior holds beyond them."""

    def centred(self, theta: np.ndarray) -> "AbstractBasis":
        """The basis whose directions suit `theta`."""
        return self

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        return None


class _Cosines(AbstractBasis):
    """The cosines of the box `wide`, less their means over `box`. So the first coordinate alone moves the mean."""

    def __init__(
        self, box: Box, wide: Box, order: np.ndarray, modes: int | None, prior: AbstractPrior, level: float
    ) -> None:
        self._order, self._shape, self._wide, self._level = order, box.shape, wide.shape, level
        self._periodic = box.periodic
        self.limit = min(modes or _MOST_MODES, len(self._order))
        self.first_size = min(modes or _FIRST_MODES[len(box.shape)], self.limit)
        self.start, self.prior = np.zeros(self.limit), prior
        self._means = self._overlaps(np.full(box.shape, 1 / math.prod(box.shape)))
        self._means[0] = 0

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

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[Spread]:
        size, tail = root.shape[1], np.zeros(self._wide)
        variances = self.prior.beyond(settings, size)
        tail.flat[self._order[size : size + len(variances)]] = np.sqrt(variances)
        return [Spread(self._order[:size], self._coefficients(root), tail, self._periodic, self._shape)]


def _series(
    model: CosineMobility,
    box: Box,
    margin: float,
    level: float = 0.0,
    *,
    centred: bool = False,
    each_step: bool = False,
) -> _Cosines:
    """If it is `centred` in `each_step`, the waves that vary only in time are left out."""
    wide = box.widened(0.0 if each_step else margin)
    length, (order, squares) = None if model.length is None else model.length / max(box.sides), wide.frequencies()
    kept = (order == 0) | (order % math.prod(wide.shape[1:]) > 0) if each_step else order >= 0
    squares = squares[kept] * (max(box.sides) / max(wide.sides)) ** 2
    prior = Matern(squares, len(box.shape), model.variation, length, model.smoothness, centred=centred)
    return _Cosines(box, wide, order[kept], model.modes, prior, level)


class _Entries(AbstractBasis):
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

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[Spread]:
        return [Spread.of(root, (False,))]


def _shifted(bound: AbstractField, theta: Any) -> AbstractField:
    parameters, rest = eqx.partition(bound, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(parameters)
    return eqx.combine(unravel(flat + theta), rest)


@eqx.filter_jit
def _log_map(bound: AbstractField, theta: Any) -> jax.Array:
    return jnp.log(_shifted(bound, theta)())


@eqx.filter_jit
def _push(bound: AbstractField, theta: Any, direction: Any) -> jax.Array:
    return jax.jvp(lambda t: _log_map(bound, t), (theta,), (direction,))[1]


@eqx.filter_jit
def _pull(bound: AbstractField, theta: Any, weights: Any) -> jax.Array:
    return jax.grad(lambda t: jnp.vdot(_log_map(bound, t), weights))(theta)


class _Weights(AbstractBasis):
    """Any module. If it has many parameters, the directions are those that move the map's low frequencies."""

    def __init__(self, bound: AbstractField, grid: Grid) -> None:
        self._bound, self._shape, self._cosines = bound, grid.shape, _series(CosineMobility(), Box.of(grid), 0.0)
        count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(bound, eqx.is_inexact_array)))
        self.start, self.prior = np.zeros(count), Isotropic(1.0, math.exp(-12), math.exp(20))
        size = (
            count
            if count <= _ALL_WEIGHTS
            else min(count, 2 * first_modes(CosineMobility(), Box.of(grid)), self._cosines.limit)
        )
        self.first_size, self.limit, self._directions = size, size, np.eye(count, size)

    def centred(self, theta: np.ndarray) -> "AbstractBasis":
        if self.limit == len(theta):
            return self
        waves, new = self._cosines.push(theta, np.eye(self.limit)), copy.copy(self)
        new._directions = np.linalg.qr(np.stack([_pull(self._bound, theta, wave) for wave in waves], 1))[0]
        return new

    def field(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(_log_map(self._bound, theta))

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        return theta @ self._directions

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return theta + self._directions @ step

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.stack([_push(self._bound, theta, self._directions @ step) for step in steps])

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return np.asarray(_pull(self._bound, theta, gradient)) @ self._directions

    def waves(self, size: int) -> np.ndarray:
        return np.array(self._shape)  # A module can have any detail.

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[Spread]:
        return [Spread.of(self.push(theta, root), self._cosines._periodic)]

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        return fitted_model(_shifted(self._bound, theta))


class _Joint(AbstractBasis):
    """One basis for each block of fields. Their coordinates are interleaved, so that all are refined together."""

    def __init__(self, parts: list[AbstractBasis], shape: tuple[int, ...]) -> None:
        self._shape, self._own = shape, [part.field(part.start).shape for part in parts]
        ranks = np.concatenate([np.arange(part.limit) / part.first_size for part in parts])
        owners = np.repeat(np.arange(len(parts)), [part.limit for part in parts])
        self._parts, self._owners = parts, owners[np.argsort(ranks, kind="stable")]
        self.first_size = sum(part.first_size for part in parts)
        self.limit = max(min(len(ranks), _MOST_MODES), self.first_size)
        self.start = np.concatenate([part.start for part in parts])
        self.prior = self._priors = Product([part.prior for part in parts], self._owners)

    def _each(self, theta: np.ndarray, size: int = 0) -> list[tuple[AbstractBasis, np.ndarray, np.ndarray]]:
        """Each basis, its parameters, and which of the first `size` coordinates are its own."""
        own = np.split(theta, np.cumsum([len(part.start) for part in self._parts[:-1]], dtype=int))
        return [(part, own[k], np.flatnonzero(self._owners[:size] == k)) for k, part in enumerate(self._parts)]

    def field(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([part.field(own).reshape(-1, *self._shape) for part, own, _ in self._each(theta)])

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        for part, own, mine in self._each(theta, size):
            result[mine] = part.coordinates(own, len(mine))
        return result

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.concatenate([part.moved(own, step[mine]) for part, own, mine in self._each(theta, len(step))])

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        pushed = [part.push(own, steps[:, mine]) for part, own, mine in self._each(theta, steps.shape[1])]
        return np.concatenate([rows.reshape(len(steps), -1, *self._shape) for rows in pushed], 1)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        blocks = np.split(gradient.ravel(), np.cumsum([math.prod(shape) for shape in self._own[:-1]], dtype=int))
        for (part, own, mine), block, shape in zip(self._each(theta, size), blocks, self._own, strict=True):
            result[mine] = part.pull(own, block.reshape(shape), len(mine))
        return result

    def waves(self, size: int) -> np.ndarray:
        found = [part.waves(len(mine))[-len(self._shape) :] for part, _, mine in self._each(self.start, size)]
        return np.max(found, axis=0)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[Spread]:
        each = zip(self._each(theta, root.shape[1]), self._priors.split(settings), strict=True)
        return [found for (part, own, mine), (_, set_) in each for found in part.spreads(own, root[:, mine], set_)]

    def centred(self, theta: np.ndarray) -> "AbstractBasis":
        return _Joint([part.centred(own) for part, own, _ in self._each(theta)], self._shape)

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        part, own, _ = self._each(theta)[0]
        return part.model(own)


class Resampled(AbstractBasis):
    """Another basis's fields, at the centres of another grid."""

    def __init__(self, basis: AbstractBasis, grid: Grid) -> None:
        self._basis, self._grid, self._own = basis, grid, basis.field(basis.start).shape[1:]
        self.first_size = self.limit = basis.first_size
        self.start, self.prior = basis.start, basis.prior

    def field(self, theta: np.ndarray) -> np.ndarray:
        return point_values(self._basis.field(theta), self._grid.shape, self._grid.periodic)

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        return self._basis.coordinates(theta, size)

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self._basis.moved(theta, step)

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return point_values(self._basis.push(theta, steps), self._grid.shape, self._grid.periodic)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return self._basis.pull(theta, point_values_transposed(gradient, self._own, self._grid.periodic), size)

    def waves(self, size: int) -> np.ndarray:
        return self._basis.waves(size)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[Spread]:
        return self._basis.spreads(theta, root, settings)

    def centred(self, theta: np.ndarray) -> AbstractBasis:
        return Resampled(self._basis.centred(theta), self._grid)


def make_basis(model: Any, grid: Grid, unknowns: Unknowns, seed: int, margin: float) -> AbstractBasis:
    """The cosines reach beyond each side by the share `margin`, unless the model counts them."""

    def part(block: Block) -> AbstractBasis:
        asked, box = block.asked, box_of(block, unknowns)
        variation = None if asked.variation is None else asked.variation / block.unit
        if box is None:
            return _Entries(block.sought.rows, grid.shape, block.level, variation or _WIDE)
        if block.key != "mobility":
            own = CosineMobility(smoothness=asked.smoothness, variation=variation, length=asked.length)
            return _series(own, box, margin, centred=block.centred, each_step=block.centred and box != Box.of(grid))
        if isinstance(model, CosineMobility):
            return _series(model, box, 0.0 if model.modes else margin, block.level, centred=block.centred)
        return _Weights(bind(model, grid, unknowns, seed), grid)

    return _Joint(list(map(part, unknowns.blocks)), grid.shape)
