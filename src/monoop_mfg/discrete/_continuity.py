"""The continuity equation `K x = b`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..problem._game import Game
from ..problem._grid import Grid
from ._flow import Flow, field_structure
from ._scheme import scheme_of
from ._stencil import pad, previous


class _Divergence(eqx.Module):
    grid: Grid

    def __call__(self, x: Flow) -> Float[Array, "steps *shape"]:
        total = (x.density - previous(x.density, 0)) * (1 / self.grid.time_step)
        for axis, (h, face) in enumerate(zip(self.grid.spacing, scheme_of(self.grid).faces(x), strict=True), start=1):
            total += (pad(face, axis, 0, 1) - pad(face, axis, 1, 0)) * (1 / h)
        return total


def divergence(grid: Grid, dtype: Any) -> lx.AbstractLinearOperator:
    field = field_structure(grid, dtype)
    return lx.FunctionLinearOperator(_Divergence(grid), scheme_of(grid).filled(field, field), closure_convert=False)


def continuity(game: Game) -> tuple[lx.AbstractLinearOperator, Float[Array, "steps *shape"]]:
    """The operator `K`, from a `Flow` to one number per cell and step, and the `b` of initial density and source."""
    initial = jnp.asarray(game.initial)
    b = pad(initial[None] / game.grid.time_step, 0, 0, game.grid.steps - 1)
    return divergence(game.grid, initial.dtype), b if game.source is None else b + jnp.asarray(game.source, b.dtype)


def cold_start(game: Game) -> tuple[Flow, Float[Array, "steps *shape"]]:
    """The state `(x, phi)` in which nobody moves and the multiplier is zero."""
    initial = jnp.asarray(game.initial)
    zero = jnp.zeros((game.grid.steps, *game.grid.shape), initial.dtype)
    return scheme_of(game.grid).filled(zero + initial, zero), zero
