"""What tells one discretisation of the game from another.

A scheme splits the flux through each face into slots, and prices a slot `a` at `a² / (2 share c density)` with the
mobility and the density of one cell. The prox is then one scalar equation a cell, and `K T K^T` a weighted Laplacian,
whatever the scheme. Slots come in layers: those of one layer are priced by the same slice, relative to their step.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem._grid import Grid
from ..terms._form import Form
from ._bounds import open_ways, pins
from ._flow import Flow, along_time, opened, own_slots, with_slots
from ._stencil import axes_of

# Shares of the mean density. A prescribed density below the first counts as empty, and prices its flux by the second.
_EMPTY, _TRACE = 1e-6, 1e-3


@dataclasses.dataclass(frozen=True)
class AbstractScheme(abc.ABC):
    grid: Grid

    lags: ClassVar[tuple[int, ...]]  # For each layer, by how many slices its price precedes the end of its step.
    share: ClassVar[float]
    explicit: ClassVar[float]  # The share of the diffusion in a step that the density before it drives.
    reach: ClassVar[int]  # How many slices make up the density at a time between two of them.

    @abc.abstractmethod
    def quadrature(self) -> Float[np.ndarray, " slices"]:
        """The weight of each slice in the running costs, the initial one included, in time steps."""

    @abc.abstractmethod
    def carriers(self, form: Form, density: Array) -> list[Array]:
        """For each layer, the density that prices its slots."""

    @abc.abstractmethod
    def allows(self, slot: Array, sign: int) -> Any:
        """Where a slot may hold its value. `sign` is that of a flux which leaves the slot's cell."""

    @abc.abstractmethod
    def outflows(self, x: Flow) -> Flow:
        """The fluxes as an `Equilibrium` holds them: for each axis, what leaves a cell through each of its faces."""

    @abc.abstractmethod
    def slots(self, form: Form, mobility: Array, outflows: Flow) -> Flow:
        """The cheapest flow with these `outflows`."""

    def spread(self, x: Flow) -> Flow:
        """`x` with an entry for every slot, if it has just one for each axis."""
        layers = len(self.lags) if len(x.forward) == self.grid.ndim else 1
        return x._replace(forward=tuple(x.forward) * layers, backward=tuple(x.backward) * layers)

    def require_slots(self, x: Flow, form: Form | None = None) -> None:
        if form is not None and [*map(len, own_slots(x))] != [*map(len, own_slots(opened(form, x, 0, 0)))]:
            raise ValueError("Growth and Exits add slots to a Flow, and only they: build it like cold_start(game)[0]")
        count = len(self.lags) * self.grid.ndim
        if (len(x.forward), len(x.backward)) != (count, count):
            raise ValueError(
                f"at order {self.grid.order} a Flow has {count} forward and {count} backward arrays of flux slots, but "
                f"this one has {len(x.forward)} and {len(x.backward)}. An equilibrium's flux is summed over the slots "
                "of a face: read its objective from equilibrium.cost, and build a Flow like cold_start(game)[0]."
            )

    def at_slices(self, values: Any) -> Any:
        """What a coefficient of the running cost, which may differ from step to step, is on each later slice."""
        if jnp.ndim(values) <= self.grid.ndim:
            return along_time(self.grid, self.quadrature()[1:]).astype(values.dtype) * values
        return sum(at_carrier(values, lag) for lag in self.lags) / len(self.lags)

    def filled(self, density: Any, flux: Any) -> Flow:
        return self.spread(Flow.of(density, flux, self.grid.ndim))

    def each_slot(self, form: Form, step: Any) -> Flow:
        """A value for each slot of this game. Further slots that `step` leaves out have the density's."""
        step = self.spread(step) if isinstance(step, Flow) else self.filled(step, step)
        return step if any(own_slots(step)) else opened(form, step, step.density, step.density)

    def layers(self, x: Flow) -> list[tuple[Any, ...]]:
        """The slots of each layer, forward and then backward."""
        ndim = self.grid.ndim
        return [x.forward[k : k + ndim] + x.backward[k : k + ndim] for k in range(0, len(x.forward), ndim)]

    def joined(self, density: Any, layers: Sequence[Sequence[Any]]) -> Flow:
        """The inverse of `layers`."""
        ndim = self.grid.ndim
        return Flow(density, *(tuple(m for layer in layers for m in layer[k : k + ndim]) for k in (0, ndim)))

    def sides(self, x: Flow) -> list[tuple[Any, Any]]:
        """For each axis, the sums over the layers of the forward and of the backward slots."""
        ndim = self.grid.ndim
        sums = [[sum(side[a + ndim :: ndim], side[a]) for a in range(ndim)] for side in (x.forward, x.backward)]
        return list(zip(*sums, strict=True))

    def faces(self, x: Flow) -> list[Array]:
        """For each axis, the sum of the slots of each face."""
        return [a.lower(up) + a.upper(down) for a, (up, down) in zip(axes_of(self.grid), self.sides(x), strict=True)]

    def feasible(self, form: Form, x: Flow) -> Flow:
        """Zero the slots that have a wrong sign or no way through."""
        self.require_slots(x)
        room, up, down = self.spread(open_ways(form))
        forward = [jnp.where(way & self.allows(m, 1), m, 0) for way, m in zip(up, x.forward, strict=True)]
        backward = [jnp.where(way & self.allows(m, -1), m, 0) for way, m in zip(down, x.backward, strict=True)]
        x = x._replace(forward=tuple(forward), backward=tuple(backward))
        grown, left = own_slots(x)
        left = [jnp.where(form.doors.mask & ~(m <= 0), m, 0) for m in left if form.doors]
        return with_slots(x, [jnp.where(room, m, 0) for m in grown], left)


