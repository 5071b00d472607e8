"""PDHG that equilibrates its problem, balances its two steps as it goes, and restarts.

The balance and the restarts follow Applegate and others' PDLP.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import linear, tree
from .._core.accelerator import AbstractAccelerator
from .._core.averaging import Averaging
from .._core.derivative import untaped
from .._core.linear import Linear
from .._core.state import Carried, parts_of
from .._core.stopping import Certificate, Proof, blur
from ..maps._base import AbstractMap
from ..maps._resolvent import PrimalDualResolvent
from ..maps._variable import VariableMetric
from ..metrics._base import AbstractMetric, DiagonalMetric
from ..metrics._primal_dual import PrimalDualMetric
from ..operators._kkt import KKT
from ..operators._subdifferential import is_quadratic
from ._certificates import Problem, prove
from ._equilibrate import equilibrate, space_for
from ._steps import ROOM, STIFFEST, Beside, rebalanced

_RELAXATION = 1.9  # Nearly the reflection, which would not converge by itself.
_MOST_CHANGE = 30.0  # Of the balance at one rebuild, as when one part has not moved.
_LOPSIDED = 1e4  # See `rebalanced`. With less, programmes that are barely feasible stall.
_SHORTEST_EPOCH = 8  # Steps at one balance, before they say anything of it.


class _Tuning(NamedTuple):
    balance: Scalar  # It multiplies the dual step, and divides the primal one.
    anchor: PyTree  # The point at which it was set.
    steps: Array
    due: Array


class _Step(AbstractMap):
    plain: PrimalDualResolvent
    steps: tuple[PyTree, PyTree]
    tuning: _Tuning

    def __call__(self, z: PyTree) -> PyTree:
        *pair, carried = parts_of(z, "x", "phi", "carried")
        move = tree.sub(self.plain(pair := tuple(pair)), pair)
        return *tree.axpy(_RELAXATION, move, pair), Carried(self.tuning._replace(steps=carried.value.steps + 1))

    @property
    def metric(self) -> AbstractMetric | None:
        """The diagonal of PDHG's own, which would triple the cost of a step."""
        return Beside(DiagonalMetric(tree.reciprocal(self.steps)))

    @property
    def _lasts(self) -> ArrayLike:
        return self.tuning.due - self.tuning.steps

    def _prove(self, z: PyTree) -> Proof | None:
        (x, phi), A = self.plain(z[:2]), self.plain.operator
        terms = (A.primal, None) if A.primal._single_valued else (None, A.primal)
        problem = Problem(*terms, A.dual.inverse(), A.K, (self.steps[0], tree.reciprocal(self.steps[1])))
        return prove(problem, x, phi, *tree.sub((x, phi), self.tuning.anchor))


class _Builder(eqx.Module):
    operator: KKT
    steps: tuple[PyTree, PyTree]  # At a balance of 1.
    stiffness: ArrayLike  # That primal step times the curvature, if `f` is quadratic.

    def _retuned(self, pair: PyTree, tuning: _Tuning) -> _Tuning:
        """Towards the balance at which both parts have come equally far."""
        units = jax.tree.map(jax.lax.rsqrt, self.steps)
        primal, dual = map(tree.length, tree.scale(units, tree.sub(pair, tuning.anchor)))
        root, sizes = jnp.sqrt(tuning.balance), tuple(map(tree.length, tree.scale(units, pair)))
        rounding = blur(tree.epsilon(pair)) * (sizes[0] * root + sizes[1] / root)
        change = jnp.sqrt(tree.quotient(dual / root + rounding, primal * root + rounding, 1.0))
        balance = tuning.balance * rebalanced(change, _MOST_CHANGE, sizes[0] * root, sizes[1] / root, _LOPSIDED).astype(
            root.dtype
        )
        balance = jnp.maximum(balance, tree.epsilon(pair) ** -STIFFEST * tree.as_step(self.stiffness, root))
        return _Tuning(balance, pair, tuning.steps, tuning.steps + jnp.maximum(_SHORTEST_EPOCH, tuning.steps // 3))

    def __call__(self, z: PyTree, residual: Scalar) -> _Step:
        x, phi, carried = jax.lax.stop_gradient(parts_of(z, "x", "phi", "carried"))
        tuning = carried.value
        tuning = tree.where(tuning.steps >= tuning.due, self._retuned((x, phi), tuning), tuning)
        steps = tree.scale(1 / tuning.balance, self.steps[0]), tree.scale(tuning.balance, self.steps[1])
        metric = PrimalDualMetric(self.operator.K, *steps, check=False)
        return _Step(
            PrimalDualResolvent(self.operator, None, metric, self.operator.primal._direct(steps[0])), steps, tuning
        )


class _AutoPDHG(VariableMetric):
    @property
    def _has_momentum(self) -> bool:
        return True

    def start(self, x: PyTree) -> PyTree:
        x, K = tree.as_point(x), self.build.operator.K  # pyright: ignore
        pair = x, tree.zeros(jax.eval_shape(lambda: linear.apply(K, x)))
        return *pair, Carried(_Tuning(tree.as_step(1.0, x), pair, jnp.array(0), jnp.array(_SHORTEST_EPOCH)))

    def _unrelaxed(self, z: PyTree) -> PyTree:
        """Unlike the state, it lies in the domains."""
        return self.build(z, jnp.zeros(())).plain(z[:2])

    def solution(self, z: PyTree) -> PyTree:
        return self._unrelaxed(z)[0]

    def multiplier(self, z: PyTree) -> PyTree:
        return self._unrelaxed(z)[1]

    @property
    def _accelerator(self) -> AbstractAccelerator | None:
        return Averaging()

    def _blank_certificate(self, z: PyTree) -> Certificate | None:
        return Certificate(*tree.zeros(parts_of(z, "x", "phi", "carried")[:2]))


@eqx.filter_jit
def _measured(A: KKT) -> tuple[PyTree, ArrayLike]:
    def measure() -> tuple[PyTree, ArrayLike]:
        columns, rows, _ = equilibrate(A.K, A.primal, A.dual.inverse())

        def scaled(x: PyTree) -> PyTree:
            return tree.scale(rows, linear.apply(A.K, tree.scale(columns, x)))

        norm = jnp.asarray(linear.estimated_norm(lx.FunctionLinearOperator(scaled, linear.domain(A.K))))
        share = ROOM**0.5 / jnp.where(norm > 0, norm, 1)
        steps = jax.tree.map(lambda unit: unit * share.astype(unit.dtype) * unit, (columns, rows))
        noise, roots = tree.noise(space_for(A.K, A.primal)), jax.tree.map(jnp.sqrt, steps[0])
        if not is_quadratic(A.primal):
            return steps, jnp.zeros(())
        bent = tree.scale(roots, linear.linear_part(A.primal._apply, noise)(tree.scale(roots, noise)))
        return steps, tree.length(bent) / tree.length(noise)

    return untaped(measure)


def auto_pdhg(f: Any, g: Any, K: Linear) -> AbstractMap:
    (A := KKT(f, K, g))._require_resolvent()
    return _AutoPDHG(_Builder(A, *_measured(A)))
