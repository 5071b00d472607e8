"""Whether a map is the resolvent of an operator."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._core import lengths, tree
from .._core.constants import require_positive_scalar
from .._core.linear import Action
from ..functions._base import AbstractFunction
from ..operators._base import AbstractOperator
from ..operators._kkt import KKT
from ..operators._subdifferential import Subdifferential, as_operator
from ._graph import ROUNDING, has_nan
from ._inequalities import own_metric
from ._linear import weighing
from ._report import Report, combined
from ._search import Sides, Space, search

_PROBE = 0.7  # Not 1, so that the operator's own resolvent is never merely compared with itself.


def defect(A: Any, p: PyTree, u: PyTree) -> PyTree:
    """A vector that vanishes exactly when `u` lies in `A(p)`."""
    if isinstance(A, KKT):
        rest = tree.sub(u, A._skew(p))
        return defect(A.primal, p[0], rest[0]), defect(A.dual, p[1], rest[1])
    if not isinstance(A, AbstractOperator) or A._single_valued:
        return tree.sub(tree.as_point(A(p)), u)
    return tree.scale(1 / _PROBE, tree.sub(p, A._resolve(tree.axpy(_PROBE, u, p), tree.as_step(_PROBE, p), p)))


def _by_values(f: AbstractFunction, graph: Action, space: Space, samples: int) -> Report:
    """The subgradient inequality, which ties a prox to its function's values and not to itself."""

    def inequality(z: PyTree, w: PyTree) -> Sides:
        (p, u), (q, _) = graph(z), graph(w)
        # An infinite value here means that the prox has left the domain.
        here, there, gap = f(p), f(q), tree.sub(z, w)
        size = jnp.abs(there - here) + lengths.norm(u) * lengths.norm(tree.sub(q, p))
        reach = lengths.norm(z) + lengths.norm(w)
        rounding = ROUNDING * space.eps * (1 + jnp.abs(here) + jnp.abs(there) + reach * (reach + lengths.norm(u)))
        weight = jnp.where(jnp.isfinite(here + there), tree.dot(gap, gap), jnp.nan)
        return Sides(there - here - tree.dot(u, tree.sub(q, p)), size, rounding, weight)

    report = search("f(Jw) >= f(Jz) + <u, Jw - Jz>", inequality, space, samples)
    if report.counterexample is not None and report.worst != report.worst:
        return Report(report.claim, report.status, report.worst, report.counterexample, "f(Jz) is not finite")
    return report


def resolvent_inclusion(
    J: Any, A: Any, like: PyTree, key: Any = 0, *, step: ArrayLike = 1.0, metric: Any = None, samples: int = 500
) -> Report:
    """`u = M (z - Jz) / step` lies in `A(Jz)`, so that `J` is the resolvent of `A`. The counterexample is `z`.

    A single-valued `A`, which may be any function, is evaluated. A set-valued one is probed through its plain
    resolvent at another step, block by block for a KKT operator. For a convex function `f` the subgradient
    inequality is checked too, on its values, and then the counterexample is a pair `(z, w)`.

    >>> import jax.numpy as jnp, monoop as mo
    >>> shrink = lambda z: jnp.sign(z) * jnp.maximum(jnp.abs(z) - 0.5, 0)
    >>> mo.verify.resolvent_inclusion(shrink, mo.functions.L1Norm(), like=jnp.zeros(2), step=0.5).holds
    True
    """
    require_positive_scalar("step", step)
    claim, space = "resolvent inclusion", Space(like, key)
    A = as_operator(A, "A") if isinstance(A, AbstractFunction) else A
    weigh, objection = weighing(claim, own_metric(J, metric), space)
    if objection is not None:
        return objection

    def scaled(z: PyTree) -> PyTree:
        return tree.scale(1 / float(step), z if weigh is None else weigh(z))  # pyright: ignore

    def graph(z: PyTree) -> tuple[PyTree, PyTree]:
        p = tree.as_point(J(z))
        return p, scaled(tree.sub(z, p))

    def inequality(z: PyTree, _: PyTree) -> Sides:
        p, u = graph(z)
        size = lengths.norm(scaled(z)) + lengths.norm(u) + lengths.norm(p)
        # `A` may amplify the rounding of `p`, which shows in how a small change of `p` moves the defect.
        nudge, error = space.eps**0.5 * (space.unit + lengths.norm(p) + lengths.norm(z)), defect(A, p, u)
        gain = lengths.norm(tree.sub(defect(A, tree.axpy(nudge, tree.noise(p), p), u), error))
        return Sides(-lengths.norm(error), size, ROUNDING * space.eps**0.5 * gain, jnp.where(has_nan(p), jnp.nan, size))

    parts = [search("u in A(Jz)", inequality, space, samples, anchor=tree.zeros(space.like), show=lambda z, _: z)]
    if isinstance(A, Subdifferential) and _has_values(A.function, space.like):
        parts.append(_by_values(A.function, graph, space, samples))
    return combined(claim, parts)


def _has_values(f: AbstractFunction, x: PyTree) -> bool:
    try:
        f(x)
    except NotImplementedError:
        return False
    return True
