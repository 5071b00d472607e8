"""The game's objective, and its optimality conditions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

import monoop as mo

from ..game._game import Game, as_mobility, form_of
from ..problem._checks import Field, as_count
from ..terms._form import Form
from ._bounds import pins
from ._cells import Cells
from ._continuity import continuity
from ._flow import own_slots
from ._moving import Moving, growing
from ._scheme import scheme_of
from ._staying import cost_of_staying

_ROUNDING = 64  # In rounding units: by how much a density may miss what is prescribed.


def _checked(game: Game | Form, mobility: Any, newton_steps: Any) -> tuple[Field, int | None]:
    mobility, form = as_mobility(game, mobility), form_of(game)
    if form.coupled:
        raise ValueError(
            "Interaction and Meeting have no resolvent within a cell, so Energy, kkt, pdhg and metric='scalar' cannot "
            "hold them: use solve in the matched metric, or add them by monoop.pddy"
        )
    if newton_steps is not None and (form.formulas or form.tensor is not None or form.slowing is not None):
        raise ValueError(
            "newton_steps is the paper's prox, which is not safe for Anisotropy, Crowding or a cost of your own: "
            "leave it out"
        )
    return mobility, None if newton_steps is None else as_count("newton_steps", newton_steps)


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
        self.game, (self.mobility, self.newton_steps) = game, _checked(game, mobility, newton_steps)
        if form_of(game).slowing is not None:
            raise ValueError("a game with Crowding has no potential, and so no Energy: kkt gives its operator")

    def __call__(self, x: PyTree) -> Scalar:
        x, form, scheme = jax.tree.map(jnp.asarray, x), form_of(self.game), scheme_of(self.game.grid)
        scheme.require_slots(x, form)
        dtype, (grown, left), masses = x.density.dtype, own_slots(x), scheme.carriers(form, x.density)
        kept = [*jax.tree.leaves(jax.tree.map(jnp.equal, x, scheme.feasible(form, x))), ~(x.density < 0)]
        total, moving = cost_of_staying(form, x.density), Moving(form, self.mobility, dtype)
        for mass, slots in zip(masses, scheme.layers(x), strict=True):
            kept += [~((mass == 0) & (m != 0)) for m in slots]
            total += jnp.sum(moving.paid(slots, mass))
        for mass, rate in zip(masses, grown, strict=False):
            kept.append(~((mass == 0) & (rate != 0)))
            total += jnp.sum(rate * rate / (2 * growing(form, dtype) * jnp.where(mass > 0, mass, 1)))
        total += 0 if form.doors is None else jnp.sum(jnp.asarray(form.doors.toll, dtype) * left[0])
        (pinned, value), slack = pins(form, dtype), _ROUNDING * float(jnp.finfo(dtype).eps)
        kept.append(~pinned | (jnp.abs(x.density - value) <= slack * value))
        kept += [] if form.most is None else [pinned | ~(x.density > (1 + slack) * jnp.asarray(form.most, dtype))]
        return jnp.where(jnp.array([jnp.all(entries) for entries in kept]).all(), total, jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return Cells(form_of(self.game), self.mobility, self.newton_steps)(x, step, guess)


def kkt(game: Game | Form, mobility: Any, *, newton_steps: int | None = None) -> mo.KKT:
    """The operator on `(Flow, phi)` whose zero is the equilibrium. With `Crowding` its primal part is no gradient."""
    checked, form = _checked(game, mobility, newton_steps), form_of(game)
    if form.slowing is None:
        return mo.KKT(Energy(game, mobility, newton_steps=newton_steps), *continuity(game))
    return mo.KKT(mo.Resolved(Cells(form, *checked)), *continuity(game))
