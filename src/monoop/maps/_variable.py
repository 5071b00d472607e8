"""Maps that tune themselves to the state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._core import state, tree
from ._base import AbstractMap


class VariableMetric(AbstractMap):
    """A family of maps with the same fixed points, among which `fixed_point` chooses as it goes.

    `build(z, residual)` returns the map that suits the state `z`, whose relative residual is `residual` (1 at the
    start). `fixed_point` builds anew whenever its step count has grown by a third or the residual has fallen
    thirtyfold, and takes derivatives with the map built at the solution. `iterate` builds at every step.
    """

    build: Callable[..., Any]

    def __call__(self, z: PyTree) -> PyTree:
        def step(z: PyTree) -> PyTree:
            return self.build(jax.lax.stop_gradient(z), jnp.ones((), tree.dtype(state.measured(z))))(z)

        return step(state.as_state(step, z))
