"""The populations that are solved together. Most often there is one, whose state is then the whole state."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..discrete._coupling import Coupling
from ..discrete._flow import Flow, with_precision
from ..game._units import Units
from ..terms._form import Form
from ..terms._meeting import meeting_matrix
from ._detail import Detail
from ._maps import physical_state, plain_state
from ._matched import AbstractMatched, matched

REMEMBERED = 6  # Strides, by the accelerator. Each takes two states, and more save hardly any steps.


def states_in(z: PyTree) -> tuple:
    return (z,) if isinstance(z[0], Flow) else z


def whole(states: Sequence[PyTree]) -> PyTree:
    return states[0] if len(states) == 1 else tuple(states)


def flow_of(z: PyTree) -> Flow:
    """That of the first population."""
    return states_in(z)[0][0]


class Solver(eqx.Module):
    """Builds relaxed PDHG in the matched metric, from a state without units and its relative residual."""

    members: tuple[AbstractMatched, ...]
    meeting: Array | None

    @property
    def detail(self) -> Detail:
        return self.members[0].detail

    @property
    def accelerator(self) -> mo.Anderson | None:
        return mo.Anderson(REMEMBERED) if self.members[0].accelerated else None

    def __call__(self, z: PyTree, residual: Scalar) -> mo.AbstractMap:
        coupling = Coupling(tuple(member.form for member in self.members), self.meeting)
        states, fixed = states_in(z), jax.lax.stop_gradient(coupling)
        prices, loads = fixed.prices([flow.density for flow, _ in states]), map(fixed.curvature, range(len(states)))
        each = zip(self.members, states, prices, loads, strict=True)
        maps, weights = zip(*(own(state, residual, *rest) for own, state, *rest in each), strict=True)
        T = mo.pddy(whole(maps), mo.Monotone(coupling)) if coupling.forms[0].coupled else maps[0]  # pyright: ignore
        return mo.relax(T, functools.reduce(jnp.minimum, weights))


class Company(eqx.Module):
    """Their games and mobilities, in their own units.

    Attributes:
        places: Where each stands in the user's list, if there are several.
    """

    forms: tuple[Form, ...]
    mobilities: tuple[Any, ...]
    places: Any = None

    @property
    def meeting(self) -> Array | None:
        return None if self.places is None else jnp.asarray(meeting_matrix(self.forms, self.places))

    @property
    def units(self) -> "Scaling":
        return Scaling(tuple(map(Units.around, self.forms, self.mobilities)))

    def solver(self, units: "Scaling", detail: Detail, newton_steps: int | None = None, dtype: Any = None) -> Solver:
        """The `units` may be those of other values of the games' parameters."""
        own = [Units(form, each.mobility, each.level) for form, each in zip(self.forms, units.each, strict=True)]
        plain = Company(
            tuple(each.plain() for each in own),
            tuple(mobility / each.mobility for mobility, each in zip(self.mobilities, own, strict=True)),
            self.places,
        )
        meeting = None if (meeting := plain.meeting) is None else meeting * jnp.stack([each.density for each in own])
        plain, meeting = (plain, meeting) if dtype is None else with_precision((plain, meeting), dtype)
        build = functools.partial(matched, detail=detail, newton_steps=newton_steps)
        return Solver(tuple(map(build, plain.forms, plain.mobilities)), meeting)


class Scaling(eqx.Module):
    """The units of each population."""

    each: tuple[Units, ...]

    def plain(self, z: PyTree | None) -> PyTree:
        """For `None`, the cold start. A multiplier that is NaN is that of a uniform crowd at rest."""
        states = map(plain_state, self.each, [None] * len(self.each) if z is None else states_in(z))
        return whole([(flow, phi if z is None else jnp.where(jnp.isnan(phi), 0, phi)) for flow, phi in states])

    def physical(self, z: PyTree) -> PyTree:
        return whole(list(map(physical_state, self.each, states_in(z))))
