"""Units in which the rows and the columns of a problem are of one size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from .._core import linear, system, tree
from .._core.linear import Linear
from ..functions._arithmetic import Sum
from ..functions._base import AbstractFunction
from ..functions._calculus import SeparableSum
from ..functions._quadratics import LeastSquares, Quadratic
from ..operators._base import AbstractOperator
from ..operators._subdifferential import function_of

_PASSES = 10


class Units(NamedTuple):
    """`x / columns`, `rows * (K x)` and `cost * objective` are all of about the size 1."""

    columns: PyTree
    rows: PyTree
    cost: Scalar


def _is_entrywise(f: AbstractFunction | None) -> bool:
    return f is not None and f._entrywise


def _takes_any_steps(f: AbstractFunction | None) -> bool:
    if isinstance(f, Sum):
        return _takes_any_steps(f.first) and _takes_any_steps(f.second)
    return _is_entrywise(f) or isinstance(f, Quadratic | LeastSquares)


def _pooled(A: AbstractOperator | None, sizes: PyTree, pool: Callable[..., Any], free: Callable[..., bool]) -> PyTree:
    if A is None or free(function := function_of(A)):
        return sizes
    if isinstance(function, SeparableSum) and all(
        jax.tree.leaves(function._map(lambda _, part: tree.is_leaf(part), sizes))
    ):
        return function._map(lambda f, part: part if free(f) else pool(part), sizes)
    return pool(tree.entries(sizes)[0])


def tied(A: AbstractOperator | None, sizes: PyTree, pool: Callable[[Array], Array] = jnp.max) -> PyTree:
    """`sizes`, pooled into one number wherever the resolvent of `A` may take only one step."""
    return _pooled(A, sizes, pool, _takes_any_steps)


def shared(A: AbstractOperator | None, sizes: PyTree, pool: Callable[[Array], Array] = jnp.mean) -> PyTree:
    """`sizes`, with one number for each leaf whose entries `A` couples."""
    return tree.spread(_pooled(A, sizes, pool, _is_entrywise), sizes)


def coupled(A: AbstractOperator | None, like: PyTree) -> PyTree:
    """For each leaf, whether `A` couples its entries."""
    marks = _pooled(A, jax.tree.map(lambda _: jnp.zeros(()), like), lambda _: True, _is_entrywise)
    return jax.tree.map(lambda _: True, like) if marks is True else jax.tree.map(lambda mark: mark is True, marks)


def _or_one(sizes: PyTree) -> PyTree:
    return jax.tree.map(lambda size: jnp.where(size > 0, size, 1), sizes)


def _shrunk(scales: PyTree, sizes: PyTree) -> PyTree:
    return tree.scale(jax.tree.map(jax.lax.rsqrt, _or_one(sizes)), scales)


def equilibrate(
    sizes: Linear, bends: system.Terms, slope: PyTree, f: AbstractOperator | None, g: AbstractOperator
) -> Units:
    """Ruiz's scaling, from the magnitudes of `K` and of the objective's curvature and slope.

    Entries that the resolvent of `f` or `g` couples keep one unit.
    """
    ones = jax.tree.map(jnp.ones_like, slope)
    start = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, tree.dtype(slope)), linear.codomain(sizes))

    def bent(columns: PyTree) -> PyTree:
        return tree.scale(columns, system.apply(bends, columns))

    def scale(_: Any, units: Units) -> Units:
        columns, rows, cost = units
        across = tree.scale(rows, linear.apply(sizes, columns))
        down = tree.axpy(cost, bent(columns), tree.scale(columns, linear.apply_transpose(sizes, rows)))
        columns = _shrunk(columns, tied(f, down))
        steepest = jnp.maximum(tree.total(bent(columns)) / tree.size(columns), tree.peak(tree.scale(columns, slope)))
        return Units(columns, _shrunk(rows, tied(g, across)), 1 / _or_one(steepest))

    return jax.lax.fori_loop(0, _PASSES, scale, Units(ones, start, jnp.zeros((), tree.dtype(slope))))
