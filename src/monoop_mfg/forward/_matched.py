"""PDHG in a metric that follows the solution.

In a cell with density `r` and speed `v`, the objective's Hessian is about `1 / (c r)` in the flux and
`(entropy + v² / c) / r` in the density. The primal step is kept close to its inverse. The numbers that balance the
two were chosen by the step counts on smooth, peaked and empty games, which are flat around them.
"""

import abc
import enum
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..discrete._bounds import open_ways, pins
from ..discrete._energy import entropy_weight, kkt, running_weight
from ..discrete._flow import Flow
from ..discrete._scheme import at_carrier, scheme_of
from ..discrete._schur import schur_metric
from ..discrete._stencil import Axis, axes_of, blur
from ..problem._checks import concrete
from ..problem._game import Game


class Detail(enum.IntEnum):
    """What has a step of its own. More detail costs more a step and compiles more slowly."""

    NOTHING = 0  # The paper's scalar steps.
    SLICE = 1
    CELL = 2
    SLOT = 3


def choose_detail(metric: Any, games: list[Game], mobility: Any = 1.0) -> Detail:
    """The least detail that copes with the contrast of the inputs, as far as tracing lets it be seen."""
    if metric not in ("matched", "cellwise", "scalar"):
        raise ValueError(f"metric must be 'matched', 'cellwise' or 'scalar', not {metric!r}")
    densities = [density for game in games for density in (game.initial, game.target)]

    def within(contrast: float, fields: list) -> bool:
        return all(np.max(np.asarray(f)) <= contrast * np.min(np.asarray(f)) for f in fields)

    if metric == "scalar":
        return Detail.NOTHING
    if not concrete(densities) or not within(1e5, densities) or any(game.walls is not None for game in games):
        return Detail.SLOT
    closed = all(game.source is None for game in games)  # Else the ends say little of the densities in between.
    even = closed and within(8.0, densities) and (not concrete(mobility) or within(20.0, [mobility]))
    return Detail.SLICE if even and metric == "matched" else Detail.CELL


class AbstractMatched(eqx.Module):
    """Builds relaxed PDHG for a game without units, from a state and its relative residual."""

    game: Game
    mobility: Array
    detail: Detail = eqx.field(static=True)
    newton_steps: int | None = eqx.field(static=True)

    flux_step: ClassVar[float]  # These two multiply the inverse Hessian.
    density_step: ClassVar[float]
    inflow: ClassVar[
        float
    ]  # The share of its neighbours' mass by which a cell's density is expected to be able to grow.
    floor_power: ClassVar[float]  # A higher one suits near-vacuum better, but is slower to let mass into it.

    @abc.abstractmethod
    def _masses(self, game: Game, flow: Flow) -> list[Array]:
        """For each layer, the density that its slots are expected to be priced by."""

    def _slot_steps(self, steps: Flow, flow: Flow, mass: Array, floor: Scalar, gain: Array) -> Flow:
        """A step for each slot, where one for each cell is too coarse. `gain` is a step per unit of mass."""
        return steps

    def __call__(self, z: PyTree, residual: Scalar) -> mo.AbstractMap:
        flow, (game, mobility), dtype = z[0], jax.lax.stop_gradient((self.game, self.mobility)), residual.dtype
        scheme, running = scheme_of(game.grid), running_weight(game, dtype)
        # Where mass may yet arrive, steps must not be tiny: the floor sinks as the state becomes trustworthy.
        floor = jnp.maximum(0.3 * residual**self.floor_power, float(jnp.finfo(dtype).eps) ** 0.9)
        masses = [mass + floor for mass in self._masses(game, flow)]
        mass, kinetic = masses[0], jnp.zeros_like(flow.density)
        for lag, slots, price in zip(scheme.lags, scheme.layers(flow), masses, strict=True):
            mass = jnp.maximum(mass, at_carrier(price, lag))
            kinetic += at_carrier(sum(m * m for m in slots) / (scheme.share * mobility * price), lag)
        energy = jnp.mean(kinetic) + 1e-3 * floor**0.25
        crowding = game.congestion * jnp.mean(mass * mass) / jnp.mean(mass)
        # 1 for a crowd that entropy governs, up to 21 for one that transport does.
        transport = 1 + energy / (game.entropy + crowding + 0.05 * energy)
        weight, gain = entropy_weight(game, dtype), scheme.share * self.flux_step * transport**0.45
        if self.detail == Detail.SLICE:
            weight += running * game.congestion
            steps = scheme.filled(self.density_step / (weight + 0.2 * running * energy), gain)
        else:
            weight += running * game.congestion * mass
            around = blur(mass, game.grid)
            local = 0.7 * (blur(kinetic, game.grid) + energy * floor) / around + 0.3 * running * energy
            layers = [[gain * mobility * price] * (2 * game.grid.ndim) for price in masses]
            steps = scheme.joined(self.density_step * (mass + self.inflow * around) / (weight + 0.2 * local), layers)
        if self.detail == Detail.SLOT:
            steps = self._slot_steps(steps, flow, mass, floor, gain * mobility)
        pinned = pins(game, dtype)[0]  # A density that cannot move needs next to no step.
        pinned = jnp.all(pinned, tuple(range(1, pinned.ndim)), keepdims=True) if self.detail == Detail.SLICE else pinned
        steps = steps._replace(density=jnp.where(pinned, steps.density / 1000, steps.density))
        if game.walls is not None:  # Nothing moves in or at a wall, so no step may tie its two sides together.
            ways = scheme.spread(open_ways(game))
            steps = jax.tree.map(lambda way, step: jnp.where(way, step, 1e-6 * step), ways, steps)
        A = kkt(self.game, self.mobility, newton_steps=self.newton_steps)
        return mo.relax(mo.resolvent(A, metric=schur_metric(game, steps)), 1.8 - 0.45 / transport)


