"""The iterations that solve a game: one resolvent, in a choice of metrics."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..discrete._continuity import Flow, cold_start
from ..discrete._energy import carrier, entropy_weight, kkt, open_slots, pins
from ..discrete._schur import schur_metric
from ..discrete._stencil import blur, following, previous
from ..problem._checks import concrete
from ..problem._game import Game
from ..problem._units import Units

PAPER_STEP = 0.99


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
    even = within(8.0, densities) and (not concrete(mobility) or within(20.0, [mobility]))
    return Detail.SLICE if even and metric == "matched" else Detail.CELL


def pdhg(game: Game, mobility: Any, *, newton_steps: int | None = None) -> mo.AbstractMap:
    """The paper's iteration: the unit resolvent of `kkt(game, mobility)`, with scalar steps 0.99."""
    step = np.asarray(PAPER_STEP, game.initial.dtype)
    metric = schur_metric(game.grid, step, PAPER_STEP**2)
    return mo.resolvent(kkt(game, mobility, newton_steps=newton_steps), metric=metric)


def plain_state(units: Units, z: PyTree | None) -> tuple[Flow, Array]:
    """A state without units. For `None`, the cold start with the multiplier of a uniform crowd at rest."""
    if z is None:
        game = units.plain_game()
        flow, phi = cold_start(game)
        return flow, phi - jnp.cumsum(entropy_weight(game, phi.dtype)[::-1], 0)[::-1] * game.grid.time_step
    scales = Flow.of(units.density, units.flux, units.game.grid.ndim)
    return jax.tree.map(jnp.divide, z[0], scales), (z[1] + units.value_offset) / units.value


def physical_state(units: Units, z: PyTree) -> tuple[Flow, Array]:
    scales = Flow.of(units.density, units.flux, units.game.grid.ndim)
    return jax.tree.map(jnp.multiply, z[0], scales), z[1] * units.value - units.value_offset


class Matched(eqx.Module):
    """Builds relaxed PDHG, for a game without units, with a primal step close to the inverse Hessian at a state.

    In a cell with density `r` and speed `v`, that Hessian is about `1 / (c r)` in the flux and
    `(entropy + v² / c) / r` in the density. The numbers below balance the two; step counts are flat around them.
    """

    game: Game
    mobility: Array
    detail: Detail = eqx.field(static=True)
    newton_steps: int | None = eqx.field(default=None, static=True)

    def __call__(self, z: PyTree, residual: Scalar) -> mo.AbstractMap:
        flow, (game, mobility) = z[0], jax.lax.stop_gradient((self.game, self.mobility))
        # Where mass may yet arrive, steps must not be tiny: the floor sinks as the state becomes trustworthy.
        floor = jnp.maximum(0.3 * residual**1.6, float(jnp.finfo(residual.dtype).eps) ** 0.9)
        mass = carrier(game, jnp.maximum(flow.density, 0)) + floor
        kinetic = sum(m * m for m in flow.forward + flow.backward) / (mobility * mass)
        energy = jnp.mean(kinetic) + 1e-3 * floor**0.25
        # 1 for a crowd that entropy governs, up to 21 for one that transport does.
        crowding = game.congestion * jnp.mean(mass * mass) / jnp.mean(mass)
        haste = 1 + energy / (game.entropy + crowding + 0.05 * energy)
        weight, ease = entropy_weight(game, residual.dtype), 0.7 * haste**0.45
        weight += game.congestion * (1 if self.detail == Detail.SLICE else mass)
        if self.detail == Detail.SLICE:
            steps = Flow.of(1 / (weight + 0.2 * energy), ease, game.grid.ndim)
        else:
            local = 0.7 * (blur(kinetic) + energy * floor) / blur(mass) + 0.3 * energy
            steps = Flow.of(mass / (weight + 0.2 * local), ease * mobility * mass, game.grid.ndim)
        if self.detail == Detail.SLOT:
            # An idle slot into an empty cell would tie that cell's multiplier to its crowded neighbour's.
            def limited(fluxes: tuple, neighbour: Any) -> tuple:
                reach = [neighbour(mass, axis) + floor + 5 * jnp.abs(m) for axis, m in enumerate(fluxes, 1)]
                return tuple(ease * mobility * jnp.minimum(mass, r) for r in reach)

            steps = Flow(steps.density, limited(flow.forward, following), limited(flow.backward, previous))
        pinned = pins(game, residual.dtype)[0]  # A density that cannot move needs next to no step.
        pinned = jnp.all(pinned, tuple(range(1, pinned.ndim)), keepdims=True) if self.detail == Detail.SLICE else pinned
        steps = steps._replace(density=jnp.where(pinned, steps.density / 1000, steps.density))
        if game.walls is not None:  # Nothing moves in or at a wall, so no step may tie its two sides together.
            steps = jax.tree.map(lambda way, step: jnp.where(way, step, 1e-6 * step), open_slots(game), steps)
        A = kkt(self.game, self.mobility, newton_steps=self.newton_steps)
        return mo.relax(mo.resolvent(A, metric=schur_metric(self.game.grid, steps)), 1.8 - 0.45 / haste)
