"""The paper's iteration, and states with and without units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..discrete._continuity import cold_start
from ..discrete._energy import kkt
from ..discrete._flow import Flow, opened
from ..discrete._scheme import scheme_of
from ..discrete._schur import schur_metric
from ..game._game import Game, form_of
from ..game._units import Units
from ..terms._form import Form

PAPER_STEP = 0.99


def pdhg(game: Game | Form, mobility: Any, *, newton_steps: int | None = None) -> mo.AbstractMap:
    """The paper's iteration: the unit resolvent of `kkt(game, mobility)`, with scalar steps 0.99."""
    step = np.asarray(PAPER_STEP, form_of(game).start.dtype)
    metric = schur_metric(game, step, PAPER_STEP**2)
    return mo.resolvent(kkt(game, mobility, newton_steps=newton_steps), metric=metric)


def _scales(units: Units) -> tuple[Flow, Array]:
    """The unit of each part of a flow, and the offset of the multiplier."""
    scheme = scheme_of(units.form.grid)
    left = jnp.cumsum(scheme.at_slices(jnp.ones_like(units.density))[::-1], 0)[::-1] * scheme.grid.time_step
    rate = units.density / scheme.grid.horizon
    return opened(units.form, scheme.filled(units.density, units.flux), rate, rate), units.value_offset(left)


def plain_state(units: Units, z: PyTree | None) -> tuple[Flow, Array]:
    """A state without units. For `None`, the cold start with the multiplier of a uniform crowd at rest."""
    if z is None:
        return cold_start(units.plain())
    scales, offset = _scales(units)
    return jax.tree.map(jnp.divide, z[0], scales), (z[1] + offset) / units.value


def physical_state(units: Units, z: PyTree) -> tuple[Flow, Array]:
    scales, offset = _scales(units)
    return jax.tree.map(jnp.multiply, z[0], scales), z[1] * units.value - offset