class _MatchedUpwind(AbstractMatched):
    flux_step, density_step, inflow, floor_power = 0.7, 1.0, 0.0, 1.6

    def _masses(self, game: Game, flow: Flow) -> list[Array]:
        return scheme_of(game.grid).carriers(game, jnp.maximum(flow.density, 0))

    def _slot_steps(self, steps: Flow, flow: Flow, mass: Array, floor: Scalar, gain: Array) -> Flow:
        # An idle slot into an empty cell would tie that cell's multiplier to its crowded neighbour's.
        def limited(fluxes: tuple, neighbour: Any) -> tuple:
            pairs = zip(axes_of(self.game.grid), fluxes, strict=True)
            reach = [neighbour(axis, mass) + floor + 5 * jnp.abs(m) for axis, m in pairs]
            return tuple(gain * jnp.minimum(mass, r) for r in reach)

        return Flow(steps.density, limited(flow.forward, Axis.following), limited(flow.backward, Axis.previous))


_SEEPAGE = 0.005  # Of its neighbours' mass, credited to a cell's slots. More speeds up an edge, but slows a steep tail.
_FASTEST = 2.0  # In boxes a time step. A flux is taken to be carried by enough mass to need no higher speed.


class _MatchedCentred(AbstractMatched):
    flux_step, density_step, inflow, floor_power = 1.0, 0.8, 0.05, 1.4

    def _masses(self, game: Game, flow: Flow) -> list[Array]:
        # Relaxation can leave a large flux on a density that is zero or negative. Taken at its word, that is an
        # enormous speed, whose tiny density step would freeze the state so that it passed for converged.
        scheme = scheme_of(game.grid)
        per_flux = game.grid.time_step / (scheme.share * _FASTEST)
        density = jnp.abs(flow.density)
        carriers = scheme.carriers(game, density + _SEEPAGE * blur(density, game.grid))
        layers = zip(carriers, scheme.layers(flow), strict=True)
        return [mass + per_flux * sum(jnp.abs(m) for m in slots) for mass, slots in layers]


def matched(game: Game, mobility: Array, detail: Detail, newton_steps: int | None = None) -> AbstractMatched:
    return {1: _MatchedUpwind, 2: _MatchedCentred}[game.grid.order](game, mobility, detail, newton_steps)
