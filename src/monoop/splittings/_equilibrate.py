"""Units in which the rows and the columns of a problem are of one size."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from .._core import linear, tree
from .._core.linear import Linear
from ..functions._base import AbstractFunction, Sum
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


def space_for(K: Linear, *terms: PyTree) -> PyTree:
    """The domain of `K`, made complex if it is a real map beside complex data."""
    space = linear.domain(K)
    return tree.as_complex(space) if tree.is_complex(terms) and not tree.is_complex(linear.codomain(K)) else space


def is_entrywise(A: AbstractOperator) -> bool:
    return (function := function_of(A)) is not None and function._entrywise


def _takes_any_steps(f: AbstractFunction | None) -> bool:
    if isinstance(f, Sum):
        return _takes_any_steps(f.first) and _takes_any_steps(f.second)
    return f is not None and (f._entrywise or isinstance(f, Quadratic | LeastSquares))


def tied(A: AbstractOperator | None, sizes: PyTree, pool: Callable[[Array], Array] = jnp.max) -> PyTree:
    """`sizes`, pooled into one number wherever the resolvent of `A` may take only one step."""
    if A is None or _takes_any_steps(function := function_of(A)):
        return sizes
    if isinstance(function, SeparableSum) and all(
        jax.tree.leaves(function._map(lambda _, part: tree.is_leaf(part), sizes))
    ):
        return function._map(lambda f, part: part if _takes_any_steps(f) else pool(part), sizes)
    return pool(tree.ravel(sizes)[0])


def _lengths(square: Callable[..., Any], scales: PyTree, others: PyTree) -> PyTree:
    """Of the rows of a matrix between two scalings, from the product with its squared entries."""
    unit = tree.peak(others)
    squares = square(jax.tree.map(lambda other: (other / unit) ** 2, others))
    return jax.tree.map(lambda scale, square: scale * unit * jnp.sqrt(square), scales, squares)


def _or_one(sizes: PyTree) -> PyTree:
    return jax.tree.map(lambda size: jnp.where(size > 0, size, 1), sizes)


def _shrunk(scales: PyTree, sizes: PyTree) -> PyTree:
    return tree.scale(jax.tree.map(jax.lax.rsqrt, _or_one(sizes)), scales)


def equilibrate(
    K: Linear, f: AbstractOperator | None, g: AbstractOperator, curvature: Array | None = None, slope: PyTree = None
) -> Units:
    """Ruiz's scaling, in the Euclidean norm, of `K` and of the objective's `curvature` and `slope`.

    Entries that the resolvent of `f` or `g` couples keep one unit.
    """
    spaces = linear.domain(K), linear.codomain(K)
    ones, start = (jax.tree.map(lambda leaf: jnp.ones(leaf.shape, tree.dtype(spaces)), space) for space in spaces)
    unit = tree.unit(linear.apply(K, tree.noise(spaces[0])))
    _, square = jax.linearize(lambda weights: linear.squared(K, weights, unit), ones)
    transposed = jax.linear_transpose(square, ones)

    def bent(columns: PyTree) -> PyTree:
        if curvature is None:
            return tree.zeros(columns)
        (flat, unravel), size = tree.ravel(columns), tree.unit(curvature)
        return unravel(_lengths(functools.partial(linear.squared, curvature, unit=size), size * flat, flat))

    def cost_of(columns: PyTree) -> Scalar:
        steepest = 0 if slope is None else tree.peak(tree.scale(columns, slope))
        return 1 / _or_one(jnp.maximum(tree.total(bent(columns)) / tree.size(columns), steepest))

    def scale(_: Any, units: Units) -> Units:
        columns, rows, cost = units
        across = _lengths(square, tree.scale(unit, rows), columns)
        down = _lengths(lambda weights: transposed(weights)[0], tree.scale(unit, columns), rows)
        columns = _shrunk(columns, tied(f, jax.tree.map(jnp.hypot, down, tree.scale(cost, bent(columns)))))
        return Units(columns, _shrunk(rows, tied(g, across)), cost_of(columns))

    columns, rows, cost = jax.lax.fori_loop(0, _PASSES, scale, Units(ones, start, cost_of(ones)))
    return Units(tied(f, columns), tied(g, rows), cost)
