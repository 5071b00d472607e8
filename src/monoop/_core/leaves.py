"""The residual of each leaf by itself, so that a large one cannot hide another's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from . import tree
from .stopping import DEEP_FLOOR, JITTER, PATIENCE, SHALLOW_FLOOR, blur

# The factor by which a leaf may miss the tolerance of the whole. Leaves of like size differ by about so much, ...
LAG = 5.0
MOST_LAG = 100.0  # ... and this is allowed when no further step is.

Each = Float[Array, " leaves"]


def norms(x: PyTree) -> Each:
    return jnp.stack([tree.length(leaf) for leaf in jax.tree.leaves(x)]).astype(tree.wide(x))


def within_rounding(weighted_move: PyTree, weighted_point: PyTree, eps: float) -> Bool[Array, " leaves"]:
    """Whether each leaf's move is nothing in the metric, beside what the metric couples to that leaf."""
    pairs = zip(*map(jax.tree.leaves, (weighted_move, weighted_point)), strict=True)
    return jnp.stack([tree.peak(move) <= blur(eps) * tree.peak(point) for move, point in pairs])


class Leaves(NamedTuple):
    """
    Attributes:
        scale: What each leaf is measured against: its size, or for one that tends to zero a share of its past.
        residual: Its move relative to that. It is 0 for rounding noise, and infinite for a leaf that runs away.
        initial: Its size at the start.
        tallest: Its greatest size.
        mark: Its size when that last doubled.
        bar: Its longest move since just before then, which it must halve. Infinite until it has doubled.
        latest: Its last move. `longest` and `shortest` are the extremes, and `least` is that of `residual`.
        stale: The checks since `shortest` or `least` fell.
    """

    scale: Each
    residual: Each
    initial: Each
    tallest: Each
    mark: Each
    bar: Each
    latest: Each
    longest: Each
    shortest: Each
    least: Each
    stale: Int[Array, " leaves"]

    @staticmethod
    def start(sizes: Each) -> "Leaves":
        zero, unknown = jnp.zeros_like(sizes), jnp.full_like(sizes, jnp.inf)
        return Leaves(sizes, unknown, sizes, sizes, sizes, unknown, zero, zero, unknown, unknown, zero.astype(int))

    def after(self, moves: Each, sizes: Each, eps: float, excused: ArrayLike = False) -> "Leaves":
        tallest, longest, doubled = (
            jnp.maximum(self.tallest, sizes),
            jnp.maximum(self.longest, moves),
            sizes > 2 * self.mark,
        )
        # A leaf that rose and came back is known only to a share of that rise. A far start is no such excuse.
        scale = jnp.maximum(sizes, jnp.maximum(SHALLOW_FLOOR * (tallest - self.initial), DEEP_FLOOR * longest))
        own, bar = tree.quotient(moves, scale), jnp.maximum(jnp.where(doubled, self.latest, self.bar), moves)
        stale = jnp.where((moves < self.shortest) | (own < self.least), 0, self.stale + 1)
        settling = 2 * jnp.maximum(moves, blur(eps) * sizes) <= bar
        # Noise is a leaf's own or that of one that has moved. Unlike a drift or a rotation, it has no steady length.
        borrowed = (moves <= blur(eps) * jnp.max(jnp.where(longest > 0, sizes, 0))) & (2 * moves <= longest)
        noise = (settling & (own <= eps)) | (
            (stale >= PATIENCE) & (borrowed & (moves > 0) | settling & (own <= JITTER * eps))
        )
        return Leaves(
            scale=scale,
            residual=jnp.where(noise | excused, 0, jnp.where(settling, own, jnp.inf)),
            initial=self.initial,
            tallest=tallest,
            mark=jnp.where(doubled, sizes, self.mark),
            bar=bar,
            latest=moves,
            longest=longest,
            shortest=jnp.minimum(self.shortest, moves),
            least=jnp.minimum(self.least, own),
            stale=stale,
        )
