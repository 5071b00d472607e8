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
from ._continuity import Flow, continuity
from ._root import Equation, root, taped_root


def along_time(game: Game, values: Any) -> Array:
    return jnp.reshape(values, (-1, *[1] * game.grid.ndim))


def terminal_weight(game: Game, dtype: Any) -> Array:
    """The weight of the terminal cost on each slice."""
    last = np.arange(game.grid.steps) == game.grid.steps - 1
    return along_time(game, jnp.where(last, jnp.asarray(game.terminal, dtype) / game.grid.time_step, 0))


def entropy_weight(game: Game, dtype: Any) -> Array:
    """The coefficient of `density * log(density)` on each slice."""
    return jnp.asarray(game.entropy, dtype) + terminal_weight(game, dtype)


def _open(shape: tuple[int, ...], axis: int, wall: int) -> Array:
    """False in the cells whose slot would carry flux out of the box."""
    return jax.lax.broadcasted_iota(jnp.int32, shape, axis) != wall % shape[axis]


def feasible_flux(x: Flow) -> Flow:
    """Zero the fluxes that have the wrong sign or would leave the box."""
    shape = x.density.shape
    forward = [jnp.where(_open(shape, axis, -1) & ~(m <= 0), m, 0) for axis, m in enumerate(x.forward, 1)]
    backward = [jnp.where(_open(shape, axis, 0) & ~(m >= 0), m, 0) for axis, m in enumerate(x.backward, 1)]
    return Flow(x.density, tuple(forward), tuple(backward))


class Energy(mo.functions.AbstractFunction):
    """The game's objective as a function of a `Flow`, divided by the volume of a space-time cell.

    It is infinite off the orthant in which densities and upwind fluxes have their signs. Its prox is one
    scalar equation a cell, solved to rounding and differentiated implicitly. With `newton_steps=12` it is
    instead the paper's approximation, differentiated through each Newton step.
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
        return jnp.asarray(self.mobility, dtype), entropy_weight(self.game, dtype), tilt

    def __call__(self, x: PyTree) -> Scalar:
        x = jax.tree.map(jnp.asarray, x)
        mobility, weight, tilt = self._terms(x.density.dtype)
        square = sum(m * m for m in x.forward + x.backward)
        occupied = x.density > 0
        density = jnp.where(occupied, x.density, 1)
        cost = square / (2 * mobility * density) + density * (weight * jnp.log(density) - tilt)
        cost = jnp.where(occupied, cost, jnp.where((x.density == 0) & (square == 0), 0, jnp.inf))
        signed = jnp.array([jnp.all(same) for same in jax.tree.leaves(jax.tree.map(jnp.equal, x, feasible_flux(x)))])
        return jnp.where(signed.all(), cost.sum(), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        x = feasible_flux(jax.tree.map(jnp.asarray, x))
        dtype, ndim = x.density.dtype, self.game.grid.ndim
        mobility, weight, tilt = self._terms(dtype)
        step = step if isinstance(step, Flow) else Flow.of(step, step, ndim)
        fluxes, flux_steps = x.forward + x.backward, step.forward + step.backward
        density_step = jnp.asarray(step.density, dtype)

        # Fluxes that share one step array also share one term of the equation.
        shared = all(s is flux_steps[0] for s in flux_steps)
        squares = [sum(m * m for m in fluxes)] if shared else [m * m for m in fluxes]
        shifts = tuple(jnp.asarray(s, dtype) / mobility for s in flux_steps[: len(squares)])
        pushes = tuple(square * (density_step * (0.5 / mobility)) for square in squares)
        equation = Equation(density_step * weight, x.density + density_step * (tilt - weight), pushes, shifts)
        if self.newton_steps is None:
            density = root(equation, jax.lax.stop_gradient(jnp.asarray(guess.density, dtype)))
        else:
            density = taped_root(equation, x.density, self.newton_steps)
        kept = [density * jax.lax.reciprocal(density + shift) for shift in shifts] * (len(fluxes) // len(shifts))
        fluxes = tuple(m * share for m, share in zip(fluxes, kept, strict=True))
        return Flow(density, fluxes[:ndim], fluxes[ndim:])


def kkt(game: Game, mobility: Any, *, newton_steps: int | None = None) -> mo.KKT:
    """The operator on `(Flow, phi)` whose zero is the equilibrium."""
    return mo.KKT(Energy(game, mobility, newton_steps=newton_steps), *continuity(game))
