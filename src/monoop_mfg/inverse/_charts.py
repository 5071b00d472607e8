"""A model as Gauss-Newton sees it: a few linear coordinates for `log(mobility)` around the current parameters."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.flatten_util import ravel_pytree

from ..problem._game import Game
from ..problem._units import longest_side
from ._models import AbstractMap, CosineMobility, bind, first_modes, fitted_model, frequencies, typical_mobility
from ._priors import AbstractPrior, Isotropic, Matern

_MOST_MODES = 1024  # The curvature is a dense square of this side, and each column costs two linear solves.


class AbstractChart(abc.ABC):
    """The parameters are a vector `theta`, zero at the start. Only `size` directions of it are in use."""

    size: int
    limit: int
    start: np.ndarray
    prior: AbstractPrior

    @abc.abstractmethod
    def log_mobility(self, theta: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        """The part of `theta` along the directions in use."""

    @abc.abstractmethod
    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The change of `log(mobility)` for each row of `steps`."""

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

    def __init__(self, model: CosineMobility, games: list[Game]) -> None:
        grid = games[0].grid
        self._order, squares = frequencies(grid)
        self._shape, self._typical = grid.shape, typical_mobility(games)
        self.size = first_modes(model, grid)
        self.limit = self.size if model.modes else min(_MOST_MODES, len(squares))
        self.start = np.zeros(self.limit)
        length = None if model.length is None else model.length / longest_side(grid)
        self.prior = Matern(squares, grid.ndim, model.variation, length, model.smoothness)

    def log_mobility(self, theta: np.ndarray) -> np.ndarray:
        return np.log(self._typical) + self.push(theta, theta[None])[0]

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


def _shifted(bound: AbstractMap, theta: Any) -> AbstractMap:
    parameters, rest = eqx.partition(bound, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(parameters)
    return eqx.combine(unravel(flat + theta), rest)


@eqx.filter_jit
def _log_map(bound: AbstractMap, theta: Any) -> jax.Array:
    return jnp.log(_shifted(bound, theta)())


@eqx.filter_jit
def _push(bound: AbstractMap, theta: Any, direction: Any) -> jax.Array:
    return jax.jvp(lambda t: _log_map(bound, t), (theta,), (direction,))[1]


@eqx.filter_jit
def _pull(bound: AbstractMap, theta: Any, weights: Any) -> jax.Array:
    return jax.grad(lambda t: jnp.vdot(_log_map(bound, t), weights))(theta)


class _Weights(AbstractChart):
    """Any module. If it has many parameters, the directions in use are those that move the map's low frequencies."""

    def __init__(self, model: Any, games: list[Game], seed: int) -> None:
        self._bound, self._cosines = bind(model, games, seed), _Cosines(CosineMobility(), games)
        count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(self._bound, eqx.is_inexact_array)))
        self.start, self.prior = np.zeros(count), Isotropic()
        self.size = self.limit = count if count <= 256 else min(count, 2 * self._cosines.size, self._cosines.limit)
        self._basis = np.eye(count, self.size)

    def centre(self, theta: np.ndarray, size: int) -> None:
        if size < len(theta):
            waves = self._cosines.push(theta, np.eye(size))
            self._basis = np.linalg.qr(np.stack([_pull(self._bound, theta, wave) for wave in waves], 1))[0]

    def log_mobility(self, theta: np.ndarray) -> np.ndarray:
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


def make_chart(model: Any, games: list[Game], seed: int) -> AbstractChart:
    return _Cosines(model, games) if isinstance(model, CosineMobility) else _Weights(model, games, seed)
