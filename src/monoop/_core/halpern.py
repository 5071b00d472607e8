"""Halpern's iteration with restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from . import tree
from .accelerator import AbstractAccelerator, Move


class _Memory(NamedTuple):
    anchor: PyTree
    anchor_length: Scalar  # The residual at the anchor.
    last_length: Scalar
    moves: Scalar  # Moves since the anchor was set.
    total: Scalar


class Halpern(AbstractAccelerator):
    """Restarted Halpern iteration: each image is pulled towards an anchor, with weight `1 / (k + 2)`.

    It converges for any nonexpansive map, even one that only rotates, with a residual of order `1 / k`.
    The anchor moves when the residual has fallen fivefold, has begun to rise after some progress, or has been
    kept for a third of all steps. For a firmly nonexpansive `T`, run it on `reflect(T)`. It stores one state.

    >>> import jax.numpy as jnp, monoop as mo
    >>> turn = lambda z: jnp.array([1 - z[1], z[0]])
    >>> mo.fixed_point(turn, jnp.zeros(2), accelerator=mo.Halpern()).value.round(3).tolist()
    [0.5, 0.5]
    """

    def _start(self, z: PyTree) -> PyTree:
        nothing = jnp.zeros((), tree.wide(z))
        return _Memory(tree.zeros(z), nothing, nothing, jnp.array(0), jnp.array(0))

    def _propose(self, memory: PyTree, move: Move) -> tuple[PyTree, PyTree]:
        anchor, reference, last, moves, total = memory
        stalled = (move.length <= 0.8 * reference) & (move.length > last)
        restart = (total == 0) | (move.length <= 0.2 * reference) | stalled | (3 * moves >= total + 6)
        anchor = tree.where(restart, tree.sub(move.image, move.residual), anchor)
        moves = jnp.where(restart, 0, moves)
        pulled = tree.axpy(1 / (moves + 2).astype(last.dtype), tree.sub(anchor, move.image), move.image)
        return pulled, _Memory(anchor, jnp.where(restart, move.length, reference), move.length, moves + 1, total + 1)
