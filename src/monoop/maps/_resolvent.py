"""Implicit steps, in any metric."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import PyTree

from .._core import inner, linear, spectrum, system, tree
from .._core.constants import (
    choose,
    concrete,
    inverse,
    largest,
    lift,
    number,
    require_positive,
    require_scalar,
    smallest,
    sqrt,
)
from .._core.direct import Direct
from .._core.sparse import is_sparse
from ..metrics._base import AbstractMetric, DiagonalMetric, Metric
from ..metrics._primal_dual import PrimalDualMetric, Step
from ..operators._base import AbstractOperator
from ..operators._kkt import KKT, Offset, as_pair
from ..operators._subdifferential import as_operator
from ._base import AbstractMap, Bounds, differ


def _inner_step(action: linear.Action, like: PyTree) -> jax.Array:
    return jnp.asarray(1 / spectrum.largest_eigenvalue(action, like), tree.dtype(like))


def _resolve(A: AbstractOperator, x: PyTree, step: Step, guess: PyTree) -> PyTree:
    """`(I + step A)^-1 x`."""
    if step.operator is None:
        return A._resolve(x, step.entries(x), guess)
    # The answer is x - step u, where u is a zero of A^-1 + step - x: forward-backward needs no inverse of `step`.
    short, mirror = _inner_step(step.mv, x), A.inverse()

    def advance(u: PyTree) -> PyTree:
        return mirror._resolve(tree.axpy(short, tree.sub(x, step.mv(u)), u), short, u)

    u = inner.fixed_point(advance, tree.zeros(x), tree.scale(short, x), "a resolvent")
    answer = tree.sub(x, step.mv(u))
    return A._resolve(tree.axpy(1 / short, u, answer), 1 / short, answer)


class DiagonalResolvent(AbstractMap):
    """`(I + step M^-1 A)^-1` for a diagonal `M`."""

    operator: AbstractOperator
    step: PyTree  # Divided by the metric's weights.
    diagonal: DiagonalMetric | None
    direct: Direct | None

    def __init__(self, operator: AbstractOperator, step: PyTree, diagonal: DiagonalMetric | None) -> None:
        self.operator, self.diagonal = operator, diagonal
        step = tree.as_parameter(step)
        self.step = step if diagonal is None else jax.tree.map(lambda weight: step / weight, diagonal.weights)
        self.direct = operator._direct(self.step)

    def __call__(self, z: PyTree) -> PyTree:
        z = tree.as_point(z)
        return self.operator._resolve(z, tree.as_step(self.step, z), z) if self.direct is None else self.direct(z)

    @property
    def metric(self) -> AbstractMetric | None:
        if self.diagonal is not None or tree.is_scalar(self.step):
            return self.diagonal
        return DiagonalMetric(tree.reciprocal(self.step))

    def _bounds(self) -> Bounds:
        strong, lipschitz, cocoercive, symmetric = self.operator._moduli().sharpened()
        low = smallest(self.step) * strong

        def reflected(high: Any) -> Any:
            if symmetric:
                return largest(abs(1 - low) / (1 + low), abs(1 - high) / (1 + high))
            # Giselsson's: |A d|² is bounded by the Lipschitz constant, and by <A d, d> over the cocoercivity.
            steepest = largest(self.step) * inverse(0.0 if cocoercive is None else cocoercive)
            square = smallest(high * high, choose(low > 0, low * steepest, 0.0))
            return sqrt(1 - 4 * low / (1 + 2 * low + square))

        return Bounds(0.5, inverse(1 + low), lift(lambda bound: reflected(largest(self.step) * bound), lipschitz))


class _AbstractMetricResolvent(AbstractMap):
    def _bounds(self) -> Bounds:
        return Bounds(0.5)


class GeneralResolvent(_AbstractMetricResolvent):
    """`(I + step M^-1 A)^-1`, by a sparse factor or else by forward-backward steps on `M (p - z) + step A p`."""

    operator: AbstractOperator
    step: PyTree = eqx.field(converter=tree.as_parameter)
    general: AbstractMetric

    def __call__(self, z: PyTree) -> PyTree:
        z = tree.as_point(z)
        weight = (system.Term(self.general.matrix),) if isinstance(self.general, Metric) else None
        if system.is_sparse(terms := system.joined(weight, system.scaled(self.step, self.operator._jacobian(z)))):
            b = tree.sub(self.general.mv(z), tree.scale(self.step, self.operator._apply(tree.zeros(z))))
            return system.solve(terms, b, symmetric=self.operator._moduli().symmetric)
        short = _inner_step(self.general.mv, z)
        step = tree.scale(self.step, short)

        def advance(p: PyTree) -> PyTree:
            return self.operator._resolve(tree.axpy(short, self.general.mv(tree.sub(z, p)), p), step, p)

        return inner.fixed_point(advance, z, z, "a resolvent")

    @property
    def metric(self) -> AbstractMetric | None:
        return self.general


class PrimalDualResolvent(_AbstractMetricResolvent):
    """The resolvent of a KKT operator in a primal-dual metric. With `step=None`, meaning 1, it is PDHG."""

    operator: KKT
    step: PyTree = eqx.field(converter=tree.as_parameter)
    block: PrimalDualMetric
    direct: Direct | None

    def _ascend(self, x: PyTree, phi: PyTree) -> tuple[PyTree, PyTree]:
        """The new multiplier, and the one that is as far ahead again."""
        A, dual = self.operator, self.block._dual
        image = linear.apply(A.K, x)
        if isinstance(A.dual, Offset):
            change = dual.mv(tree.sub(image, A.dual._apply(phi)))
            return tree.add(phi, change), tree.axpy(2.0, change, phi)
        new = _resolve(A.dual, tree.add(phi, dual.mv(image)), dual, phi)
        return new, tree.sub(tree.scale(2.0, new), phi)

    def _moved(self, x: PyTree, force: PyTree) -> PyTree:
        return tree.sub(x, self.block._primal.mv(force))

    def _descend(self, x: PyTree, force: PyTree) -> PyTree:
        trial = self._moved(x, force)
        return (
            _resolve(self.operator.primal, trial, self.block._primal, x) if self.direct is None else self.direct(trial)
        )

    def _pdhg(self, z: PyTree) -> PyTree:
        new, ahead = self._ascend(*as_pair(z))
        return self._descend(z[0], linear.apply_transpose(self.operator.K, ahead)), new

    def __call__(self, z: PyTree) -> PyTree:
        z = tree.as_point(z)
        if self.step is None:
            return self._pdhg(z)
        # The resolvent identity J_s(z) = J_1(y), y = z / s + (1 - 1 / s) J_1(y), relaxed so that it contracts
        # by |1 - s| / (1 + s) in any metric.
        blend = (self.step - 1) / (self.step + 1)

        def advance(y: PyTree) -> PyTree:
            return tree.axpy(blend, tree.sub(tree.sub(tree.scale(2.0, self._pdhg(y)), y), z), z)

        return self._pdhg(inner.fixed_point(advance, z, z, "a resolvent"))

    @property
    def metric(self) -> AbstractMetric | None:
        return self.block

    def multiplier(self, z: PyTree) -> PyTree:
        return z[1]


def resolvent(A: Any, step: PyTree = 1.0, metric: Any = None) -> AbstractMap:
    """The map `(I + step M^-1 A)^-1`, which is firmly nonexpansive in `M` and whose fixed points are the zeros of `A`.

    A function stands for its subdifferential. Without a metric, `step` may hold one step per entry.
    Closed forms are used where they exist, and otherwise an inner solve with an implicit derivative.

    >>> import jax.numpy as jnp, monoop as mo
    >>> K = jnp.array([[1.0, 2.0]])  # Minimise |x|_1 subject to x_0 + 2 x_1 = 2, by PDHG.
    >>> T = mo.resolvent(mo.KKT(mo.functions.L1Norm(), K, 2.0), metric=mo.PrimalDualMetric(K, 0.4, 0.4))
    >>> x, phi = mo.fixed_point(T, (jnp.zeros(2), jnp.zeros(1))).value
    >>> x.round(3).tolist()
    [0.0, 1.0]
    """
    A = as_operator(A, "A")
    require_positive("step", step)
    A._require_resolvent()
    if metric is None:
        return DiagonalResolvent(A, step, None)
    require_scalar("step, beside a metric,", step)
    if eqx.is_array(metric) or is_sparse(metric) or isinstance(metric, lx.AbstractLinearOperator):
        metric = Metric(metric)
    if not isinstance(metric, AbstractMetric):
        raise TypeError(f"metric must be a monoop metric, a matrix or a lineax operator, not {type(metric).__name__}")
    if isinstance(metric, DiagonalMetric):
        return DiagonalResolvent(A, step, metric)
    if isinstance(A, KKT) and isinstance(metric, PrimalDualMetric) and not differ(A.K, metric.K):
        direct = None if metric._primal.diagonal is None else A.primal._direct(metric._primal.diagonal)
        return PrimalDualResolvent(A, None if concrete(step) and number(step) == 1 else step, metric, direct)
    return GeneralResolvent(A, step, metric)
