"""Inequalities between two points of a graph that are quadratic in their difference."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core import linear, tree
from .._core.linear import Action
from ..functions._base import AbstractFunction
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator
from ..operators._kkt import KKT
from ..operators._subdifferential import as_operator
from ._search import Inequality, Sides, Space, compiled

ROUNDING = 64  # The error allowed in each computed value, in rounding units.
Graph = Callable[[PyTree], tuple[PyTree, PyTree]]  # From any point to an input and a value at it.


def as_action(value: Any, name: str) -> Action:
    """A function, or the action of a metric, a matrix or a lineax operator."""
    if isinstance(value, AbstractMetric):
        return value.mv
    if callable(value):
        return value
    matrix = linear.as_linear(value, name)
    return lambda x: linear.apply(matrix, x)


def is_set_valued(A: Any) -> bool:
    return isinstance(A, AbstractOperator | AbstractFunction) and not as_operator(A, "A")._single_valued


def graph_of(A: Any, within: Action | None = None) -> Graph:
    """A function stands for its subdifferential. A set-valued graph is reached through the resolvent, after Minty."""
    A = as_operator(A, "A") if isinstance(A, AbstractFunction) else A

    def resolved(z: PyTree) -> tuple[PyTree, PyTree]:
        x = A._resolve(z, tree.as_step(1.0, z), z)
        return x, tree.sub(z, x)

    def evaluated(z: PyTree) -> tuple[PyTree, PyTree]:
        x = z if within is None else within(z)
        return x, tree.as_point(as_action(A, "the checked object")(x))

    def blockwise(z: PyTree) -> tuple[PyTree, PyTree]:
        (x, u), (phi, v) = graph_of(A.primal)(z[0]), graph_of(A.dual)(z[1])
        return (x, phi), tree.add((u, v), A._skew((x, phi)))

    if not is_set_valued(A):
        return evaluated
    if within is not None:
        raise ValueError("within applies to single-valued objects only: a resolvent stays in the domain by itself")
    A._require_resolvent()
    return blockwise if isinstance(A, KKT) else resolved


def has_nan(*points: PyTree) -> Array:
    return jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(points)]).any()


def _usual_gain(graph: Graph, space: Space) -> float:
    """How much the graph amplifies near `like`: a value that comes from a cancellation has rounding of that size."""

    def flat(vector: Any) -> Array:
        return tree.ravel(graph(space.point(vector))[1])[0]

    value, gains = compiled(flat, space.centre), [0.0]
    for _ in range(24):
        x, y = space.pair(1.0)
        if np.any(x != y):
            gains.append(float(np.linalg.norm(np.asarray(value(x) - value(y), float)) / np.linalg.norm(x - y)))
    return max(gain for gain in gains if np.isfinite(gain)) or 1.0


def quadratic(graph: Graph, space: Space, coefficients: tuple[Any, Any, Any], weigh: Action | None) -> Inequality:
    """`a <d, d> + b <d, e> + c <e, e> >= 0`, for the differences `d` of the inputs and `e` of the values."""
    (a, b, c), weigh = map(float, coefficients), weigh or (lambda x: x)
    gain, unit = _usual_gain(graph, space), ROUNDING * space.eps

    def norm(x: PyTree) -> Array:
        return tree.root(tree.dot(x, weigh(x)))

    def inequality(z: PyTree, w: PyTree) -> Sides:
        (x, u), (y, v) = graph(z), graph(w)
        if b and jax.tree.map(jnp.shape, x) != jax.tree.map(jnp.shape, u):
            shapes = (jax.tree.map(jnp.shape, point) for point in (x, u))
            raise ValueError("the checked object must return a point like its input, but maps {} to {}".format(*shapes))
        d, e = tree.sub(x, y), tree.sub(u, v)
        apart, moved, reach = norm(d), norm(e), norm(z) + norm(w)
        blur_d, blur_e = unit * reach, unit * (norm(u) + norm(v) + gain * reach)

        def size(apart: Array, moved: Array) -> Array:
            return abs(a) * apart**2 + abs(b) * apart * moved + abs(c) * moved**2

        slack = a * apart**2 + (b * tree.dot(weigh(d), e) if b else 0) + c * moved**2
        rounding = size(apart + blur_d, moved + blur_e) - size(apart, moved)
        return Sides(slack, size(apart, moved), rounding, jnp.where(has_nan(u, v), jnp.nan, norm(tree.sub(z, w)) ** 2))

    return inequality
