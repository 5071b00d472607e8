"""PDHG that equilibrates its problem, balances its two steps as it goes, and restarts.

The balance and the restarts follow Applegate and others' PDLP.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import PyTree, Scalar

from .._core import failure, lengths, linear, spectrum, system, tree
from .._core.accelerator import AbstractAccelerator
from .._core.averaging import Averaging
from .._core.derivative import reusing, untaped
from .._core.linear import Linear
from .._core.state import Carried, parts_of
from .._core.stopping import Verdict, blur
from ..maps._base import AbstractMap
from ..maps._resolvent import PrimalDualResolvent
from ..metrics._base import AbstractMetric, DiagonalMetric
from ..metrics._primal_dual import PrimalDualMetric
from ..operators._base import AbstractOperator
from ..operators._kkt import KKT
from ..operators._own import Resolved
from ._equilibrate import equilibrate, tied
from ._problem import Parts, Problem, parts_of_problem
from ._steps import ROOM, Beside, rebalanced
from ._verdict import AbstractJudged, AbstractKnowing, Course, judge

_RELAXATION = 1.9  # Nearly the reflection, which would not converge by itself.
_MOST_CHANGE = 30.0  # Of the balance at one rebuild, as when one part has not moved.
_LOPSIDED = 1e4  # See `rebalanced`. With less, programmes that are barely feasible stall.
# The most that a step times the curvature may be, as a power of the rounding unit. With more, rounding bends a ray.
_STIFFEST = -0.6
_SHORTEST_EPOCH = 8  # Steps at one balance, before they say anything of it.


class _Tuning(NamedTuple):
    course: Course
    balance: Scalar  # It multiplies the dual step, and divides the primal one.


def _weighted(mirror: AbstractOperator, weight: Scalar, *arguments: PyTree) -> PyTree:
    """The resolvent of the inverse of `weight * A`, from that of the inverse of `A`."""
    return tree.scale(weight, mirror._resolve(*tree.scale(1 / weight, arguments)))


class _Step(AbstractJudged):
    tuning: _Tuning
    verdict: Verdict
    plain: PrimalDualResolvent
    steps: tuple[PyTree, PyTree]

    def __call__(self, z: PyTree) -> PyTree:
        *pair, carried = parts_of(z, "x", "phi", "carried")
        move, course = tree.sub(self.plain(pair := tuple(pair)), pair), self.tuning.course
        tuning = self.tuning._replace(course=course._replace(steps=carried.value.course.steps + 1))
        return *tree.axpy(_RELAXATION, move, pair), Carried(tuning)

    @property
    def metric(self) -> AbstractMetric | None:
        """The diagonal of PDHG's own, which would triple the cost of a step."""
        return Beside(DiagonalMetric(tree.reciprocal(self.steps)))


