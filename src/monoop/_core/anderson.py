"""Anderson acceleration."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from . import tree
from .accelerator import AbstractAccelerator, Move
from .constants import require_count


class _Memory(NamedTuple):
    last: Move  # The last accepted move.
    images: PyTree  # Differences of successive images, stacked in a ring.
    residuals: PyTree  # Likewise for residuals.
    gram: Float[Array, "depth depth"]
    moves: Scalar  # Moves accepted since the last restart.


def _products(stack: PyTree, x: PyTree) -> Float[Array, " depth"]:
    parts = jax.tree.map(
        lambda rows, leaf: (rows.reshape(len(rows), -1) @ leaf.ravel()).astype(tree.dtype(x)), stack, x
    )
    return jax.tree.reduce(jnp.add, parts)


class Anderson(AbstractAccelerator):
    """Safeguarded Anderson acceleration of any nonexpansive map.

    The next point is the combination of the last `depth + 1` images whose residuals combine to the
    least norm in the map's metric. If that point does not lower the residual, the iteration goes back
    to the plain image and forgets its history, so the accepted residuals never rise.
    It stores `2 * depth + 3` states.

    >>> import monoop as mo
    >>> solution = mo.fixed_point(lambda z: 0.99 * z + 0.01, 0.0, accelerator=mo.Anderson())
    >>> round(float(solution.value), 4), bool(solution.steps < 10)
    (1.0, True)
    """

    depth: int = eqx.field(default=8, static=True)

    def __check_init__(self) -> None:
        require_count("depth", self.depth)

    def _start(self, z: PyTree) -> PyTree:
        zero, dtype = tree.zeros(z), tree.dtype(z)
        stack = jax.tree.map(lambda leaf: jnp.zeros((self.depth, *leaf.shape), leaf.dtype), z)
        last = Move(zero, zero, zero, jnp.zeros((), dtype))
        return _Memory(last, stack, stack, jnp.zeros((self.depth, self.depth), dtype), jnp.array(0))

    def _propose(self, memory: PyTree, move: Move) -> tuple[PyTree, PyTree]:
        last, eps = memory.last, tree.epsilon(move.image)
        rejected = (memory.moves >= 2) & ~(move.length < (1 - 1e-4) * last.length)
        moves = jnp.where(rejected, 0, memory.moves + 1)
        slot = jnp.maximum(moves - 2, 0) % self.depth

        def store(stack: PyTree, new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda rows, a, b: rows.at[slot].set(a - b), stack, new, old)

        images = store(memory.images, move.image, last.image)
        residuals = store(memory.residuals, move.residual, last.residual)
        row = _products(residuals, tree.sub(move.weighted, last.weighted))
        gram = memory.gram.at[slot].set(row).at[:, slot].set(row)

        # Columns are scaled to length one. The second term of the ridge bounds the jump when the residual is steady.
        live = (jnp.arange(self.depth) < moves - 1) & (jnp.diag(gram) > 0)
        shrink = jnp.where(live, jax.lax.rsqrt(jnp.where(live, jnp.diag(gram), 1)), 0)
        ridge = jnp.where(live, 100 * eps + 1e-14 * (move.length * shrink) ** 2, 1)
        system = shrink[:, None] * gram * shrink + jnp.diag(ridge)
        weights = shrink * jnp.linalg.solve(system, shrink * _products(residuals, move.weighted))
        weights = jnp.where(jnp.isfinite(weights).all(), weights, 0)
        jump = jax.tree.map(lambda rows: jnp.tensordot(weights.astype(rows.dtype), rows, 1), images)
        return tree.where(rejected, last.image, tree.sub(move.image, jump)), _Memory(
            move, images, residuals, gram, moves
        )
