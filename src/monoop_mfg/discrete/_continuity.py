"""The unknowns, and the upwind continuity equation `K x = b`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..problem._game import Game
from ..problem._grid import Grid
from ._stencil import head, pad, previous, tail


class Flow(NamedTuple):
    """The primal unknown. Every array has shape `(steps, *grid.shape)`.

    Attributes:
        density: The slices after the initial one.
        forward: For each axis, the flux out of a cell through its upper face: non-negative, 0 in the last cell.
        backward: Likewise through its lower face: non-positive, 0 in the first cell.
    """

    density: Any
    forward: tuple[Any, ...]
    backward: tuple[Any, ...]

    @staticmethod
    def of(density: Any, flux: Any, ndim: int) -> "Flow":
        """A flow with the same value in all flux slots: the form of a step size."""
        return Flow(density, (flux,) * ndim, (flux,) * ndim)


def precision(*values: Any) -> Any:
    """The floating type in which JAX computes with these values."""
    return jnp.result_type(float, *(jax.dtypes.canonicalize_dtype(value.dtype) for value in values))


def field_structure(grid: Grid, dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((grid.steps, *grid.shape), dtype)


class _Divergence(eqx.Module):
    grid: Grid

    def __call__(self, x: Flow) -> Float[Array, "steps *shape"]:
        total = (x.density - previous(x.density, 0)) * (1 / self.grid.time_step)
        for axis, (h, up, down) in enumerate(zip(self.grid.spacing, x.forward, x.backward, strict=True), start=1):
            face = head(up, axis) + tail(down, axis)
            total += (pad(face, axis, 0, 1) - pad(face, axis, 1, 0)) * (1 / h)
        return total


def divergence(grid: Grid, dtype: Any) -> lx.AbstractLinearOperator:
    field = field_structure(grid, dtype)
    return lx.FunctionLinearOperator(_Divergence(grid), Flow.of(field, field, grid.ndim), closure_convert=False)


def continuity(game: Game) -> tuple[lx.AbstractLinearOperator, Float[Array, "steps *shape"]]:
    """The operator `K`, from a `Flow` to one number per cell and step, and the `b` that holds the initial density."""
    initial = jnp.asarray(game.initial)
    return divergence(game.grid, initial.dtype), pad(initial[None] / game.grid.time_step, 0, 0, game.grid.steps - 1)


def cold_start(game: Game) -> tuple[Flow, Float[Array, "steps *shape"]]:
    """The state `(x, phi)` in which nobody moves and the multiplier is zero."""
    initial = jnp.asarray(game.initial)
    zero = jnp.zeros((game.grid.steps, *game.grid.shape), initial.dtype)
    return Flow.of(zero + initial, zero, game.grid.ndim), zero
