"""The residual of each leaf by itself, so that a large one cannot hide another's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from . import lengths, tree
from .stopping import DEEP_FLOOR, JITTER, PATIENCE, SHALLOW_FLOOR, blur

# The factor by which a leaf may miss the tolerance of the whole. Leaves of like size differ by about so much, ...
LAG = 5.0
MOST_LAG = 100.0  # ... and this is allowed when no further step is.
_LEVEL = 0.9  # Of an envelope, from one span to the next. Halving over the whole run gives 0.84 or less.

Each = Float[Array, " leaves"]


def norms(x: PyTree) -> Each:
    return jnp.stack([lengths.length(leaf) for leaf in jax.tree.leaves(x)]).astype(tree.wide(x))


def within_rounding(weighted_move: PyTree, weighted_point: PyTree, eps: float) -> Bool[Array, " leaves"]:
    """Whether each leaf's move is nothing in the metric, beside what the metric couples to that leaf."""
    pairs = zip(*map(jax.tree.leaves, (weighted_move, weighted_point)), strict=True)
    return jnp.stack([tree.peak(move) <= blur(eps) * tree.peak(point) for move, point in pairs])


class Stall(NamedTuple):
    """Whether moves have stopped shrinking. Those of a spiral pass near zero, so their envelope must be level too."""

    shortest: Each
    least: Each  # Relative to the leaf.
    stale: Int[Array, " leaves"]  # Checks since either fell.
    earlier: Each  # The longest move in the last span of checks, ...
    recent: Each  # ... and so far in this one.
    checks: Scalar
    span_end: Scalar

    @staticmethod
    def start(unknown: Each) -> "Stall":
        zero = jnp.zeros_like(unknown)
        return Stall(unknown, unknown, zero.astype(int), unknown, zero, jnp.array(0), jnp.array(PATIENCE))

    def after(self, moves: Each, relative: Each) -> "Stall":
        stale = jnp.where((moves < self.shortest) | (relative < self.least), 0, self.stale + 1)
        # Spans grow with the run, so that a decay which has halved the moves shows within one.
        longer = self.recent, moves, self.checks + PATIENCE + self.checks // 4
        same = self.earlier, jnp.maximum(self.recent, moves), self.span_end
        earlier, recent, end = tree.where(self.checks == self.span_end, longer, same)
        lows = jnp.minimum(self.shortest, moves), jnp.minimum(self.least, relative)
        return Stall(*lows, stale, earlier, recent, self.checks + 1, end)

    @property
    def level(self) -> Bool[Array, " leaves"]:
        return self.recent >= _LEVEL * self.earlier


class Leaves(NamedTuple):
    """
    Attributes:
        scale: What each leaf is measured against: its size, or for one that tends to zero a share of its past.
        residual: Its move relative to that. It is 0 for rounding noise, and infinite for a leaf that runs away.
        initial: Its size at the start.
        tallest: Its greatest size.
        mark: Its size when that last doubled.
        stride: Its longest move since then.
        bar: Its longest since the doubling before that, which it must halve. Infinite until it has doubled.
        latest: Its last move.
        longest: Its longest.
    """

    scale: Each
    residual: Each
    initial: Each
    tallest: Each
    mark: Each
    stride: Each
    bar: Each
    latest: Each
    longest: Each
    stall: Stall

    @staticmethod
    def start(sizes: Each) -> "Leaves":
        zero, unknown = jnp.zeros_like(sizes), jnp.full_like(sizes, jnp.inf)
        return Leaves(sizes, unknown, sizes, sizes, sizes, zero, unknown, zero, zero, Stall.start(unknown))

    def after(self, moves: Each, sizes: Each, eps: float, excused: ArrayLike = False) -> "Leaves":
        tallest, longest = jnp.maximum(self.tallest, sizes), jnp.maximum(self.longest, moves)
        doubled = sizes > 2 * self.mark
        mark, bar = jnp.where(doubled, sizes, self.mark), jnp.maximum(jnp.where(doubled, self.stride, self.bar), moves)
        stride = jnp.maximum(jnp.where(doubled, 0, self.stride), moves)
        # A leaf that rose and came back is known only to a share of that rise. A far start is no such excuse.
        scale = jnp.maximum(sizes, jnp.maximum(SHALLOW_FLOOR * (tallest - self.initial), DEEP_FLOOR * longest))
        stall = self.stall.after(moves, own := tree.quotient(moves, scale))
        settling, stale = 2 * jnp.maximum(moves, blur(eps) * sizes) <= bar, stall.stale >= PATIENCE
        rounding = settling & ((own <= eps) | stale & (own <= JITTER * eps))
        # Noise can also come from a larger leaf that has moved. Unlike a drift or a rotation, it has no steady length.
        slight = (moves > 0) & (moves <= blur(eps) * jnp.max(jnp.where(longest > 0, sizes, 0)))
        borrowed = slight & stale & stall.level & (2 * moves <= longest)
        residual = jnp.where(rounding | borrowed | excused, 0, jnp.where(settling, own, jnp.inf))
        return Leaves(scale, residual, self.initial, tallest, mark, stride, bar, moves, longest, stall)
