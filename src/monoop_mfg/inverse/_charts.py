"""The unknowns as Gauss-Newton sees them: a few linear coordinates for each field around the current parameters."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.flatten_util import ravel_pytree

from ..problem._grid import Grid
from ..problem._units import longest_side
from ._models import AbstractField, CosineMobility, bind, first_modes, fitted_model, frequencies
from ._priors import AbstractPrior, Fixed, Isotropic, Matern, Product
from ._unknowns import Unknowns

_MOST_MODES = 1024  # The curvature is a dense square of this side, and each column costs two linear solves.


class AbstractChart(abc.ABC):
    """The parameters are a vector `theta`, zero at the start. Only `size` directions of it are in use."""

    size: int
    limit: int
    start: np.ndarray
    prior: AbstractPrior

    @abc.abstractmethod
    def field(self, theta: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        """The part of `theta` along the directions in use."""

    @abc.abstractmethod
    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The change of the field for each row of `steps`."""

    @abc.abstractmethod
    def pull(self, theta: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """The transpose of `push`."""

    def centre(self, theta: np.ndarray, size: int) -> None:
        """Use `size` directions from now on, chosen to suit `theta`."""
        self.size = size

    def pull_beyond(self, gradient: np.ndarray) -> np.ndarray:
        """The `pull` of one map on the directions that a refinement could add."""
        return np.zeros(0)

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        return None


class _Cosines(AbstractChart):
    """Each cosine has a mean square of 1."""

    def __init__(self, model: CosineMobility, grid: Grid, level: float = 0.0, *, centred: bool = False) -> None:
        self._order, squares = frequencies(grid)
        self._shape, self._level = grid.shape, level
        self.size = first_modes(model, grid)
        self.limit = self.size if model.modes else min(_MOST_MODES, len(squares))
        self.start = np.zeros(self.limit)
        length = None if model.length is None else model.length / longest_side(grid)
        self.prior = Matern(squares, grid.ndim, model.variation, length, model.smoothness, centred=centred)

    def field(self, theta: np.ndarray) -> np.ndarray:
        return self._level + self.push(theta, theta[None])[0]

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        return theta[: self.size]

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return theta + np.pad(step, (0, len(theta) - len(step)))

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        spectra = np.zeros((len(steps), len(self._order)))
        spectra[:, self._order[: steps.shape[1]]] = steps * len(self._order) ** 0.5
        return np.asarray(scipy.fft.idctn(spectra.reshape(-1, *self._shape), s=self._shape, norm="ortho"))

    def pull(self, theta: np.ndarray, maps: np.ndarray) -> np.ndarray:
        return self._spectra(maps)[:, : self.size]

    def pull_beyond(self, gradient: np.ndarray) -> np.ndarray:
        return self._spectra(gradient[None])[0, self.size : self.limit]

    def _spectra(self, maps: np.ndarray) -> np.ndarray:
        spectra = np.asarray(scipy.fft.dctn(maps, s=self._shape, norm="ortho")).reshape(len(maps), -1)
        return spectra[:, self._order[: self.limit]] * len(self._order) ** 0.5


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


class _Weights(AbstractChart):
    """Any module. If it has many parameters, the directions in use are those that move the map's low frequencies."""

    def __init__(self, bound: AbstractField, grid: Grid) -> None:
        self._bound, self._cosines = bound, _Cosines(CosineMobility(), grid)
        count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(self._bound, eqx.is_inexact_array)))
        self.start, self.prior = np.zeros(count), Isotropic()
        self.size = self.limit = count if count <= 256 else min(count, 2 * self._cosines.size, self._cosines.limit)
        self._basis = np.eye(count, self.size)

    def centre(self, theta: np.ndarray, size: int) -> None:
        if size < len(theta):
            waves = self._cosines.push(theta, np.eye(size))
            self._basis = np.linalg.qr(np.stack([_pull(self._bound, theta, wave) for wave in waves], 1))[0]

    def field(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(_log_map(self._bound, theta))

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        return theta @ self._basis

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return theta + self._basis @ step

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.stack([_push(self._bound, theta, self._basis @ step) for step in steps])

    def pull(self, theta: np.ndarray, maps: np.ndarray) -> np.ndarray:
        return np.stack([_pull(self._bound, theta, weights) for weights in maps]) @ self._basis

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        return fitted_model(_shifted(self._bound, theta))


class JointChart(AbstractChart):
    """One chart for each field. Their coordinates are interleaved, so that all are refined together."""

    prior: Product  # pyright: ignore

    def __init__(self, parts: list[AbstractChart]) -> None:
        ranks = np.concatenate([np.arange(part.limit) / part.size for part in parts])
        owners = np.repeat(np.arange(len(parts)), [part.limit for part in parts])
        self._parts, self._owners = parts, owners[np.argsort(ranks, kind="stable")]
        self.size = sum(part.size for part in parts)
        self.limit = max(min(len(ranks), _MOST_MODES), self.size)
        self.start = np.concatenate([part.start for part in parts])
        self.prior = Product([part.prior for part in parts], self._owners)  # pyright: ignore

    def _each(self, theta: np.ndarray) -> list[tuple[AbstractChart, np.ndarray, np.ndarray]]:
        """Each chart, its parameters, and which of the coordinates in use are its own."""
        own = np.split(theta, np.cumsum([len(part.start) for part in self._parts[:-1]], dtype=int))
        return [(part, own[k], self._owners[: self.size] == k) for k, part in enumerate(self._parts)]

    def field(self, theta: np.ndarray) -> np.ndarray:
        return np.stack([part.field(own) for part, own, _ in self._each(theta)])

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        for part, own, mine in self._each(theta):
            result[mine] = part.coordinates(own)
        return result

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.concatenate([part.moved(own, step[mine]) for part, own, mine in self._each(theta)])

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.stack([part.push(own, steps[:, mine]) for part, own, mine in self._each(theta)], 1)

    def pull(self, theta: np.ndarray, maps: np.ndarray) -> np.ndarray:
        result = np.zeros((len(maps), self.size))
        for k, (part, own, mine) in enumerate(self._each(theta)):
            result[:, mine] = part.pull(own, maps[:, k])
        return result

    def centre(self, theta: np.ndarray, size: int) -> None:
        self.size = size
        for part, own, mine in self._each(theta):
            part.centre(own, int(mine.sum()))

    def pull_beyond(self, gradient: np.ndarray) -> np.ndarray:
        result = np.zeros(len(self._owners) - self.size)
        for k, part in enumerate(self._parts):
            result[self._owners[self.size :] == k] = part.pull_beyond(gradient[k])
        return result[: self.limit - self.size]

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        part, own, _ = self._each(theta)[0]
        return part.model(own)


def make_chart(model: Any, grid: Grid, unknowns: Unknowns, seed: int) -> JointChart:
    parts: list[AbstractChart] = []
    if "mobility" in unknowns.names and isinstance(model, CosineMobility):
        parts.append(_Cosines(model, grid, float(np.log(unknowns.mobility)), centred=bool(unknowns.floating)))
    elif "mobility" in unknowns.names:
        parts.append(_Weights(bind(model, grid, unknowns, seed), grid))
    if "potential" in unknowns.names:
        parts.append(_Cosines(CosineMobility(), grid, centred=True))
    if "congestion" in unknowns.names:
        parts.append(_Cosines(CosineMobility(1), grid, float(np.log(unknowns.congestion))))
        parts[-1].prior = Fixed(9.0)
    return JointChart(parts)
