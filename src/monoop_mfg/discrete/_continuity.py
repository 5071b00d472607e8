"""The continuity equation `K x = b`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..problem._game import Game
from ..problem._grid import Grid
from ._diffusion import Diffusion
from ._flow import Flow, field_structure
from ._scheme import scheme_of
from ._stencil import pad, plus_outflow, previous


class _Divergence(eqx.Module):
    grid: Grid
    diffusion: Diffusion | None

    def __call__(self, x: Flow) -> Float[Array, "steps *shape"]:
        before, fluxes = previous(x.density, 0), scheme_of(self.grid).faces(x)
        if self.diffusion is not None:
            fluxes = list(map(jnp.add, fluxes, self.diffusion.fluxes(before, x.density)))
        return plus_outflow((x.density - before) * (1 / self.grid.time_step), self.grid, fluxes)


def divergence(grid: Grid, diffusion: Diffusion | None, dtype: Any) -> lx.AbstractLinearOperator:
    field = field_structure(grid, dtype)
    space = scheme_of(grid).filled(field, field)
    return lx.FunctionLinearOperator(_Divergence(grid, diffusion), space, closure_convert=False)


def continuity(game: Game) -> tuple[lx.AbstractLinearOperator, Float[Array, "steps *shape"]]:
    """The operator `K`, from a `Flow` to one number per cell and step, and the `b` of initial density and source."""
    grid, initial = game.grid, jnp.asarray(game.initial)[None]
    first, diffusion = initial / grid.time_step, Diffusion.of(game, initial.dtype)
    if diffusion is not None:
        first = plus_outflow(first, grid, diffusion.fluxes(-initial, 0 * initial))
    b = pad(first, 0, 0, grid.steps - 1)
    return divergence(grid, diffusion, b.dtype), b if game.source is None else b + jnp.asarray(game.source, b.dtype)


def cold_start(game: Game) -> tuple[Flow, Float[Array, "steps *shape"]]:
    """The state `(x, phi)` in which nobody moves and the multiplier is zero."""
    initial = jnp.asarray(game.initial)
    zero = jnp.zeros((game.grid.steps, *game.grid.shape), initial.dtype)
    return scheme_of(game.grid).filled(zero + initial, zero), zero
