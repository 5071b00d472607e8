"""Monotonicity, Lipschitz continuity, averagedness and their kin."""

from typing import Any

from jaxtyping import ArrayLike, PyTree

from .._core.constants import require, require_nonnegative, require_scalar
from ..maps._base import AbstractMap
from ._graph import graph_of, is_set_valued, quadratic
from ._linear import weighing
from ._report import Report
from ._search import SAMPLES, Space, search, traceable


def own_metric(T: Any, metric: Any) -> Any:
    return T.metric if metric is None and isinstance(T, AbstractMap) else metric


def _check(
    claim: str, coefficients: tuple, A: Any, like: PyTree, key: Any, metric: Any, within: Any, samples: int
) -> Report:
    space = Space(like, key)
    graph = graph_of(traceable(A, space.like), within)
    weigh, objection = weighing(claim, own_metric(A, metric), space)
    if objection is not None:
        return objection

    def show(*points: PyTree) -> tuple:
        return tuple(graph(z) if is_set_valued(A) else graph(z)[0] for z in points)

    return search(claim, quadratic(graph, space, coefficients, weigh), space, samples, show=show)


def _constant(name: str, value: Any) -> float:
    require_scalar(name, value)
    require_nonnegative(name, value)
    return float(value)


def monotone(
    A: Any,
    like: PyTree,
    key: Any = 0,
    *,
    modulus: ArrayLike = 0.0,
    metric: Any = None,
    within: Any = None,
    samples: int = SAMPLES,
) -> Report:
    """`<Ax - Ay, x - y> >= modulus |x - y|²`.

    The counterexample is `(x, y)`. For a set-valued operator it is `((x, u), (y, v))`, two points of the graph.

    Args:
        A: An operator, a map, a matrix or any function of a point. A convex function stands for its subdifferential.
        like: A point of the right form. The search centres on it and on zero, and takes its size as the unit.
        key: A JAX random key, or a whole number.
        modulus: The claimed modulus of strong monotonicity.
        metric: The metric of the inner product: by default a map's own, or else the Euclidean one.
        within: A function that maps any point into the domain of `A`, such as a projection.
        samples: How many random pairs precede the ascent.

    >>> import jax.numpy as jnp, monoop as mo
    >>> mo.verify.monotone(jnp.tanh, like=jnp.zeros(3)).status
    'not refuted'
    """
    modulus = _constant("modulus", modulus)
    claim = f"{modulus:g}-strongly monotone" if modulus else "monotone"
    return _check(claim, (-modulus, 1, 0), A, like, key, metric, within, samples)


def cocoercive(
    A: Any,
    constant: ArrayLike,
    like: PyTree,
    key: Any = 0,
    *,
    metric: Any = None,
    within: Any = None,
    samples: int = SAMPLES,
) -> Report:
    """`<Ax - Ay, x - y> >= constant |Ax - Ay|²`. The rest is as in `monotone`."""
    constant = _constant("constant", constant)
    return _check(f"{constant:g}-cocoercive", (0, 1, -constant), A, like, key, metric, within, samples)


def lipschitz(
    T: Any,
    constant: ArrayLike,
    like: PyTree,
    key: Any = 0,
    *,
    metric: Any = None,
    within: Any = None,
    samples: int = SAMPLES,
) -> Report:
    """`|Tx - Ty| <= constant |x - y|`. The rest is as in `monotone`."""
    constant = _constant("constant", constant)
    return _check(f"{constant:g}-Lipschitz", (constant**2, 0, -1), T, like, key, metric, within, samples)


def nonexpansive(
    T: Any, like: PyTree, key: Any = 0, *, metric: Any = None, within: Any = None, samples: int = SAMPLES
) -> Report:
    """`|Tx - Ty| <= |x - y|`. The rest is as in `monotone`."""
    return _check("nonexpansive", (1, 0, -1), T, like, key, metric, within, samples)


def averaged(
    T: Any,
    constant: ArrayLike,
    like: PyTree,
    key: Any = 0,
    *,
    metric: Any = None,
    within: Any = None,
    samples: int = SAMPLES,
) -> Report:
    """`I + (T - I) / constant` is nonexpansive. The rest is as in `monotone`."""
    a = _constant("constant", constant)
    require("constant", a, lambda value: value <= 1 + 1e-12, "at most 1")
    return _check(f"{a:g}-averaged", (2 * a - 1, 2 - 2 * a, -1), T, like, key, metric, within, samples)


def firmly_nonexpansive(
    T: Any, like: PyTree, key: Any = 0, *, metric: Any = None, within: Any = None, samples: int = SAMPLES
) -> Report:
    """`|Tx - Ty|² <= <Tx - Ty, x - y>`. The rest is as in `monotone`.

    >>> import jax.numpy as jnp, monoop as mo
    >>> report = mo.verify.firmly_nonexpansive(jnp.abs, like=jnp.zeros(3))
    >>> report.holds, round(report.worst, 2)
    (False, -1.0)
    """
    return _check("firmly nonexpansive", (0, 1, -1), T, like, key, metric, within, samples)
