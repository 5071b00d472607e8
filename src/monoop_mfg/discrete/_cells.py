"""The resolvent of all that acts within a cell."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..problem._checks import Field
from ..terms._form import Form
from ._bounds import pins
from ._bracket import Rest, bracketed_root
from ._flow import Flow, own_slots, with_slots
from ._moving import Moving, Pull, growing
from ._root import Equation, root, taped_root
from ._scheme import at_carrier, scheme_of
from ._staying import staying
from ._stencil import stored


class _Priced(eqx.Module):
    """Slots of one layer that each cost `a² / (2 mobility density)`. Those that share one step array share a term."""

    slots: Any
    mobility: Array
    shifts: list[Array]
    lag: int = eqx.field(static=True)

    def __init__(self, slots: Any, steps: Any, mobility: Array, lag: int) -> None:
        self.slots, self.mobility, self.lag = slots, mobility, lag
        distinct = steps[:1] if all(step is steps[0] for step in steps) else steps
        self.shifts = [jnp.asarray(step, mobility.dtype) / mobility for step in distinct]

    def terms(self, density_step: Array) -> list[tuple[Array, Array]]:
        """The pushes and the shifts of the cell's equation."""
        squares, found = [m * m for m in self.slots], []
        squares = [functools.reduce(jnp.add, squares)] if len(self.shifts) == 1 else squares
        for square, shift in zip(squares, self.shifts, strict=True):
            push = at_carrier(square * (0.5 / self.mobility), self.lag) * density_step
            found.append((push, at_carrier(shift, self.lag, 1.0) if shift.shape == square.shape else shift))
        return found

    def shrunk(self, mass: Array) -> list[Array]:
        kept = [mass * jax.lax.reciprocal(mass + shift) for shift in self.shifts]
        return list(map(jnp.multiply, self.slots, kept * (len(self.slots) // len(kept))))


class Cells(eqx.Module):
    """It is one scalar equation a cell, for the density."""

    form: Form
    mobility: Field
    newton_steps: int | None = eqx.field(static=True)

    def _shifted(self, x: Flow, step: Flow, moving: Moving) -> Flow:
        """Moved by the prices that are linear in the slots, and then made feasible."""
        form, scheme, (grown, left) = self.form, scheme_of(self.form.grid), own_slots(x)
        scheme.require_slots(x, form)
        if form.doors is not None:
            left = [left[0] - (own_slots(step)[1][0] * form.doors.toll).astype(x.density.dtype)]
        if moving.separable:
            x = scheme.joined(x.density, list(map(moving.blown, scheme.layers(x), scheme.layers(step))))
        return jax.tree.map(stored, scheme.feasible(form, with_slots(x, grown, left)))

    def __call__(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        form, scheme, x = self.form, scheme_of(self.form.grid), jax.tree.map(jnp.asarray, x)
        dtype, step = x.density.dtype, scheme.each_slot(form, step)
        moving, (cost, formulas) = Moving(form, self.mobility, dtype), staying(form, dtype)
        x, density_step, price = self._shifted(x, step, moving), jnp.asarray(step.density, dtype), cost.price(0, 0)
        layers, (grown, left) = list(zip(scheme.layers(x), scheme.layers(step), scheme.lags, strict=True)), own_slots(x)
        each = zip(grown, own_slots(step)[0], scheme.lags, strict=False)
        fluxes, pull, grown = [], None, [_Priced([m], [s], growing(form, dtype), lag) for m, s, lag in each]
        if moving.separable:
            fluxes = [_Priced(slots, steps, moving.mobility, lag) for slots, steps, lag in layers]
            price = price if moving.rest is None else price + sum(at_carrier(moving.rest, lag) for lag in scheme.lags)
        else:
            holds = [[1 / jnp.asarray(s, dtype) for s in steps] for _, steps, _ in layers]
            aims = [list(map(jnp.multiply, slots, own)) for (slots, *_), own in zip(layers, holds, strict=True)]
            pull = Pull(moving, aims, holds, scheme.lags)

        # The quadratic cost rescales the equation. Where the density is prescribed, the equation says just that.
        (pinned, value), ease = pins(form, dtype), 1 / (1 + density_step * cost.quadratic)
        density_step = jnp.where(pinned, 0, density_step * ease)
        centre = jnp.where(pinned, value, x.density * ease - density_step * price)
        terms = [term for priced in fluxes + grown for term in priced.terms(density_step)]
        pushes, shifts = (tuple(term[k] for term in terms) for k in (0, 1))
        equation = Equation(density_step * cost.logarithmic, centre, pushes, shifts)
        start = jax.lax.stop_gradient(jnp.where(pinned, value, jnp.asarray(guess.density, dtype)))
        if self.newton_steps is not None:
            density = taped_root(equation, x.density, self.newton_steps)
        elif formulas is None and pull is None:
            density = root(equation, start)
        else:
            density = bracketed_root(equation, Rest(density_step, formulas, pull), start)
        if form.most is not None:
            density = jnp.minimum(density, jnp.asarray(form.most, dtype))
        masses = scheme.carriers(form, density := stored(jnp.where(pinned, value, density)))

        if pull is None:
            layers = list(map(_Priced.shrunk, fluxes, masses))
        else:
            layers = [[mass * v for v in speeds] for mass, speeds in zip(masses, pull.speeds(masses), strict=True)]
        grown = [own.shrunk(mass)[0] for own, mass in zip(grown, masses, strict=False)]
        return with_slots(scheme.joined(density, layers), grown, left)