class _Builder(eqx.Module):
    operator: KKT
    problem: Problem
    steps: tuple[PyTree, PyTree]  # At a balance of 1.
    first: Scalar
    stiffness: Scalar  # That primal step times the curvature of `f`.

    def start(self, x: PyTree) -> PyTree:
        pair = x, tree.zeros(jax.eval_shape(lambda: linear.apply(self.operator.K, x)))
        return *pair, Carried(_Tuning(Course.start(*pair, _SHORTEST_EPOCH), tree.as_step(self.first, x)))

    def _retuned(self, pair: PyTree, tuning: _Tuning) -> _Tuning:
        """Towards the balance at which both parts have come equally far."""
        units, course = jax.tree.map(jax.lax.rsqrt, self.steps), tuning.course
        primal, dual = map(lengths.length, tree.scale(units, tree.sub(pair, course.anchor)))
        root, sizes = jnp.sqrt(tuning.balance), tuple(map(lengths.length, tree.scale(units, pair)))
        rounding = blur(tree.epsilon(pair)) * (sizes[0] * root + sizes[1] / root)
        change = jnp.sqrt(tree.quotient(dual / root + rounding, primal * root + rounding, 1.0))
        change = rebalanced(change, _MOST_CHANGE, sizes[0] * root, sizes[1] / root, _LOPSIDED).astype(root.dtype)
        least = tree.epsilon(pair) ** -_STIFFEST * tree.as_step(self.stiffness, root)
        return _Tuning(
            course._replace(anchor=pair, due=course.steps + jnp.maximum(_SHORTEST_EPOCH, course.steps // 3)),
            jnp.maximum(tuning.balance * change, least),
        )

    def tuned(self, z: PyTree) -> tuple[PrimalDualResolvent, tuple, _Tuning]:
        x, phi, carried = jax.lax.stop_gradient(parts_of(z, "x", "phi", "carried"))
        tuning, A = carried.value, self.operator
        tuning = tree.where(tuning.course.steps >= tuning.course.due, self._retuned((x, phi), tuning), tuning)
        steps = tree.scale(1 / tuning.balance, self.steps[0]), tree.scale(tuning.balance, self.steps[1])
        weight = tuning.course.weight
        dual = Resolved(jax.tree_util.Partial(_weighted, A.dual, weight))
        A = eqx.tree_at(lambda A: (A.primal, A.dual), A, (weight * A.primal, dual))
        metric = PrimalDualMetric(A.K, *steps, check=False)
        return PrimalDualResolvent(A, None, metric, A.primal._direct(steps[0])), steps, tuning

    def _verdict(self, z: PyTree, answer: PyTree, steps: tuple) -> Verdict:
        own = (tree.reciprocal(steps[1]), steps[0])[: len(self.problem.parts.terms)]
        own = jax.tree.map(lambda step: step.astype(tree.dtype(z[0])), own)
        return judge(self.problem, z, answer, own, self.start, rough=True)[0]

    def __call__(self, z: PyTree, residual: Scalar) -> _Step:
        plain, steps, tuning = self.tuned(z := parts_of(z, "x", "phi", "carried"))
        verdict = untaped(lambda z: reusing(_Builder._verdict, self, z, plain(z[:2]), steps), z)
        return _Step(tuning, verdict, plain, steps)


class _AutoPDHG(AbstractKnowing):
    def _as_state(self, z: PyTree) -> PyTree:
        return parts_of(z, "x", "phi", "carried")

    def _pair(self, z: PyTree) -> tuple:
        return z[:2]

    def _unrelaxed(self, z: PyTree) -> PyTree:
        """Unlike the state, it lies in the domains."""
        return self.build.tuned(z)[0](z[:2])  # pyright: ignore

    def solution(self, z: PyTree) -> PyTree:
        return self._unrelaxed(z)[0]

    def multiplier(self, z: PyTree) -> PyTree:
        return self._unrelaxed(z)[1]

    @property
    def _accelerator(self) -> AbstractAccelerator | None:
        return Averaging()


@eqx.filter_jit
def _builder(A: KKT, parts: Parts) -> _Builder:
    problem = Problem(parts, A.primal)

    def measure() -> PyTree:
        columns, rows, _ = equilibrate(problem.sizes.K, (), tree.zeros(problem.sizes.slope), A.primal, parts.g)

        def scaled(x: PyTree) -> PyTree:
            return tree.scale(rows, linear.apply(A.K, tree.scale(columns, x)))

        norm = jnp.asarray(spectrum.estimated_norm(lx.FunctionLinearOperator(scaled, linear.domain(A.K))))
        share, units = ROOM**0.5 / jnp.where(norm > 0, norm, 1), (tied(A.primal, columns), tied(parts.g, rows))
        roots, zero = (
            jax.tree.map(lambda unit: unit * jnp.sqrt(share).astype(unit.dtype), units),
            tree.zeros(parts.space),
        )
        steps, (image, *_) = jax.tree.map(jnp.square, roots), parts.blocks(zero)
        # As in PDLP, the first balance sets the slope at zero against how far zero is from the domain of `g`.
        short = tree.scale(tree.epsilon(zero), tree.reciprocal(steps[1]))
        with failure.raising(False):
            reach = lengths.length(tree.scale(roots[1], parts.g._resolve(image, short, image)))
        balance = tree.quotient(lengths.length(tree.scale(roots[0], problem.sizes.slope)), reach)
        balance = jnp.where(balance > 0, balance, 1 / problem.units.cost if parts.quadratic is None else 1)
        bent = tree.scale(roots[0], system.apply(parts.hessian(zero), tree.scale(roots[0], noise := tree.noise(zero))))
        return steps, balance, lengths.length(bent) / lengths.length(noise)

    return _Builder(A, problem, *untaped(measure))


def auto_pdhg(f: AbstractOperator, g: AbstractOperator, K: Linear) -> AbstractMap:
    (A := KKT(f, K, g))._require_resolvent()
    return _AutoPDHG(_builder(A, parts_of_problem(f, g, K)))
