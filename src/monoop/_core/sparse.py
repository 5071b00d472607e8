"""Sparse matrices of SciPy and of JAX, as linear maps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array

from . import tree
from .constants import concrete, require_finite

_DENSE_FROM = 1 / 16  # The share of nonzeros from which XLA's dense product is the faster.
_SLABS_FROM = 2**15  # Nonzeros. Fewer stay in the cache, where a scatter is quick enough.
_FILLED = 1 / 4  # The share of rows that must reach a slab, for it to cost less than scattering its entries.


class _Entries(NamedTuple):
    values: Any
    rows: Any
    columns: Any

    def mirrored(self) -> "_Entries":
        return _Entries(self.values.conj(), self.columns, self.rows)


class _Rows(eqx.Module):
    """XLA gathers several times faster than it scatters. So slab k holds the k-th entry of every row, or a zero."""

    slabs: tuple[Any, Any]  # Values and columns.
    rest: _Entries

    def __init__(self, entries: _Entries, count: int) -> None:
        values, rows, columns = entries
        self.slabs, self.rest = (np.zeros((0, count), values.dtype), np.zeros((0, count), np.int32)), entries
        if len(values) < _SLABS_FROM or not concrete(rows, columns):
            return
        order, lengths = np.lexsort((columns, rows)), np.bincount(rows, minlength=count)
        firsts, width = np.cumsum(lengths) - lengths, int(np.quantile(lengths, 1 - _FILLED))
        filled = (ranks := np.arange(width)[:, None]) < lengths
        places = order[np.where(filled, firsts + ranks, 0)]
        beyond = order[np.arange(len(order)) - np.repeat(firsts, lengths) >= width]
        self.slabs, self.rest = (values[places] * filled, columns[places]), _Entries(*(a[beyond] for a in entries))

    def times(self, x: Array, rule: Callable[[Any], Any] = lambda values: values) -> Array:
        def terms(values: Any, columns: Any) -> Array:  # JAX pads a sparse matrix with places beyond its shape.
            return jnp.asarray(rule(values), x.dtype) * jnp.take(x, columns, mode="clip")

        total = jax.ops.segment_sum(terms(self.rest.values, self.rest.columns), self.rest.rows, self.slabs[0].shape[1])
        if not len(self.slabs[0]):
            return total
        return jax.lax.scan(lambda total, slab: (total + terms(*slab), None), total, self.slabs)[0]


class Product(eqx.Module):
    forward: _Rows
    backward: _Rows

    def __call__(self, x: Array) -> Array:
        return self.forward.times(x)

    def adjoint(self, y: Array) -> Array:
        return self.backward.times(y)

    def squared(self, weights: Array, unit: Array) -> Array:
        """The product with the squares of the entries, in this unit."""
        return self.forward.times(weights, lambda values: tree.inner(*[values / unit] * 2))

    def gram(self, weights: Array) -> Array | None:
        """`K^T diag(weights) K` as a dense matrix, by work in proportion to the nonzeros times its size."""
        (values, rows, columns), size = self.forward.rest, self.backward.slabs[0].shape[1]
        if len(self.forward.slabs[0]):
            return None
        values = values.astype(weights.dtype)
        dense = jnp.zeros((len(weights), size), weights.dtype).at[rows, columns].add(values, mode="drop")
        terms = values[:, None] * jnp.take(weights[:, None] * dense, rows, 0, mode="clip")
        return jax.ops.segment_sum(terms, columns, size)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo") or type(value).__name__ in ("BCOO", "BCSR")


def from_sparse(matrix: Any, name: str) -> Any:
    """A lineax operator in memory that is proportional to the nonzeros, or an array where that is faster."""
    if len(matrix.shape) != 2 or getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0):
        raise ValueError(f"{name} must be one matrix with two sparse axes, but has shape {matrix.shape}")
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocsr().tocoo()  # Sorted by rows.
        values, rows, columns = matrix.data, matrix.row, matrix.col
    else:
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        values, (rows, columns) = matrix.data, (np if concrete(matrix.indices) else jnp).asarray(matrix.indices).T
        if concrete(rows, columns):
            inside = np.flatnonzero((rows < matrix.shape[0]) & (columns < matrix.shape[1]))
            values, rows, columns = (array[inside] for array in (values, rows, columns))
    require_finite(name, values)
    if len(values) >= _DENSE_FROM * math.prod(matrix.shape):
        return matrix.toarray() if hasattr(matrix, "toarray") else matrix.todense()
    values = tree.widened(values) if tree.is_floating(values) else values.astype(float)
    space = jax.ShapeDtypeStruct(matrix.shape[1:], jax.dtypes.canonicalize_dtype(values.dtype))
    entries, (height, width) = _Entries(values, rows, columns), map(int, matrix.shape)
    product = Product(_Rows(entries, height), _Rows(entries.mirrored(), width))
    return lx.FunctionLinearOperator(product, space, closure_convert=False)
