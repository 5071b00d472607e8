"""Anderson acceleration."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from . import lengths, tree
from .accelerator import AbstractAccelerator, Move
from .constants import as_count

_MOST_GROWTH = 100  # Of a leaf in one jump. Further out, rounding could hide that the map only drifts.


class _Memory(NamedTuple):
    last: Move  # The last accepted move.
    images: PyTree  # Differences of successive images, stacked in a ring, in the units of `residuals`.
    residuals: PyTree  # Likewise for residuals, each of length one.
    spans: Float[Array, " depth"]  # Their lengths before that.
    gram: Float[Array, "depth depth"]
    moves: Scalar  # Moves accepted since the last restart.


def _products(stack: PyTree, x: PyTree) -> Float[Array, " depth"]:
    def products(rows: Array, leaf: Array) -> Array:
        return tree.matmul(rows, tree.conj(leaf.ravel())).real.astype(tree.wide(x))

    parts = jax.tree.map(products, stack, x)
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

    depth: int = eqx.field(default=8, static=True, converter=functools.partial(as_count, "depth"))

    def _start(self, z: PyTree) -> PyTree:
        zero, dtype = tree.zeros(z), tree.wide(z)
        stack = jax.tree.map(lambda leaf: jnp.zeros((self.depth, leaf.size), leaf.dtype), z)
        last, gram = Move(zero, zero, zero, jnp.zeros((), dtype)), jnp.zeros((self.depth, self.depth), dtype)
        return _Memory(last, stack, stack, gram[0], gram, jnp.array(0))

    def _propose(self, memory: PyTree, move: Move) -> tuple[PyTree, PyTree]:
        def with_row(rows: Array, new: Array) -> Array:  # XLA copies a stack that is reshaped or scattered into.
            return jax.lax.dynamic_update_index_in_dim(rows, new.ravel().astype(rows.dtype), slot, 0)

        last, eps = memory.last, tree.epsilon(move.image)
        rejected = (memory.moves >= 2) & ~(move.length < (1 - 1e-4) * last.length)
        moves = jnp.where(rejected, 0, memory.moves + 1)
        slot = jnp.maximum(moves - 2, 0) % self.depth
        image, residual, weighted = tree.sub(tuple(move[:3]), tuple(last[:3]))
        span = lengths.length(residual, weighted)
        image, residual, weighted = tree.scale(tree.quotient(jnp.ones_like(span), span), (image, residual, weighted))
        images, residuals = jax.tree.map(with_row, (memory.images, memory.residuals), (image, residual))
        row, spans = _products(residuals, weighted), memory.spans.at[slot].set(span)
        gram = memory.gram.at[slot].set(row).at[:, slot].set(row)

        # The second term of the ridge bounds the jump when the residual is steady.
        live = (jnp.arange(self.depth) < moves - 1) & (spans > 0)
        ridge = jnp.where(live, 100 * eps + 1e-14 * tree.quotient(move.length, spans) ** 2, 1)
        system = jnp.where(live[:, None] & live, gram, 0) + jnp.diag(ridge)
        weights = jnp.linalg.solve(system, jnp.where(live, _products(residuals, move.weighted), 0))
        weights = jnp.where(jnp.isfinite(weights).all(), weights, 0)

        def extrapolate(rows: Array, image: Array, residual: Array) -> Array:
            jump = jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest").reshape(image.shape)
            share = tree.quotient(_MOST_GROWTH * tree.peak((image, residual)), tree.peak(jump), 1.0)
            return image - jnp.minimum(share, 1) * jump

        proposal = tree.where(rejected, last.image, jax.tree.map(extrapolate, images, move.image, move.residual))
        return proposal, _Memory(move, images, residuals, spans, gram, moves)
