"""ADMM that equilibrates its problem, and fits a penalty to each row as it goes.

The state is `(x, z, y)`: the point, the split copies of `K x`, and their multipliers. Its fixed points are the same for
all penalties. What is not quadratic of `f` is split off too, so that the update of `x` is always one linear system.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import krylov, linear, tree
from .._core.derivative import untaped
from .._core.direct import Cholesky
from .._core.linear import Linear
from .._core.state import Carried, parts_of
from .._core.stopping import Certificate, Proof
from ..maps._base import AbstractMap
from ..maps._variable import VariableMetric
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator, Sum
from ..operators._subdifferential import is_quadratic
from ._certificates import Problem, prove
from ._equilibrate import Units, equilibrate, is_entrywise, space_for
from ._steps import STIFFEST, rebalanced

# These three are OSQP's, for a problem in its units.
_RELAXATION, _FIRST_PENALTY, _PROXIMAL = 1.6, 0.1, 1e-6
_MOST_CHANGE = 8.0  # Of a penalty at one rebuild. More finds the active rows sooner, and is misled more by wrong ones.
_SPREAD = -0.19  # A row's penalty stays within this power of the rounding unit of the common one: 1000 in float64.
_LOPSIDED = 1e2  # See `rebalanced`.
_SHORTEST_EPOCH = 10  # Steps under one set of penalties, before they say anything of it.
_MOST_ENTRIES = 2**25  # Of the matrices that are formed. A larger system is solved by conjugate gradients.


class _Tuning(NamedTuple):
    common: Scalar
    factors: PyTree  # For each row.
    steps: Array
    due: Array


class _Split(eqx.Module):
    """`min quadratic(x) + g(K x) + rough(x)`. The first and the last may be absent."""

    quadratic: AbstractOperator | None
    rough: AbstractOperator | None
    g: AbstractOperator
    K: Linear
    curvature: Array | None  # The quadratic's matrix, if there is room to factorise.
    units: Units

    @property
    def terms(self) -> tuple[AbstractOperator, ...]:
        return (self.g,) if self.rough is None else (self.g, self.rough)

    @property
    def rows(self) -> tuple:
        """The factors that take each block into its own units."""
        return (self.units.rows, tree.reciprocal(self.units.columns))[: len(self.terms)]

    def blocks(self, x: PyTree) -> tuple:
        return (linear.apply(self.K, x), x)[: len(self.terms)]

    def pull(self, y: tuple) -> PyTree:
        pulled = linear.apply_transpose(self.K, y[0])
        return pulled if self.rough is None else tree.add(pulled, y[1])

    def gradient(self, x: PyTree) -> PyTree:
        return tree.zeros(x) if self.quadratic is None else self.quadratic._apply(x)


def _diagonal(weights: PyTree, like: PyTree) -> Array:
    """The weights as a vector that lines up with `ravel(like)`."""
    both = jax.tree.map(lambda leaf: jnp.full_like(leaf, 1 + 1j if tree.is_complex(leaf) else 1), like)
    return tree.ravel(tree.scale(weights, both))[0]


class _Metric(AbstractMetric):
    """Within a factor of two of Douglas-Rachford's, which is blind to a `(z, y)` that is off the graph of `g`."""

    proximal: PyTree
    diagonal: PyTree
    penalties: tuple

    def mv(self, x: PyTree) -> PyTree:
        x, z, y, carried = x
        return *tree.scale((self.proximal, self.penalties, tree.reciprocal(self.penalties)), (x, z, y)), carried

    def _diagonal(self, like: PyTree) -> PyTree:
        penalties = tree.spread(self.penalties, like[1])
        return tree.spread(self.diagonal, like[0]), penalties, tree.reciprocal(penalties), super()._diagonal(like[3])


