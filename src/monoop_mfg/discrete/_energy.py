"""The game's objective and its prox."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..game._game import Game, as_mobility, form_of
from ..problem._checks import Field, as_count
from ..terms._form import Form
from ._bounds import pins
from ._bracket import bracketed_root
from ._continuity import continuity
from ._flow import Flow
from ._root import Equation, root, taped_root
from ._scheme import at_carrier, scheme_of
from ._staying import cost_of_staying, staying
from ._stencil import stored

_ROUNDING = 64  # In rounding units: by how much a density may miss what is prescribed.


class Energy(mo.functions.AbstractFunction):
    """The game's objective as a function of a `Flow`, divided by the volume of a space-time cell.

    It is infinite where a density is negative, a wall, a ceiling or a hard terminal is not respected, or at order 1 a
    flux has the wrong sign. Its prox is one scalar equation a cell, solved to rounding and differentiated implicitly.
    With `newton_steps=12` it is instead the paper's approximation, differentiated through each step.
    """

    game: Game | Form
    mobility: Field
    newton_steps: int | None = eqx.field(static=True)

    def __init__(self, game: Game | Form, mobility: Any, *, newton_steps: int | None = None) -> None:
        self.game, self.mobility = game, as_mobility(game, mobility)
        self.newton_steps = None if newton_steps is None else as_count("newton_steps", newton_steps)
        if newton_steps is not None and form_of(game).formulas:
            raise ValueError("newton_steps is the paper's prox, which is not safe for a cost of your own: leave it out")

    def _slot_mobility(self, dtype: Any) -> Array:
        return scheme_of(self.game.grid).share * jnp.asarray(self.mobility, dtype)

    def __call__(self, x: PyTree) -> Scalar:
        x, form, scheme = jax.tree.map(jnp.asarray, x), form_of(self.game), scheme_of(self.game.grid)
        dtype = x.density.dtype
        kept = [*jax.tree.leaves(jax.tree.map(jnp.equal, x, scheme.feasible(form, x))), ~(x.density < 0)]
        total, mobility = cost_of_staying(form, x.density), self._slot_mobility(dtype)
        for mass, slots in zip(scheme.carriers(form, x.density), scheme.layers(x), strict=True):
            square = sum(m * m for m in slots)
            kept.append(~((mass == 0) & (square > 0)))
            total += jnp.sum(square / (2 * mobility * jnp.where(mass > 0, mass, 1)))
        (pinned, value), slack = pins(form, dtype), _ROUNDING * float(jnp.finfo(dtype).eps)
        kept.append(~pinned | (jnp.abs(x.density - value) <= slack * value))
        kept += [] if form.most is None else [pinned | ~(x.density > (1 + slack) * jnp.asarray(form.most, dtype))]
        return jnp.where(jnp.array([jnp.all(entries) for entries in kept]).all(), total, jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        form, scheme = form_of(self.game), scheme_of(self.game.grid)
        x = jax.tree.map(stored, scheme.feasible(form, jax.tree.map(jnp.asarray, x)))
        dtype = x.density.dtype
        mobility, (cost, formulas) = self._slot_mobility(dtype), staying(form, dtype)
        step = scheme.spread(step) if isinstance(step, Flow) else scheme.filled(step, step)
        density_step = jnp.asarray(step.density, dtype)
        # The quadratic cost rescales the equation. Where the density is prescribed, the equation says just that.
        pinned, value = pins(form, dtype)
        ease = 1 / (1 + density_step * cost.quadratic)
        density_step = jnp.where(pinned, 0, density_step * ease)
        centre = jnp.where(pinned, value, x.density * ease - density_step * cost.price(0, 0))

        layers, shifts, terms = scheme.layers(x), [], []
        for lag, slots, steps in zip(scheme.lags, layers, scheme.layers(step), strict=True):
            # Slots that share one step array also share one term of the equation.
            squares: Any = [sum(m * m for m in slots)] if all(s is steps[0] for s in steps) else [m * m for m in slots]
            shifts.append([jnp.asarray(s, dtype) / mobility for s in steps[: len(squares)]])
            for square, shift in zip(squares, shifts[-1], strict=True):
                push = at_carrier(square * (0.5 / mobility), lag) * density_step
                terms.append((push, at_carrier(shift, lag, 1.0) if shift.shape == square.shape else shift))
        equation = Equation(density_step * cost.logarithmic, centre, *zip(*terms, strict=True))
        start = jax.lax.stop_gradient(jnp.where(pinned, value, jnp.asarray(guess.density, dtype)))
        if self.newton_steps is not None:
            density = taped_root(equation, x.density, self.newton_steps)
        else:
            density = (
                root(equation, start) if formulas is None else bracketed_root(equation, density_step, formulas, start)
            )
        if form.most is not None:
            density = jnp.minimum(density, jnp.asarray(form.most, dtype))
        density = stored(jnp.where(pinned, value, density))

        def shrunk(slots: tuple, shifts: list[Array], mass: Array) -> list[Array]:
            kept = [mass * jax.lax.reciprocal(mass + shift) for shift in shifts] * (len(slots) // len(shifts))
            return [m * share for m, share in zip(slots, kept, strict=True)]

        return scheme.joined(density, list(map(shrunk, layers, shifts, scheme.carriers(form, density))))


def kkt(game: Game | Form, mobility: Any, *, newton_steps: int | None = None) -> mo.KKT:
    """The operator on `(Flow, phi)` whose zero is the equilibrium."""
    return mo.KKT(Energy(game, mobility, newton_steps=newton_steps), *continuity(game))
