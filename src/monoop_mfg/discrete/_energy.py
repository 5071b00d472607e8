"""The game's objective and its prox."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..problem._checks import Field, as_count
from ..problem._game import Game, as_mobility
from ..problem._units import soft_terminal
from ._continuity import Flow, continuity
from ._root import Equation, root, taped_root
from ._stencil import following, previous

# Shares of the mean density. A prescribed density below the first counts as empty, and prices its flux by the second.
_EMPTY, _TRACE = 1e-6, 1e-3


def along_time(game: Game, values: Any) -> Array:
    return jnp.asarray(values).reshape((-1, *[1] * game.grid.ndim))


def _last(game: Game) -> Array:
    return along_time(game, np.arange(game.grid.steps) == game.grid.steps - 1)


def terminal_weight(game: Game, dtype: Any) -> Array:
    """The weight of the terminal cost on each slice."""
    return jnp.where(_last(game), jnp.asarray(soft_terminal(game), dtype) / game.grid.time_step, 0)


def pins(game: Game, dtype: Any) -> tuple[Array, Array]:
    """Where the density is prescribed, and its value there: walls, a hard terminal, and the target's empty cells."""
    target, hard = jnp.asarray(game.target, dtype), jnp.isinf(game.terminal)
    pinned = _last(game) & (hard | (target == 0))
    value = target * jnp.asarray(jnp.sum(game.initial) / jnp.sum(target), dtype)
    return (pinned, value) if game.walls is None else (pinned | game.walls, jnp.where(game.walls, 0, value))


def carrier(game: Game, density: Array) -> Array:
    """The density by which a flux is priced: that which it leaves behind.

    So nothing could leave a cell that must end empty. There the price is as if a trace were left.
    """
    mean, (pinned, value) = jnp.asarray(jnp.mean(game.initial), density.dtype), pins(game, density.dtype)
    return jnp.where(pinned & (value < _EMPTY * mean), _TRACE * mean, density)


def entropy_weight(game: Game, dtype: Any) -> Array:
    """The coefficient of `density * log(density)` on each slice."""
    return jnp.asarray(game.entropy, dtype) + terminal_weight(game, dtype)


def open_slots(game: Game) -> Flow:
    """False where mass would leave the box, or be in, enter or leave a wall. It broadcasts along time."""
    room = jnp.ones((1, *game.grid.shape), bool) if game.walls is None else ~jnp.asarray(game.walls)[None]
    axes = range(1, room.ndim)
    return Flow(room, tuple(room & following(room, a) for a in axes), tuple(room & previous(room, a) for a in axes))


def feasible_flux(game: Game, x: Flow) -> Flow:
    """Zero the fluxes that have the wrong sign or no way through."""
    _, up, down = open_slots(game)
    forward = [jnp.where(way & ~(m <= 0), m, 0) for way, m in zip(up, x.forward, strict=True)]
    backward = [jnp.where(way & ~(m >= 0), m, 0) for way, m in zip(down, x.backward, strict=True)]
    return Flow(x.density, tuple(forward), tuple(backward))


class Energy(mo.functions.AbstractFunction):
    """The game's objective as a function of a `Flow`, divided by the volume of a space-time cell.

    It is infinite off the orthant in which densities and upwind fluxes have their signs, and where a wall or a
    hard terminal is not respected. Its prox is one scalar equation a cell, solved to rounding and differentiated
    implicitly. With `newton_steps=12` it is instead the paper's approximation, differentiated through each step.
    """

    game: Game
    mobility: Field
    newton_steps: int | None = eqx.field(static=True)

    def __init__(self, game: Game, mobility: Any, *, newton_steps: int | None = None) -> None:
        self.game, self.mobility = game, as_mobility(game, mobility)
        self.newton_steps = None if newton_steps is None else as_count("newton_steps", newton_steps)

    def _terms(self, dtype: Any) -> tuple[Array, Array, Array]:
        """The mobility, and the coefficients of `density * log(density)` and of `-density`."""
        target = jnp.maximum(jnp.asarray(self.game.target, dtype), jnp.finfo(dtype).tiny)
        tilt = terminal_weight(self.game, dtype) * jnp.log(target)
        if self.game.potential is not None:
            tilt = tilt - jnp.asarray(self.game.potential, dtype)
        return jnp.asarray(self.mobility, dtype), entropy_weight(self.game, dtype), tilt

    def __call__(self, x: PyTree) -> Scalar:
        x = jax.tree.map(jnp.asarray, x)
        mobility, weight, tilt = self._terms(x.density.dtype)
        square = sum(m * m for m in x.forward + x.backward)
        pinned, value = pins(self.game, x.density.dtype)
        mass, density = carrier(self.game, x.density), jnp.where(x.density > 0, x.density, 1)
        cost = square / (2 * mobility * jnp.where(mass > 0, mass, 1))
        cost += x.density * (weight * jnp.log(density) - tilt + self.game.congestion * x.density / 2).astype(cost.dtype)
        cost = jnp.where((x.density < 0) | ((mass == 0) & (square > 0)), jnp.inf, cost)
        kept = jax.tree.leaves(jax.tree.map(jnp.equal, x, feasible_flux(self.game, x)))
        kept.append(~pinned | (jnp.abs(x.density - value) <= 64 * jnp.finfo(density.dtype).eps * value))
        return jnp.where(jnp.array([jnp.all(entries) for entries in kept]).all(), cost.sum(), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        x = feasible_flux(self.game, jax.tree.map(jnp.asarray, x))
        dtype, ndim = x.density.dtype, self.game.grid.ndim
        mobility, weight, tilt = self._terms(dtype)
        step = step if isinstance(step, Flow) else Flow.of(step, step, ndim)
        fluxes, flux_steps = x.forward + x.backward, step.forward + step.backward
        density_step = jnp.asarray(step.density, dtype)
        # Congestion rescales the equation. Where the density is prescribed, the equation says just that.
        pinned, value = pins(self.game, dtype)
        ease = 1 / (1 + density_step * jnp.asarray(self.game.congestion, dtype))
        density_step = jnp.where(pinned, 0, density_step * ease)
        centre = jnp.where(pinned, value, x.density * ease + density_step * (tilt - weight))

        # Fluxes that share one step array also share one term of the equation.
        shared = all(s is flux_steps[0] for s in flux_steps)
        squares = [sum(m * m for m in fluxes)] if shared else [m * m for m in fluxes]
        shifts = tuple(jnp.asarray(s, dtype) / mobility for s in flux_steps[: len(squares)])
        pushes = tuple(square * (density_step * (0.5 / mobility)) for square in squares)
        equation = Equation(density_step * weight, centre, pushes, shifts)
        if self.newton_steps is None:
            density = root(equation, jax.lax.stop_gradient(jnp.where(pinned, value, jnp.asarray(guess.density, dtype))))
        else:
            density = taped_root(equation, x.density, self.newton_steps)
        density = jnp.where(pinned, value, density)
        mass = carrier(self.game, density)
        kept = [mass * jax.lax.reciprocal(mass + shift) for shift in shifts] * (len(fluxes) // len(shifts))
        fluxes = tuple(m * share for m, share in zip(fluxes, kept, strict=True))
        return Flow(density, fluxes[:ndim], fluxes[ndim:])


def kkt(game: Game, mobility: Any, *, newton_steps: int | None = None) -> mo.KKT:
    """The operator on `(Flow, phi)` whose zero is the equilibrium."""
    return mo.KKT(Energy(game, mobility, newton_steps=newton_steps), *continuity(game))
