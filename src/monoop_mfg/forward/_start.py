"""The solver's state, from an earlier equilibrium."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..discrete._continuity import continuity
from ..discrete._flow import outflows_of, with_slots
from ..discrete._moving import Moving, best_speeds
from ..discrete._scheme import scheme_of
from ..terms._form import Form
from ._equilibrium import Equilibrium


def state_of(form: Form, mobility: Any, start: Equilibrium) -> PyTree:
    """An equilibrium holds only sums of slots. Where moving has its plain cost they split by the masses, and else the
    value tells how they differ from that."""
    scheme, outflows, phi = scheme_of(form.grid), outflows_of(start.density, start.flux), -start.value
    flow, masses = scheme.slots(form, jnp.asarray(mobility), outflows), scheme.carriers(form, outflows.density)
    moving = Moving(form, mobility, phi.dtype)
    if form.grid.order == 2 and not (moving.separable and moving.wind is None):
        speeds = zip(masses, best_speeds(form, moving, continuity(form)[0].T.mv(phi), masses), strict=True)
        best = scheme.joined(0 * flow.density, [[mass * v for v in own] for mass, own in speeds])
        plain = scheme.slots(form, jnp.asarray(mobility), scheme.outflows(best)._replace(density=flow.density))
        flow = jax.tree.map(lambda a, b, c: a + b - c, flow, best, plain)._replace(density=flow.density)
    grown, left = (0 * phi if own is None else own for own in (start.grown, start.left))
    shares = [mass / jnp.where(sum(masses) > 0, sum(masses), 1) for mass in masses] * (form.ease is not None)
    return with_slots(flow, [share * grown for share in shares], [left] * (form.doors is not None)), phi
