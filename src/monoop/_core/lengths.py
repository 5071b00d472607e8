"""Norms of pytrees whose squares would vanish or overflow."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from .tree import add, dot, dtype, inner, reduced, root, size, unit, wide, widened

_SHORT = 4096  # Entries. For more, a sum that takes them one by one is too slow, and rounds too much.


def _sum_apart(a: Array) -> Scalar:
    """What makes `a` is then one kernel. Else XLA's sum takes it over, and needs each of its inputs in memory."""
    return jnp.sum(jax.lax.optimization_barrier(a))


def _scaled_length(x: PyTree, weighted: PyTree, add_up: Callable[..., Any] = jnp.sum) -> Scalar:
    size = unit(x).astype(wide(x))
    products = jax.tree.map(inner, *jax.tree.map(lambda leaf: leaf * (1 / size), (x, weighted)))
    return size * root(reduced(products, operator.add, add_up))


def _short_length(x: PyTree) -> Scalar:
    """In one kernel, by Blue's three sums: of the squares, and of those of a far larger and a far smaller copy."""
    sizes = jnp.concatenate([jnp.abs(leaf).astype(wide(x)).ravel() for leaf in jax.tree.leaves(x)])
    info = jnp.finfo(sizes.dtype)
    far, zero = 2.0 ** (3 * info.maxexp // 4), np.zeros((), sizes.dtype)
    # The bounds also keep XLA from squaring the factors by themselves.
    copies = sizes, jnp.minimum(sizes * far, info.max**0.5), jnp.maximum(sizes * (1 / far), info.tiny**0.5)
    plain, larger, smaller = jax.lax.reduce(tuple(a * a for a in copies), (zero,) * 3, add, (0,))
    low, high = plain <= info.tiny / info.eps**2, plain >= info.max
    return jnp.where(low, jnp.sqrt(larger) / far, jnp.where(high, jnp.sqrt(smaller) * far, jnp.sqrt(plain)))


@jax.jit
def length(x: PyTree, weighted: PyTree = None) -> Scalar:
    """`sqrt(<x, weighted>)` at any scale, in at least single precision, and without a derivative.

    `weighted` is a metric applied to `x`. Without one, the pass that rescales is made only if the plain square is in
    doubt. With one that branch would cost more, since `weighted` would have to be kept in memory for it.
    """
    pair = widened(jax.lax.stop_gradient((x, x if weighted is None else weighted)))
    if weighted is not None:
        return _scaled_length(pair[0], pair[1], _sum_apart)
    if size(x) <= _SHORT:
        return _short_length(pair[0])
    square, info = dot(*pair), jnp.finfo(wide(x))
    safe = (square > info.tiny / info.eps**2) & (square < info.max)
    return jax.lax.cond(safe, lambda *_: jnp.sqrt(square), _scaled_length, *pair)


def norm(x: PyTree, weighted: PyTree = None) -> Scalar:
    """The same in the precision of `x`, with derivatives."""
    return _scaled_length(x, x if weighted is None else weighted).astype(dtype(x))