class _Step(AbstractMap):
    split: _Split
    tuning: _Tuning
    weights: _Metric
    factor: Cholesky | None

    def _solve(self, b: PyTree) -> PyTree:
        """It only preconditions: the fixed points do not depend on it, nor on its rounding."""
        if self.factor is not None:
            flat, unravel = tree.ravel(b)
            return unravel(self.factor.solve(flat))
        split, bend = self.split, linear.linear_part(self.split.gradient, b)
        shrink = jax.tree.map(jax.lax.rsqrt, self.weights.diagonal)

        def system(x: PyTree) -> PyTree:
            pulled = split.pull(tree.scale(self.weights.penalties, split.blocks(x := tree.scale(shrink, x))))
            return tree.scale(shrink, tree.add(tree.axpy(self.weights.proximal, x, bend(x)), pulled))

        return tree.scale(shrink, krylov.solve(system, tree.scale(shrink, b), symmetric=True))

    def __call__(self, z: PyTree) -> PyTree:
        (x, z, y, carried), split, penalties = parts_of(z, "x", "z", "y", "carried"), self.split, self.weights.penalties
        gap, steps = tree.sub(split.blocks(x), z), tree.reciprocal(penalties)
        move = self._solve(tree.add(split.gradient(x), split.pull(tree.axpy(penalties, gap, y))))
        w = tree.axpy(_RELAXATION, tree.sub(gap, split.blocks(move)), tree.axpy(steps, y, z))
        z = tuple(A._resolve(*own) for A, *own in zip(split.terms, w, steps, z, strict=True))
        tuning = self.tuning._replace(steps=carried.value.steps + 1)
        return tree.axpy(-_RELAXATION, move, x), z, tree.scale(penalties, tree.sub(w, z)), Carried(tuning)

    @property
    def metric(self) -> AbstractMetric | None:
        return self.weights

    @property
    def _lasts(self) -> ArrayLike:
        return self.tuning.due - self.tuning.steps

    def _prove(self, z: PyTree) -> Proof | None:
        (x, _, y, _), (new, _, later, _), split = z, self(z), self.split
        columns, rows, cost = split.units
        steps = jax.tree.map(lambda unit: unit * cost * unit, (columns, tree.reciprocal(rows)))
        problem = Problem(split.quadratic, split.rough, split.g, split.K, steps)
        return prove(problem, new, later[0], tree.sub(new, x), tree.sub(later[0], y[0]))


