"""A cell's equation with formulas, a tensor or crowding: `g(r) + step * price(r) = 0`, with the `g` of `_root`.

It is increasing, but may bend either way, jump at a kink, or be infinite beyond some density. So Newton's steps are
kept within a bracket, which is halved in the logarithm whenever they fail to shrink.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..terms._formula import slope_of, thickened
from ._moving import Pull
from ._root import Equation, floor_of, kinetic
from ._staying import Formulas
from ._stencil import stored

_MOST_TRIES = 200  # Halving alone takes 64, and at most every other try is not as good.
_BESIDE = 64  # In rounding units: how far from a root its two sides are compared, to tell a kink.


class Rest(NamedTuple):
    """What is added to `g`. The price is the slope of the `formulas`, less the `pull`."""

    step: Array
    formulas: Formulas | None
    pull: Pull | None

    def price(self, r: Array) -> Array:
        found = 0 if self.formulas is None else slope_of(self.formulas, r)
        return jnp.asarray(found) if self.pull is None else found - self.pull(r)

    @property
    def monotone(self) -> Any:
        slowing = None if self.pull is None else self.pull.moving.slowing
        return True if slowing is None else slowing.power <= slowing.MONOTONE


class _Search(NamedTuple):
    r: Array
    previous: Array
    low: Array
    high: Array
    before: Array  # The relative size of the move before the last.
    tries: Array

    @property
    def done(self) -> Array:
        """Told from the carried values. XLA computes a try anew for each of its uses, and they may round apart."""
        return self.r == self.previous


def _slopes(price: Callable[[Array], Array], r: Array) -> tuple[Array, Array]:
    return jax.jvp(price, (r,), (jnp.ones_like(r),))


def _sides(equation: Equation, rest: Rest, r: Array) -> tuple[Array, Array, Array]:
    """The equation's value, its slope without the logarithm's, and the size of what was added up."""
    (pull, stiffness, _), barrier = kinetic(equation, r), equation.logarithmic * jnp.log(r)
    slope, bend = (jnp.where(rest.step > 0, rest.step * part, 0) for part in _slopes(rest.price, r))
    size = jnp.abs(equation.centre) + jnp.abs(barrier) + pull + jnp.abs(slope)
    bend = jnp.where(bend > jnp.where(rest.monotone, 0, -1), bend, 0)
    return r + barrier - equation.centre - pull + slope, 1 + 2 * stiffness + bend, size


@jax.custom_jvp
def bracketed_root(equation: Equation, rest: Rest, guess: Array) -> Array:
    """The root to rounding, from any `guess`."""
    floor, eps, most = floor_of(guess), float(jnp.finfo(guess.dtype).eps), float(jnp.finfo(guess.dtype).max) ** 0.5

    def attempt(search: _Search) -> _Search:
        r = search.r
        g, slope, size = map(stored, _sides(equation, rest, r))
        # The slope is at least 1, so the root is no further away than the value is large.
        reach = jnp.abs(g) + 4 * eps * size
        low = jnp.where(g < 0, r, jnp.maximum(search.low, r - reach))
        high = jnp.where(g < 0, jnp.minimum(search.high, r + reach), r)
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        if rest.pull is not None:  # Unless it is monotone, the root is only likely to lie there.
            low = jnp.where(rest.monotone | (g < 0), low, search.low)
            high = jnp.where(rest.monotone | (g >= 0), high, search.high)
        move = -g / (r * slope + equation.logarithmic)
        newton = jnp.where(equation.logarithmic > r * slope, r * jnp.exp(move), r * (1 + move))
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(jnp.log(newton / r)) <= search.before / 2)
        new = jnp.where(trusted, newton, middle)
        met = jnp.isfinite(g) & ((jnp.abs(g) <= 4 * eps * size) | (jnp.abs(move) <= 2 * eps))
        new = jnp.where(search.done | met | jnp.isnan(g), r, jnp.where(high <= low * (1 + 8 * eps), low, new))
        return _Search(new, r, low, high, jnp.abs(jnp.log(r / search.previous)), search.tries + 1)

    low = jnp.full_like(guess, floor)
    least = _sides(equation, rest, low)[0]
    start = jnp.where((least < 0) & (guess > floor) & (guess < most), guess, floor)
    previous = jnp.where(least < 0, jnp.inf, start)
    search = _Search(start, previous, low, jnp.full_like(low, most), low + jnp.inf, jnp.array(0))
    found = jax.lax.while_loop(lambda search: ~search.done.all() & (search.tries < _MOST_TRIES), attempt, search)
    r = jnp.where(found.r <= floor, jnp.where(equation.logarithmic > 0, low, 0), found.r)
    return jnp.where(found.done & ~jnp.isnan(least), r, jnp.nan)


@bracketed_root.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (equation, rest, _), r = primals, bracketed_root(*primals)
    safe, eps = jnp.maximum(r, floor_of(r)), float(jnp.finfo(r.dtype).eps)
    (_, slope, _), (moved, *_) = jax.jvp(functools.partial(_sides, r=safe), primals[:2], tangents[:2])
    gain = r / (safe * slope + equation.logarithmic)
    if rest.formulas is None:
        return r, -gain * moved
    below, above = (thickened(r) * (1 + side * _BESIDE * eps) for side in (-1, 1))
    (left, bend), (right, _) = (_slopes(functools.partial(slope_of, rest.formulas), at) for at in (below, above))
    edge = jnp.isinf(right)
    jump = jnp.where(edge, 0, right - left)
    kink = jump > eps**0.5 * (jnp.abs(left) + jnp.abs(right)) + 4 * bend * (above - below)

    def pieces(formulas: Formulas) -> Array:  # A kink lies where they are equal.
        return formulas(jnp.where(edge, below, above)) - formulas(below)

    _, apart = jax.jvp(pieces, (rest.formulas,), (tangents[1].formulas,))
    return r, -jnp.where(kink | edge, 0, gain) * moved - jnp.where(kink, 1 / jnp.where(kink, jump, 1), 0) * apart
