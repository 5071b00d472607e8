"""What a method that knows its problem concludes at each rebuild.

A ray of endless descent makes a problem unbounded only if it is feasible, and an iterate that runs along one is soon
too far out to tell. So the method then starts again with next to no objective, and seeks a feasible point.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import lengths, tree
from .._core.state import Carried
from .._core.stopping import Certificate, Findings, Optimality, Verdict
from ..maps._base import AbstractMap
from ..maps._variable import VariableMetric
from . import _certificates
from ._optimality import Scales, examine
from ._problem import Problem

_SPENT = 16  # Steps so far, for each one of conjugate gradients on a proof.


class Course(NamedTuple):
    steps: Array
    due: Array  # The step at which to tune again.
    anchor: PyTree  # An earlier point and multiplier, from which moves are taken.
    ray: PyTree
    seeking: Array

    @staticmethod
    def start(x: PyTree, y: PyTree, epoch: int) -> "Course":
        return Course(jnp.array(0), jnp.array(epoch), (x, y), tree.zeros(x), jnp.array(False))

    @property
    def weight(self) -> Scalar:
        """That of the objective."""
        return jnp.where(self.seeking, tree.epsilon(self.ray), 1).astype(tree.dtype(self.ray))


def _shown(proved: Array, ray: PyTree) -> PyTree:
    return tree.spoil(tree.scale(tree.quotient(jnp.ones((), tree.dtype(ray)), lengths.norm(ray)), ray), ~proved)


def judge(
    problem: Problem, z: PyTree, answer: tuple, steps: tuple, start: Callable[[PyTree], PyTree], rough: bool = False
) -> tuple[Verdict, Scales]:
    """The state `z` begins with a point, and carries a tuning with its `course`. It stands for the pair `answer`.

    The moves of a `rough` method suggest only a few digits of a proof, and it may spend some steps' worth on the rest.
    """
    (x, y), course = answer, z[-1].value.course
    optimality, scales = examine(problem, x, y, steps, course.weight)
    move, budget = tree.sub(answer, course.anchor), course.steps // _SPENT if rough else None
    infeasible, multiplier = _certificates.infeasible(problem, scales, move[1], budget)
    descends, ray = _certificates.descends(
        problem, scales, tree.where(course.seeking, course.ray, move[0]), course.seeking, budget
    )
    feasible = tree.peak(optimality.primal) <= tree.epsilon(x) ** _certificates.CHANGE
    unbounded = course.seeking & descends & feasible & ~infeasible
    *fresh, carried = start(tree.zeros(x))
    tuning = carried.value._replace(course=carried.value.course._replace(ray=ray, seeking=descends))
    again = (descends != course.seeking) & ~infeasible
    # XLA's maximum may pass over NaN, which a sum does not.
    error = tree.spoil(jnp.maximum(tree.peak(optimality), 1.0 * course.seeking), jnp.isnan(tree.total(optimality)))
    findings = Findings(optimality, Certificate(_shown(unbounded, ray), _shown(infeasible, multiplier)))
    return Verdict(
        error, infeasible, unbounded, findings, again, tree.where(again, (*fresh, Carried(tuning)), z)
    ), scales


class AbstractJudged(AbstractMap):
    """The step of one epoch, with the verdict on the state at which it began."""

    tuning: eqx.AbstractVar[Any]
    verdict: eqx.AbstractVar[Verdict]

    @property
    def _lasts(self) -> ArrayLike:
        return self.tuning.course.due - self.tuning.course.steps

    @property
    def _verdict(self) -> Verdict | None:
        return self.verdict


@eqx.filter_jit
def _start(build: Any, x: PyTree) -> PyTree:
    return build.start(x)


class AbstractKnowing(VariableMetric):
    """Its `build` has the method `start`, and returns an `AbstractJudged`."""

    @property
    def _has_momentum(self) -> bool:
        return True

    def start(self, x: PyTree) -> PyTree:
        return _start(self.build, tree.as_point(x))

    @abc.abstractmethod
    def _as_state(self, z: PyTree) -> PyTree:
        """Its kinds of number are known, so that no call has to trace a whole build for them."""

    @abc.abstractmethod
    def _pair(self, z: PyTree) -> tuple:
        """Points like the solution and the multiplier."""

    def _error(self, z: PyTree) -> Scalar | None:
        return self.build(jax.lax.stop_gradient(z), jnp.zeros(()))._verdict.error

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        return self.build(jax.lax.stop_gradient(z), jnp.zeros(()))._for_derivatives(z)

    def _blank_findings(self, z: PyTree) -> Findings | None:
        x, y = tree.zeros(self._pair(z))
        return Findings(Optimality(tree.moduli(y), tree.moduli(x), jnp.zeros((), tree.dtype(x))), Certificate(x, y))