class _Builder(eqx.Module):
    split: _Split

    def _penalties(self, common: Scalar, factors: PyTree, rows: PyTree) -> PyTree:
        def penalty(own: ArrayLike, row: Array) -> Array:
            return common * own * (row / self.split.units.cost * row).astype(common.dtype)

        return jax.tree.map(penalty, factors, rows)

    def _retuned(self, x: PyTree, z: tuple, y: tuple, tuning: _Tuning) -> _Tuning:
        split, eps = self.split, tree.epsilon(x)

        def fitted(A: AbstractOperator, factors: PyTree, step: PyTree, z: PyTree, y: PyTree) -> PyTree:
            """Towards the term's own curvature, which the slope of its resolvent shows: infinite on an active row."""
            if split.curvature is None or not is_entrywise(A):
                return factors

            def refit(old: Array, slope: Array) -> Array:
                change = jnp.clip(1 / jnp.maximum(slope.real, eps) - 1, 1 / _MOST_CHANGE, _MOST_CHANGE)
                return jnp.clip(old * change.astype(old.dtype), eps**-_SPREAD, eps**_SPREAD)

            ones = jax.tree.map(jnp.ones_like, z)
            _, slopes = jax.jvp(lambda w: A._resolve(w, step, z), (tree.axpy(step, y, z),), (ones,))
            return jax.tree.map(refit, factors, slopes)

        image, copy = (tree.scale(split.rows, part) for part in (split.blocks(x), z))
        pulls = split.gradient(x), split.gradient(tree.zeros(x)), split.pull(y)
        *slopes, pull = (tree.scale(split.units.columns, each) for each in pulls)
        reach, price = tree.length((image, copy)), tree.length((slopes, tree.scale(tree.reciprocal(split.rows), y)))
        primal = eps + tree.quotient(tree.length(tree.sub(image, copy)), reach)
        dual = eps + tree.quotient(tree.length(tree.add(slopes[0], pull)), price)
        change = rebalanced(
            jnp.sqrt(primal / dual), _MOST_CHANGE, tuning.common * reach, split.units.cost * price, _LOPSIDED
        )
        steps = tree.reciprocal(self._penalties(tuning.common, tuning.factors, split.rows))
        return _Tuning(
            common=tuning.common * change.astype(tuning.common.dtype),
            factors=tuple(map(fitted, split.terms, tuning.factors, steps, z, y)),
            steps=tuning.steps,
            due=tuning.steps + jnp.maximum(_SHORTEST_EPOCH, tuning.steps // 3),
        )

    def _factorised(self, x: PyTree, penalties: tuple, proximal: PyTree) -> tuple[PyTree, Cholesky | None]:
        """The diagonal of the system for `x`, and its factor."""
        split, flat = self.split, _diagonal(proximal, x)
        if split.curvature is None or len(split.curvature) != len(flat):  # The latter: complex x, on real data.
            return tree.scale(1 / _PROXIMAL, proximal), None
        system = linear.gram(split.K, penalties[0], x) + split.curvature.astype(flat.dtype)
        flat = jnp.maximum(flat, tree.epsilon(x) ** -STIFFEST * jnp.diag(split.curvature).astype(flat.dtype))
        system += jnp.diag(flat + (0 if split.rough is None else _diagonal(penalties[1], x)))
        return jax.tree.map(jnp.real, tree.ravel(x)[1](jnp.diag(system))), Cholesky(system)

    def _tuned(self, z: PyTree) -> tuple[_Tuning, _Metric, Cholesky | None]:
        x, z, y, carried = parts_of(z, "x", "z", "y", "carried")
        tuning, back = carried.value, tree.reciprocal(self.split.units.columns)
        tuning = tree.where(tuning.steps >= tuning.due, self._retuned(x, z, y, tuning), tuning)
        proximal = self._penalties(tuning.common, jax.tree.map(lambda _: _PROXIMAL / _FIRST_PENALTY, back), back)
        penalties = self._penalties(tuning.common, tuning.factors, self.split.rows)
        diagonal, factor = self._factorised(x, penalties, proximal)
        return tuning, _Metric(proximal, diagonal, penalties), factor

    def __call__(self, z: PyTree, residual: Scalar) -> AbstractMap:
        return _Step(self.split, *untaped(self._tuned, z))


class _AutoADMM(VariableMetric):
    @property
    def _has_momentum(self) -> bool:
        return True

    def start(self, x: PyTree) -> PyTree:
        split: Any = self.build.split  # pyright: ignore
        z = split.blocks(x := tree.as_point(x))
        factors = jax.tree.map(lambda row: jnp.ones(row.shape, tree.dtype(x)), split.rows)
        tuning = _Tuning(tree.as_step(_FIRST_PENALTY, x), factors, jnp.array(0), jnp.array(_SHORTEST_EPOCH))
        return x, z, tree.zeros(z), Carried(tuning)

    def solution(self, z: PyTree) -> PyTree:
        return z[0] if len(z[1]) == 1 else z[1][1]  # That copy lies in the domain of `f`.

    def multiplier(self, z: PyTree) -> PyTree:
        return z[2][0]

    def _blank_certificate(self, z: PyTree) -> Certificate | None:
        x, _, y, _ = parts_of(z, "x", "z", "y", "carried")
        return Certificate(*tree.zeros((x, y[0])))


@eqx.filter_jit
def _measured(quadratic: Any, rough: Any, g: AbstractOperator, K: Linear) -> tuple[Array | None, Units]:
    """The quadratic's matrix, if there is room for it, and the units."""

    def measure() -> tuple[Array | None, Units]:
        zero = tree.zeros(space_for(K, quadratic, rough, g))
        gradient = tree.zeros if quadratic is None else quadratic._apply
        slope, count = gradient(zero), len(tree.ravel(zero)[0])
        fits = count * (count + tree.size(linear.codomain(K))) <= _MOST_ENTRIES
        curvature = linear.matrix_of(linear.linear_part(gradient, zero), zero) if fits else None
        return curvature, equilibrate(K, rough, g, None if tree.is_complex(zero) else curvature, slope)

    return untaped(measure)


def auto_admm(f: AbstractOperator, g: AbstractOperator, K: Linear) -> AbstractMap:
    terms = f._terms() if isinstance(f, Sum) else [f]
    parts = ([A for A in terms if is_quadratic(A) == wanted] for wanted in (True, False))
    quadratic, rough = (sum(part[1:], part[0]) if part else None for part in parts)
    for A in (g, rough):
        if A is not None:
            A._require_resolvent()
    return _AutoADMM(_Builder(_Split(quadratic, rough, g, K, *_measured(quadratic, rough, g, K))))
