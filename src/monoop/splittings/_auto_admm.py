"""ADMM that fits a penalty to each row as it goes.

The state is `(x, z, y)`: the point, the split copies of `K x`, and their multipliers. Its fixed points are the same for
all penalties. What is not quadratic of `f` is split off too, so that the update of `x` is always one linear system.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import krylov, linear, system, tree
from .._core.derivative import reusing, untaped
from .._core.direct import Cholesky
from .._core.linear import Linear
from .._core.state import Carried, parts_of
from .._core.stopping import Verdict
from ..maps._base import AbstractMap
from ..metrics._base import AbstractMetric, DiagonalMetric
from ..operators._base import AbstractOperator
from . import _penalties
from ._equilibrate import coupled, tied
from ._optimality import Scales
from ._problem import Parts, Problem, parts_of_problem
from ._steps import Beside
from ._verdict import AbstractJudged, AbstractKnowing, Course, judge

_RELAXATION = 1.3  # With fitted penalties a step is nearly Newton's, whose error more would leave at its excess over 1.
_FIRST_PENALTY = 0.1  # OSQP's, for a problem in its units.
_PROXIMAL = 0.5  # The weight that holds `x` to its last value, as a power of the rounding unit, in its own scale.
_SHORTEST_EPOCH, _GROWTH = 10, 20  # Steps under one set of penalties: at least so many, and this part of all so far.
_MOST_ENTRIES = 2**25  # Of the dense matrices that are formed.
_SMALL = 256  # Unknowns. Up to here a dense solve takes less time than a call to the host.
_CROWDED = 1 / 4  # With this share of a dense system's entries, LAPACK is quicker too.
_WIDEST = 8000  # See `fill.fits`. Without a factor it takes hundreds of times as many steps, so a minute is well spent.


class _Tuning(NamedTuple):
    course: Course
    common: Scalar
    penalties: tuple


def _system(parts: Parts, like: PyTree, penalties: tuple, diagonal: PyTree, weight: ArrayLike) -> system.Terms:
    """That of the update of `x`."""
    terms = system.Term(parts.K, penalties[0], "columns"), system.Term(None, diagonal)
    return *(system.scaled(weight, parts.hessian(like)) or ()), *terms


class _Step(AbstractJudged):
    tuning: _Tuning
    verdict: Verdict
    builder: "_Builder"
    own: tuple  # The penalties that suit the scales of `x` and of the blocks.
    diagonal: PyTree
    factor: Cholesky | system.Listed | None

    def _solve(self, b: PyTree) -> PyTree:
        """It only preconditions: the fixed points do not depend on it, nor on its rounding."""
        if isinstance(factor := self.factor, Cholesky):
            flat, unravel = tree.ravel(b)
            return unravel(factor.solve(flat))
        problem, fits, widest = self.builder.problem, self.builder.fits, self.builder.widest
        terms = _system(problem.parts, b, self.tuning.penalties, self.diagonal, self.tuning.course.weight)
        shrink = problem.units_for(b).columns

        def solver(action: linear.Action, b: PyTree) -> PyTree:
            def scaled(x: PyTree) -> PyTree:
                return tree.scale(shrink, action(tree.scale(shrink, x)))

            def iterated(b: PyTree) -> PyTree:
                return tree.scale(shrink, krylov.iterated(scaled, tree.scale(shrink, b), True))

            if factor is None:
                return iterated(b)
            found, solved = factor.solve(b, passing=True, widest=widest)
            return tree.spoil(found, ~solved) if fits is None else system.or_else(found, solved, iterated, b)

        return krylov.on_leaves(functools.partial(system.apply, terms), b, solver, True)

    def __call__(self, z: PyTree) -> PyTree:
        x, z, y, carried = parts_of(z, "x", "z", "y", "carried")
        parts, (course, _, penalties) = self.builder.problem.parts, self.tuning
        gap, steps = tree.sub(parts.blocks(x), z), tree.reciprocal(penalties)
        move = self._solve(tree.axpy(course.weight, parts.gradient(x), parts.pull(tree.axpy(penalties, gap, y))))
        push = tree.scale(_RELAXATION, tree.sub(gap, parts.blocks(move)))
        w = tree.add(push, tree.axpy(steps, y, z))
        steps = map(tied, parts.terms, tree.scale(course.weight, steps))
        new = tuple(A._resolve(*own) for A, *own in zip(parts.terms, w, steps, z, strict=True))

        def multiplier(y: Array, penalty: Array, push: Array, old: Array, w: Array, new: Array) -> Array:
            """Both are the same. On a bound, the first spares a small multiplier the rounding of a large `w`."""
            return jnp.where((new == old) & (new != w), y + penalty * (push + (old - new)), penalty * (w - new))

        course = course._replace(steps=carried.value.course.steps + 1, anchor=_answer((x, z, y)))
        y = jax.tree.map(multiplier, y, penalties, push, z, w, new)
        return tree.axpy(-_RELAXATION, move, x), new, y, Carried(self.tuning._replace(course=course))

    @property
    def metric(self) -> AbstractMetric | None:
        return Beside(DiagonalMetric((*self.own, tree.reciprocal(self.own[1]))))

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        tuning, *update = untaped(lambda z: self.builder.tempered(z, self.tuning, self.own), z)
        return _Step(tuning, self.verdict, self.builder, self.own, *update)


def _answer(z: PyTree) -> tuple:
    return z[0] if len(z[1]) == 1 else z[1][1], z[2][0]  # That copy lies in the domain of `f`.


class _Builder(eqx.Module):
    problem: Problem
    curvature: Array | None  # The quadratic's matrix, if the factor is dense.
    fits: Array | None  # Whether the sparse factor does, where that is in doubt.
    widest: int | None = eqx.field(static=True)  # If the factor is sparse.

    def _alike(self, common: Scalar, x: PyTree) -> tuple:
        cost = self.problem.units_for(x).cost
        return jax.tree.map(lambda row: common * (row / cost * row), self.problem.rows_for(x))

    def start(self, x: PyTree) -> PyTree:
        z, common = self.problem.parts.blocks(x), tree.as_step(_FIRST_PENALTY, x)
        course = Course.start(x, tree.zeros(z[0]), _SHORTEST_EPOCH)
        return x, z, tree.zeros(z), Carried(_Tuning(course, common, self._alike(common, x)))

    def _whole(self, z: tuple) -> tuple:
        """For each leaf of the blocks, whether its rows share a penalty."""
        iterates = self.curvature is None and self.widest is None  # Conjugate gradients could not bear their spread.
        return jax.tree.map(lambda mark: mark or iterates, tuple(map(coupled, self.problem.parts.terms, z)))

    def _where_free(self, penalties: tuple, common: Scalar, x: PyTree, z: tuple) -> tuple:
        alike = self._alike(common, x)
        penalties = penalties if self.fits is None else tree.where(self.fits, penalties, alike)
        return jax.tree.map(lambda mark, one, each: one if mark else each, self._whole(z), alike, penalties)

    def _retuned(self, state: PyTree, scales: Scales, own: tuple) -> _Tuning:
        (x, z, y, carried), parts = state, self.problem.parts
        (course, common, penalties), gaps = carried.value, tree.sub(parts.blocks(x), z)
        if any(whole := jax.tree.leaves(self._whole(z))) or self.fits is not None:
            common = _penalties.common(self.problem, scales, x, gaps, y, common)
        if not all(whole):
            penalties = _penalties.rowwise(parts.terms, z, y, gaps, penalties, own)
        course = course._replace(due=course.steps + jnp.maximum(_SHORTEST_EPOCH, course.steps // _GROWTH))
        return _Tuning(course, common, self._where_free(penalties, common, x, z))

    def _factorised(self, x: PyTree, tuning: _Tuning, diagonal: PyTree) -> Cholesky | system.Listed | None:
        parts, weight = self.problem.parts, tuning.course.weight
        if self.widest is not None:
            return system.Listed(_system(parts, x, tuning.penalties, diagonal, weight), x)
        both = jax.tree.map(lambda leaf: jnp.full_like(leaf, 1 + 1j if tree.is_complex(leaf) else 1), x)
        flat = tree.ravel(tree.scale(diagonal, both))[0]
        if self.curvature is None or len(self.curvature) != len(flat):  # The latter: complex x, on real data.
            return None
        return Cholesky(
            linear.gram(parts.K, tuning.penalties[0], x) + weight * self.curvature.astype(flat.dtype) + jnp.diag(flat)
        )

    def _update_of_x(self, x: PyTree, tuning: _Tuning, own: tuple) -> tuple:
        diagonal = functools.reduce(tree.add, tuning.penalties[1:], tree.scale(tree.epsilon(x) ** _PROXIMAL, own[0]))
        return diagonal, self._factorised(x, tuning, diagonal)

    def tempered(self, z: PyTree, tuning: _Tuning, own: tuple) -> tuple:
        penalties = self._where_free(_penalties.tempered(tuning.penalties, own[1]), tuning.common, *z[:2])
        return (tuning := tuning._replace(penalties=penalties)), *self._update_of_x(z[0], tuning, own)

    def _tuned(self, z: PyTree) -> tuple:
        x, *_, carried = z = parts_of(z, "x", "z", "y", "carried")
        steps = tuple(map(tied, self.problem.parts.terms, tree.reciprocal((tuning := carried.value).penalties)))
        verdict, scales = judge(self.problem, z, _answer(z), steps, self.start)
        own = jax.tree.map(jnp.divide, (scales.slopes, scales.multipliers), (scales.unknowns, scales.blocks))
        tuning = tree.where(tuning.course.steps >= tuning.course.due, self._retuned(z, scales, own[1]), tuning)
        return tuning, verdict, own, *self._update_of_x(x, tuning, own)

    def __call__(self, z: PyTree, residual: Scalar) -> AbstractMap:
        tuning, verdict, *rest = untaped(functools.partial(reusing, _Builder._tuned, self), z)
        return _Step(tuning, verdict, self, *rest)


class _AutoADMM(AbstractKnowing):
    def _as_state(self, z: PyTree) -> PyTree:
        return parts_of(z, "x", "z", "y", "carried")

    def _pair(self, z: PyTree) -> tuple:
        return _answer(z)

    def solution(self, z: PyTree) -> PyTree:
        return _answer(z)[0]

    def multiplier(self, z: PyTree) -> PyTree:
        return _answer(z)[1]


@eqx.filter_jit
def _builder(parts: Parts) -> _Builder:
    zero, problem = tree.zeros(parts.space), Problem(parts, parts.rough)
    count, terms = len(tree.ravel(zero)[0]), _system(parts, zero, (1.0,), 1.0, 1.0)
    room = count * (count + tree.size(linear.codomain(parts.K))) <= _MOST_ENTRIES
    if system.is_sparse(terms):
        listed = system.Listed(terms, zero)
        if room and count > _SMALL and len(listed.values) < _CROWDED * count**2:
            return _Builder(problem, None, None, listed.size)
        if not room:
            return _Builder(problem, None, listed.fits(widest=_WIDEST) if listed.size > _WIDEST else None, _WIDEST)
    if not room:
        return _Builder(problem, None, None, None)
    curvature = untaped(lambda: linear.matrix_of(functools.partial(system.apply, parts.hessian(zero)), zero))
    return _Builder(problem, curvature, None, None)


def auto_admm(f: AbstractOperator, g: AbstractOperator, K: Linear) -> AbstractMap:
    return _AutoADMM(_builder(parts_of_problem(f, g, K)))