class Upwind(AbstractScheme):
    """The paper's scheme, of first order. A flux is priced by the density that it leaves behind."""

    lags, share, reach, explicit = (0,), 1.0, 2, 0.0

    def quadrature(self) -> Float[np.ndarray, " slices"]:
        return np.r_[0.0, np.ones(self.grid.steps)]

    def carriers(self, form: Form, density: Array) -> list[Array]:
        # Nothing could leave a cell that must end empty, so there the price is as if a trace were left.
        mean, (pinned, value) = jnp.asarray(form.mean_density, density.dtype), pins(form, density.dtype)
        return [jnp.where(pinned & (value < _EMPTY * mean), _TRACE * mean, density)]

    def allows(self, slot: Array, sign: int) -> Any:
        return ~(slot <= 0) if sign > 0 else ~(slot >= 0)  # A NaN must stay one.

    def outflows(self, x: Flow) -> Flow:
        return x

    def slots(self, form: Form, mobility: Array, outflows: Flow) -> Flow:
        return outflows


class Centred(AbstractScheme):
    """The scheme of second order. A face has four slots: for each of its two cells, on the slices around the step.

    Their cheapest split prices the face's flux by the mean of `mobility * density` over those four.
    """

    # A straight line between two slices is of second order too, but adds half again to the error. A cubic adds none.
    lags, share, reach, explicit = (0, 1), 0.25, 4, 0.5

    def quadrature(self) -> Float[np.ndarray, " slices"]:
        return np.r_[0.5, np.ones(self.grid.steps - 1), 0.5]

    def carriers(self, form: Form, density: Array) -> list[Array]:
        return [density, jnp.concatenate([jnp.asarray(form.start, density.dtype)[None], density[:-1]])]

    def allows(self, slot: Array, sign: int) -> Any:
        return True

    def outflows(self, x: Flow) -> Flow:
        faces = list(zip(axes_of(self.grid), self.faces(x), strict=True))
        forward = tuple(axis.above(jnp.maximum(face, 0)) for axis, face in faces)
        return x._replace(forward=forward, backward=tuple(axis.below(jnp.minimum(face, 0)) for axis, face in faces))

    def slots(self, form: Form, mobility: Array, outflows: Flow) -> Flow:
        weights = [mobility * mass for mass in self.carriers(form, outflows.density)]
        own, upper, lower = weights[0] + weights[1], [], []
        for axis, face in zip(axes_of(self.grid), self.faces(outflows), strict=True):
            total = axis.lower(own) + axis.upper(own)
            drift = jnp.where(total > 0, face / jnp.where(total > 0, total, 1), 0)
            upper.append(axis.above(drift))
            lower.append(axis.below(drift))
        return self.joined(outflows.density, [[weight * drift for drift in upper + lower] for weight in weights])


def scheme_of(grid: Grid) -> AbstractScheme:
    return {1: Upwind, 2: Centred}[grid.order](grid)


def at_steps(density: Array, lag: int) -> Array:
    """The inverse of `at_carrier`. A step that the initial slice prices gets the first of these in its place."""
    return jnp.concatenate([density[:1]] * lag + [density[: len(density) - lag]])


def at_carrier(values: Array, lag: int, fill: float = 0.0) -> Array:
    """Move values from the steps of a layer to the slices that price them. A slice that prices nothing gets `fill`."""
    return jnp.concatenate([values[lag:], jnp.full_like(values[:lag], fill)]) if lag else values
