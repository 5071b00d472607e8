"""Coordinates for a model of the mobility that is any module."""

import copy
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..compiled._programs import program
from ..problem._grid import Grid
from ._bases import AbstractBasis, series
from ._components import AnySpread
from ._models import AbstractField, CosineMobility, first_modes, fitted_model
from ._priors import Isotropic
from ._spectra import Box
from ._spread import Spread

_ALL_WEIGHTS = 256  # A module with no more parameters than this has each as a coordinate.


def _shifted(bound: AbstractField, theta: Any) -> AbstractField:
    parameters, rest = eqx.partition(bound, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(parameters)
    return eqx.combine(unravel(flat + theta), rest)


@program()
def _log_map(bound: AbstractField, theta: Any) -> jax.Array:
    return jnp.log(_shifted(bound, theta)())


@program()
def _push(bound: AbstractField, theta: Any, direction: Any) -> jax.Array:
    return jax.jvp(lambda t: _log_map(bound, t), (theta,), (direction,))[1]


@program()
def _pull(bound: AbstractField, theta: Any, weights: Any) -> jax.Array:
    return jax.grad(lambda t: jnp.vdot(_log_map(bound, t), weights))(theta)


class Weights(AbstractBasis):
    """Any module. If it has many parameters, the directions are those that move the map's low frequencies."""

    def __init__(self, bound: AbstractField, grid: Grid) -> None:
        self._bound, self._shape, self._cosines = bound, grid.shape, series(CosineMobility(), Box.of(grid), 0.0)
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

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        return [Spread.of(self.push(theta, root), self._cosines._periodic)]

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        return fitted_model(_shifted(self._bound, theta))
