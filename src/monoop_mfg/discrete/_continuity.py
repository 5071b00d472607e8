"""The continuity equation `K x = b`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..game._game import Game, form_of
from ..problem._grid import Grid
from ..terms._form import Form
from ._flow import Flow, field_structure
from ._scheme import scheme_of
from ._spreading import Spreading
from ._stencil import pad, plus_outflow, previous, stored


class _Divergence(eqx.Module):
    grid: Grid
    spreading: Spreading | None

    def __call__(self, x: Flow) -> Float[Array, "steps *shape"]:
        before, fluxes = previous(x.density, 0), scheme_of(self.grid).faces(x)
        if self.spreading is not None:
            fluxes = [stored(a + b) for a, b in zip(fluxes, self.spreading.fluxes(before, x.density), strict=True)]
        return plus_outflow((x.density - before) * (1 / self.grid.time_step), self.grid, fluxes)


def divergence(grid: Grid, spreading: Spreading | None, dtype: Any) -> lx.AbstractLinearOperator:
    field = field_structure(grid, dtype)
    space = scheme_of(grid).filled(field, field)
    return lx.FunctionLinearOperator(_Divergence(grid, spreading), space, closure_convert=False)


def continuity(game: Game | Form) -> tuple[lx.AbstractLinearOperator, Float[Array, "steps *shape"]]:
    """The operator `K`, from a `Flow` to one number per cell and step, and the `b` of initial density and source."""
    form = form_of(game)
    grid, initial = form.grid, jnp.asarray(form.start)[None]
    first, spreading = initial / grid.time_step, Spreading.of(form, initial.dtype)
    if spreading is not None:
        first = plus_outflow(first, grid, spreading.fluxes(-initial, 0 * initial))
    b = pad(first, 0, 0, grid.steps - 1)
    return divergence(grid, spreading, b.dtype), b if form.gain is None else b + jnp.asarray(form.gain, b.dtype)


def cold_start(game: Game | Form) -> tuple[Flow, Float[Array, "steps *shape"]]:
    """The state `(x, phi)` in which nobody moves and the multiplier is zero."""
    initial = jnp.asarray((form := form_of(game)).start)
    zero = jnp.zeros((form.grid.steps, *form.grid.shape), initial.dtype)
    return scheme_of(form.grid).filled(zero + initial, zero), zero
