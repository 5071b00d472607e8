"""The error of a watched quantity, estimated from how far it moved while the residual fell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from . import lengths, tree
from .leaves import LAG, MOST_LAG, Leaves, norms
from .stopping import PATIENCE, Progress

_UNKNOWN_GAIN = 1e3  # Error per residual that is assumed until the residual has halved.
_LEVEL = 1 + 2**0.5  # The fall that a mark in noise stands for: two noisy points are √2 times their error apart.
_LONGEST_WAIT = 250  # As `PATIENCE`, while waiting longer could still show that the tolerance is met.


def _whole(norms: Array) -> Scalar:
    return norms[0] if len(norms) == 1 else lengths.length(norms)


class Gauge(NamedTuple):
    """If the error is `gain * residual`, then between an earlier mark and now the quantity has moved by
    `gain * (marked residual - residual)`. Two marks are kept, a fall by a factor of three apart.

    A residual that has fallen to rounding noise falls no further, while the error still does. The marks then move on
    each time that the run has doubled in length, and the error is taken from how far the quantity went since the older.

    The residual of the whole state may overlook the quantity, so `leaves` follows its own moves from `latest`.
    """

    older: PyTree
    older_length: Scalar
    newer: PyTree
    newer_length: Scalar
    latest: PyTree
    leaves: Leaves | None
    checks: Scalar
    marked: Scalar  # The check at which `newer` was set.
    levels: Scalar  # How many marks were set in noise.

    @staticmethod
    def start(watched: PyTree, z: PyTree, unknown: Scalar) -> "Gauge":
        zero, count, never = tree.zeros(watched), len(jax.tree.leaves(watched)), jnp.array(0)
        if count == 1 and len(jax.tree.leaves(z)) == 1:
            return Gauge(zero, unknown, zero, unknown, None, None, never, never, never)
        leaves = Leaves.start(jnp.zeros(count, unknown.dtype))
        return Gauge(zero, unknown, zero, unknown, zero, leaves, never, never, never)

    def after(self, watched: PyTree, length: Scalar, progress: Progress, eps: float) -> tuple["Gauge", Scalar, Scalar]:
        """After a move of this `length`: the new gauge, the relative error of `watched`, and its own residual."""
        first, marks = jnp.isinf(self.newer_length), tuple(self[:4])
        level = progress.jitters(eps) & (self.older_length > 2 * length) & (self.checks >= 2 * self.marked)
        moving = level | (3 * length <= self.newer_length)
        later = self.newer, jnp.where(level, _LEVEL * length, self.newer_length), watched, length
        marks = tree.where(first, (watched, length, watched, length), tree.where(moving, later, marks))
        counts = self.checks + 1, jnp.where(moving, self.checks, self.marked), self.levels + level
        gauge = Gauge._make((*marks, None, None, *counts))
        changes, sizes = (norms(x).astype(length.dtype) for x in (tree.sub(watched, gauge.older), watched))
        moved, own, least = tree.quotient(_whole(changes), _whole(sizes)), jnp.zeros_like(length), 0.0
        if self.leaves is not None:
            moves = norms(tree.sub(watched, self.latest)).astype(length.dtype)
            leaves = tree.where(first, self.leaves._replace(mark=sizes), self.leaves.after(moves, sizes, eps))
            gauge, own = gauge._replace(latest=watched, leaves=leaves), leaves.residual.max()
            before = jnp.where(leaves.residual > 0, tree.quotient(self.leaves.latest, leaves.scale), 0)
            own = jnp.maximum(own, before.max())
            each = jnp.where(leaves.residual > 0, tree.quotient(changes, leaves.scale), 0)
            moved = jnp.maximum(moved, each.max() / LAG)
            # The state's residual may collapse while the quantity creeps on. Its own rate tells what is left at least.
            remaining = tree.quotient(moves, jnp.maximum(self.leaves.latest - moves, moves / LAG), LAG)
            least = jnp.max(leaves.residual * jnp.maximum(remaining / LAG, 1 / MOST_LAG))
            # One number can pause at a turn, so its move before the last counts too.
            if sum(map(jnp.size, jax.tree.leaves(watched))) == 1:
                least = jnp.maximum(least, own / MOST_LAG)
        fall, residual = gauge.older_length - length, jnp.maximum(progress.residual, own / MOST_LAG)
        # A start at the solution shows no fall. Its residual is rounding noise, of which only steady drift is error.
        drift = jnp.where(
            progress.jitters(eps), jnp.minimum(moved / jnp.maximum(progress.stale, 1), residual), residual
        )
        error = jnp.where(fall > length, moved * tree.quotient(length, fall), _UNKNOWN_GAIN * drift)
        error = jnp.where(residual <= 4 * eps, jnp.minimum(error, 4 * residual), error)
        return gauge, jnp.maximum(jnp.maximum(error, least), eps), own

    def worth_waiting(self, progress: Progress, error: Scalar, tol: ArrayLike, eps: float) -> Array:
        """Whether the `error`, which at best falls as `1 / stale` while the iterate jitters, can reach `tol`.

        It cannot fall while only the newer mark lies in the noise, so the wait for the next is not counted.
        """
        pending = (self.levels == 1) & (self.checks <= 3 * self.marked)
        return progress.jitters(eps) & (error * jnp.where(pending, PATIENCE, progress.stale) <= tol * _LONGEST_WAIT)
