"""The game's objective and its prox."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..problem._checks import Field, as_count
from ..problem._game import Game, as_mobility, soft_terminal
from ._bounds import last_slice, pins
from ._continuity import continuity
from ._flow import Flow, along_time
from ._root import Equation, root, taped_root
from ._scheme import at_carrier, scheme_of
from ._stencil import stored


def running_weight(game: Game, dtype: Any) -> Array:
    """The weight of the running costs on each slice after the initial one."""
    return along_time(game.grid, scheme_of(game.grid).quadrature()[1:]).astype(dtype)


def terminal_weight(game: Game, dtype: Any) -> Array:
    """The weight of the terminal cost on each slice."""
    return jnp.where(last_slice(game), jnp.asarray(soft_terminal(game), dtype) / game.grid.time_step, 0)


def entropy_weight(game: Game, dtype: Any) -> Array:
    """The coefficient of `density * log(density)` on each slice."""
    return jnp.asarray(game.entropy, dtype) * running_weight(game, dtype) + terminal_weight(game, dtype)


def _cost_of_staying(density: Array, entropy: Any, tilt: Any, congestion: Any) -> Array:
    return density * (entropy * jnp.log(jnp.where(density > 0, density, 1)) - tilt + congestion * density / 2)


class Energy(mo.functions.AbstractFunction):
    """The game's objective as a function of a `Flow`, divided by the volume of a space-time cell.

    It is infinite where a density is negative, a wall or a hard terminal is not respected, or at order 1 a flux has
    the wrong sign. Its prox is one scalar equation a cell, solved to rounding and differentiated implicitly.
    With `newton_steps=12` it is instead the paper's approximation, differentiated through each step.
    """

    game: Game
    mobility: Field
    newton_steps: int | None = eqx.field(static=True)

    def __init__(self, game: Game, mobility: Any, *, newton_steps: int | None = None) -> None:
        self.game, self.mobility = game, as_mobility(game, mobility)
        self.newton_steps = None if newton_steps is None else as_count("newton_steps", newton_steps)

    def _terms(self, dtype: Any) -> tuple[Array, Array, Array, Array]:
        """A slot's mobility, and the coefficients of `density * log(density)`, `-density` and `density² / 2`."""
        game, running = self.game, running_weight(self.game, dtype)
        target = jnp.maximum(jnp.asarray(game.target, dtype), jnp.finfo(dtype).tiny)
        tilt = terminal_weight(game, dtype) * jnp.log(target)
        if game.potential is not None:
            tilt = tilt - running * jnp.asarray(game.potential, dtype)
        mobility = scheme_of(game.grid).share * jnp.asarray(self.mobility, dtype)
        return mobility, entropy_weight(game, dtype), tilt, running * jnp.asarray(game.congestion, dtype)

    def __call__(self, x: PyTree) -> Scalar:
        x, game, scheme = jax.tree.map(jnp.asarray, x), self.game, scheme_of(self.game.grid)
        dtype = x.density.dtype
        mobility, *costs = self._terms(dtype)
        cost = jnp.where(x.density < 0, jnp.inf, _cost_of_staying(x.density, *costs))
        for mass, slots in zip(scheme.carriers(game, x.density), scheme.layers(x), strict=True):
            square = sum(m * m for m in slots)
            cost += jnp.where(
                (mass == 0) & (square > 0), jnp.inf, square / (2 * mobility * jnp.where(mass > 0, mass, 1))
            )
        tilt = 0 if game.potential is None else -game.potential
        opening = _cost_of_staying(jnp.asarray(game.initial), game.entropy, tilt, game.congestion).sum().astype(dtype)
        pinned, value = pins(game, dtype)
        kept = jax.tree.leaves(jax.tree.map(jnp.equal, x, scheme.feasible(game, x)))
        kept.append(~pinned | (jnp.abs(x.density - value) <= 64 * jnp.finfo(dtype).eps * value))
        total = cost.sum() + float(scheme.quadrature()[0]) * opening
        return jnp.where(jnp.array([jnp.all(entries) for entries in kept]).all(), total, jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        game, scheme = self.game, scheme_of(self.game.grid)
        x = jax.tree.map(stored, scheme.feasible(game, jax.tree.map(jnp.asarray, x)))
        dtype = x.density.dtype
        mobility, weight, tilt, congestion = self._terms(dtype)
        step = scheme.spread(step) if isinstance(step, Flow) else scheme.filled(step, step)
        density_step = jnp.asarray(step.density, dtype)
        # Congestion rescales the equation. Where the density is prescribed, the equation says just that.
        pinned, value = pins(game, dtype)
        ease = 1 / (1 + density_step * congestion)
        density_step = jnp.where(pinned, 0, density_step * ease)
        centre = jnp.where(pinned, value, x.density * ease + density_step * (tilt - weight))

        layers, shifts, terms = scheme.layers(x), [], []
        for lag, slots, steps in zip(scheme.lags, layers, scheme.layers(step), strict=True):
            # Slots that share one step array also share one term of the equation.
            squares: Any = [sum(m * m for m in slots)] if all(s is steps[0] for s in steps) else [m * m for m in slots]
            shifts.append([jnp.asarray(s, dtype) / mobility for s in steps[: len(squares)]])
            for square, shift in zip(squares, shifts[-1], strict=True):
                push = at_carrier(square, lag) * (density_step * (0.5 / mobility))
                terms.append((push, at_carrier(shift, lag, 1.0) if shift.shape == square.shape else shift))
        equation = Equation(density_step * weight, centre, *zip(*terms, strict=True))
        if self.newton_steps is None:
            density = root(equation, jax.lax.stop_gradient(jnp.where(pinned, value, jnp.asarray(guess.density, dtype))))
        else:
            density = taped_root(equation, x.density, self.newton_steps)
        density = stored(jnp.where(pinned, value, density))

        def shrunk(slots: tuple, shifts: list[Array], mass: Array) -> list[Array]:
            kept = [mass * jax.lax.reciprocal(mass + shift) for shift in shifts] * (len(slots) // len(shifts))
            return [m * share for m, share in zip(slots, kept, strict=True)]

        return scheme.joined(density, list(map(shrunk, layers, shifts, scheme.carriers(game, density))))


def kkt(game: Game, mobility: Any, *, newton_steps: int | None = None) -> mo.KKT:
    """The operator on `(Flow, phi)` whose zero is the equilibrium."""
    return mo.KKT(Energy(game, mobility, newton_steps=newton_steps), *continuity(game))
