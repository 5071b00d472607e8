"""Sparse matrices of SciPy and of JAX, as linear maps."""

import math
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


class Entries(NamedTuple):
    values: Any
    rows: Any
    columns: Any

    def mirrored(self) -> "Entries":
        return Entries(self.values.conj(), self.columns, self.rows)


def joined(parts: list[Entries]) -> Entries:
    return Entries(*map((np if concrete(parts) else jnp).concatenate, zip(*parts, strict=True)))


class _Rows(eqx.Module):
    """XLA gathers several times faster than it scatters. So slab k holds the k-th entry of every row, or a zero."""

    slabs: tuple[Any, Any]  # Values and columns.
    rest: Entries

    def __init__(self, entries: Entries, count: int) -> None:
        values, rows, columns = entries
        self.slabs, self.rest = (np.zeros((0, count), values.dtype), np.zeros((0, count), np.int32)), entries
        if len(values) < _SLABS_FROM or not concrete(rows, columns):
            return
        order, lengths = np.lexsort((columns, rows)), np.bincount(rows, minlength=count)
        firsts, width = np.cumsum(lengths) - lengths, int(np.quantile(lengths, 1 - _FILLED))
        filled = (ranks := np.arange(width)[:, None]) < lengths
        places = order[np.where(filled, firsts + ranks, 0)]
        beyond = order[np.arange(len(order)) - np.repeat(firsts, lengths) >= width]
        self.slabs, self.rest = (values[places] * filled, columns[places]), Entries(*(a[beyond] for a in entries))

    def listed(self) -> Entries:
        """With the zeros that fill the slabs."""
        values, columns = self.slabs
        rows = (np if concrete(self) else jnp).broadcast_to(np.arange(values.shape[1], dtype=np.int32), values.shape)
        return joined([Entries(values.ravel(), rows.ravel(), columns.ravel()), self.rest])

    def times(self, x: Array) -> Array:
        def terms(values: Any, columns: Any) -> Array:
            return jnp.asarray(values, x.dtype) * jnp.take(x, columns, mode="clip")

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

    def magnitudes(self) -> "Product":
        return jax.tree.map(lambda leaf: abs(leaf) if tree.is_floating(leaf) else leaf, self)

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


def _read(matrix: Any) -> Entries:
    """A `BCOO` as its own product reads it: a negative index counts from the end, and one too large is padding."""
    backend: Any = np if concrete(matrix.indices) else jnp
    places, shape = backend.asarray(matrix.indices).astype(np.int32), np.array(matrix.shape, np.int32)
    places = backend.where(places < 0, places + shape, places)
    inside = ((places >= 0) & (places < shape)).all(1)
    if backend is jnp:
        return Entries(jnp.where(inside, matrix.data, 0), *jnp.where(inside[:, None], places, 0).T)
    numbers, slots = np.unique(np.ravel_multi_index(places[inside].T, matrix.shape), return_inverse=True)
    values = jax.ops.segment_sum(matrix.data[np.flatnonzero(inside)], slots, len(numbers))
    return Entries(values, *np.array(np.unravel_index(numbers, matrix.shape), np.int32))


def from_sparse(matrix: Any, name: str) -> Any:
    """A lineax operator in memory that is proportional to the nonzeros, or an array where that is faster."""
    if len(matrix.shape) != 2 or getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0):
        raise ValueError(f"{name} must be one matrix with two sparse axes, but has shape {matrix.shape}")
    if hasattr(matrix, "tocoo"):
        (matrix := matrix.tocsr(copy=True)).sum_duplicates()
        matrix = matrix.tocoo()  # Sorted by rows.
        values, rows, columns = matrix.data, matrix.row, matrix.col
    else:
        values, rows, columns = _read(matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix)
    require_finite(name, values)
    if len(values) >= _DENSE_FROM * math.prod(matrix.shape):
        if hasattr(matrix, "toarray"):
            return matrix.toarray()
        return jnp.zeros(matrix.shape, values.dtype).at[rows, columns].add(values)
    values = tree.widened(values) if tree.is_floating(values) else values.astype(float)
    space = jax.ShapeDtypeStruct(matrix.shape[1:], jax.dtypes.canonicalize_dtype(values.dtype))
    entries, (height, width) = Entries(values, rows, columns), map(int, matrix.shape)
    product = Product(_Rows(entries, height), _Rows(entries.mirrored(), width))
    return lx.FunctionLinearOperator(product, space, closure_convert=False)
