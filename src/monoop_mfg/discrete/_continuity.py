"""The continuity equation `K x = b`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..game._game import Game, form_of
from ..problem._grid import Grid
from ..terms._form import Form
from ._flow import Flow, field_structure, own_slots, with_slots
from ._scheme import scheme_of
from ._spreading import Spreading
from ._stencil import axes_of, pad, plus_outflow, previous, shifted, stored


class _Divergence(eqx.Module):
    grid: Grid
    spreading: Spreading | None

    @jax.jit
    def __call__(self, x: Flow) -> Float[Array, "steps *shape"]:
        before, fluxes = previous(x.density, 0), scheme_of(self.grid).faces(x)
        if self.spreading is not None:
            fluxes = [stored(a + b) for a, b in zip(fluxes, self.spreading.fluxes(before, x.density), strict=True)]
        change, (grown, left) = (x.density - before) * (1 / self.grid.time_step), own_slots(x)
        return stored(plus_outflow(sum([*map(jnp.negative, grown), *left], change), self.grid, fluxes))


class _Gradient(eqx.Module):
    """The transpose of `_Divergence`. That which JAX derives pads each of its parts, in a kernel of its own."""

    grid: Grid
    spreading: Spreading | None
    counts: tuple[int, ...] = eqx.field(static=True)  # Of the further slots.

    @jax.jit
    def __call__(self, phi: Float[Array, "steps *shape"]) -> Flow:
        grid, at = self.grid, shifted(phi, axes_of(self.grid))
        density, sides = (at(0) - at(1)) * (1 / grid.time_step), ([], [])
        for (index, wraps), h in zip(axes_of(grid), grid.spacing, strict=True):
            cells = np.arange(phi.shape[index]).reshape(-1, *[1] * (grid.ndim - index))
            for slots, side, end in zip(sides, (1, -1), (cells.max(), 0), strict=True):
                slots.append(jnp.where(wraps | (cells != end), (at(0) - at(0, index, side)) * (side / h), 0))
        density += 0 if self.spreading is None else self.spreading.transposed(at)
        x = scheme_of(grid).spread(Flow(density, *map(tuple, sides)))
        return with_slots(
            x, *([sign * phi for _ in range(count)] for sign, count in zip((-1, 1), self.counts, strict=True))
        )


class _Continuity(lx.FunctionLinearOperator):
    def transpose(self) -> lx.FunctionLinearOperator:
        action: Any = self.fn
        gradient = _Gradient(action.grid, action.spreading, tuple(map(len, own_slots(self.in_structure()))))
        return lx.FunctionLinearOperator(gradient, self.out_structure(), closure_convert=False)

    def out_structure(self) -> Any:
        return self.in_structure().density


def divergence(form: Form, spreading: Spreading | None, dtype: Any) -> lx.AbstractLinearOperator:
    space = scheme_of(grid := form.grid).each_slot(form, field_structure(grid, dtype))
    return _Continuity(_Divergence(grid, spreading), space, closure_convert=False)  # pyright: ignore


def continuity(game: Game | Form) -> tuple[lx.AbstractLinearOperator, Float[Array, "steps *shape"]]:
    """The operator `K`, from a `Flow` to one number per cell and step, and the `b` of initial density and source."""
    form = form_of(game)
    grid, initial = form.grid, jnp.asarray(form.start)[None]
    first, spreading = initial / grid.time_step, Spreading.of(form, initial.dtype)
    if spreading is not None:
        first = plus_outflow(first, grid, spreading.fluxes(-initial, 0 * initial))
    b = pad(first, 0, 0, grid.steps - 1)
    return divergence(form, spreading, b.dtype), b if form.gain is None else b + jnp.asarray(form.gain, b.dtype)


def cold_start(game: Game | Form) -> tuple[Flow, Float[Array, "steps *shape"]]:
    """The state `(x, phi)` in which nobody moves and the multiplier is zero."""
    initial = jnp.asarray((form := form_of(game)).start)
    zero = jnp.zeros((form.grid.steps, *form.grid.shape), initial.dtype)
    return scheme_of(form.grid).each_slot(form, zero)._replace(density=zero + initial), zero
