"""Checks of linear maps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core import failure, lengths, tree
from ..metrics._base import AbstractMetric, DiagonalMetric
from ._graph import ROUNDING, as_action, has_nan
from ._report import Report, combined, inapplicable, judged
from ._search import Sides, Space, compiled, search

_DENSE_SIZE = 1500


def adjoint_pair(forward: Any, adjoint: Any, like: PyTree, key: Any = 0, *, samples: int = 300) -> Report:
    """`<forward(x), y> = <x, adjoint(y)>`, for functions, matrices or lineax operators. The counterexample is `(x, y)`.

    >>> import jax.numpy as jnp, monoop as mo
    >>> mo.verify.adjoint_pair(jnp.cumsum, lambda y: jnp.cumsum(y[::-1])[::-1], like=jnp.zeros(4)).status
    'not refuted'
    """
    forward, adjoint, like = as_action(forward, "forward"), as_action(adjoint, "adjoint"), tree.as_point(like)
    space = Space((like, tree.zeros(tree.as_point(forward(like)))), key)
    shapes = [jax.tree.map(jnp.shape, point) for point in (adjoint(space.like[1]), like)]
    if shapes[0] != shapes[1]:
        raise ValueError("adjoint must return a point of shape {1}, but returns {0}".format(*shapes))

    def inequality(pair: PyTree, _: PyTree) -> Sides:
        (x, y), image, back = pair, tree.as_point(forward(pair[0])), tree.as_point(adjoint(pair[1]))
        size = lengths.norm(image) * lengths.norm(y) + lengths.norm(x) * lengths.norm(back)
        # Where both images nearly vanish by cancellation, their rounding is that of a typical pair.
        rounding = ROUNDING * space.eps * (size + gain * lengths.norm(x) * lengths.norm(y))
        weight = jnp.where(has_nan(image, back), jnp.nan, tree.dot(pair, pair))
        return Sides(-jnp.abs(tree.dot(image, y) - tree.dot(x, back)), size, rounding, weight)

    probe = tree.noise(like)
    gain = lengths.norm(tree.as_point(forward(probe))) / lengths.norm(probe)
    return search("adjoint pair", inequality, space, samples, anchor=tree.zeros(space.like), show=lambda pair, _: pair)


def _dense_definite(action: Any, space: Space) -> list[Report]:
    def flat(vector: Any) -> Any:
        return tree.ravel(action(space.point(vector)))[0]

    column, axes = compiled(flat, space.centre), np.eye(len(space.centre))
    matrix = np.array([column(axis) for axis in axes], float).T
    diagonal = np.diag(matrix) * np.where(np.isfinite(matrix).all(0), 1, np.nan)
    if not (diagonal > 0).all():
        return [judged("positive", -1.0, 0, space.point(axes[np.argmin(diagonal > 0)]))]
    scales, rounding = diagonal**-0.5, ROUNDING * space.eps  # With a unit diagonal, the units of `x` do not matter.
    matrix = matrix * scales * scales[:, None]
    row, other = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    skew, pair = abs(matrix[row, other] - matrix[other, row]), (space.point(axes[row]), space.point(axes[other]))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    positive = judged("positive", values[0] / values[-1], rounding, space.point(vectors[:, 0] * scales))
    return [positive] if skew <= space.eps**0.6 else [judged("symmetric", -skew, 0, pair)]


def _searched_definite(action: Any, space: Space, key: Any) -> list[Report]:
    symmetric = adjoint_pair(action, action, space.like, key)
    if not symmetric:
        return [Report("symmetric", symmetric.status, symmetric.worst, symmetric.counterexample)]

    def inequality(x: PyTree, _: PyTree) -> Sides:
        image = tree.as_point(action(x))
        size, weight = lengths.norm(x) * lengths.norm(image), jnp.where(has_nan(image), jnp.nan, tree.dot(x, x))
        # Exact singularity must count as a violation too.
        return Sides(tree.dot(x, image) - 1e-30 * weight, size, ROUNDING * space.eps * size, weight)

    return [search("positive", inequality, space, 300, anchor=tree.zeros(space.like), show=lambda x, _: x)]


def positive_definite(metric: Any, like: PyTree, key: Any = 0) -> Report:
    """`metric` is symmetric, with `<x, M x> > 0`. It may be a metric, a matrix, a lineax operator or a function.

    The counterexample is `x`, or a pair that shows asymmetry. Up to 1500 entries the check is dense, and the margin
    is the reciprocal condition number at a unit diagonal. Beyond that it is a search, which can miss a singular `M`.
    """
    space, action = Space(like, key), as_action(metric, "metric")
    dense = len(space.centre) <= _DENSE_SIZE
    with failure.raising(False):  # A solve inside a metric that is none may fail. Its NaN refutes the claim.
        parts = _dense_definite(action, space) if dense else _searched_definite(action, space, key)
    return combined("positive definite", parts)


def weighing(claim: str, metric: Any, space: Space) -> tuple[Any, Report | None]:
    """The action of `metric`, and a report instead if it is no metric."""
    if metric is None:
        return None, None
    if not isinstance(metric, DiagonalMetric) and not positive_definite(metric, space.like):
        return None, inapplicable(claim, "the metric is not symmetric and positive definite")
    return metric.mv if isinstance(metric, AbstractMetric) else as_action(metric, "metric"), None
