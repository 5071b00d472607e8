"""Methods that need resolvents, and at most one cocoercive term."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._core import inner, lengths, linear, spectrum, system, tree
from .._core.constants import (
    Constant,
    best,
    choose,
    concrete,
    inverse,
    inverse_or_one,
    number,
    refuse_as_unsafe,
    smallest,
    sqrt,
)
from .._core.linear import Linear
from .._core.state import parts_of
from ..maps._base import AbstractMap, Bounds, Splitting, reflect, relax
from ..maps._forward import forward
from ..maps._resolvent import resolvent
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator
from ._auto_admm import auto_admm
from ._rates import douglas_rachford_rate
from ._steps import Leading, forward_backward_averagedness, given, is_auto, optional, share_of


def proximal_point(A: Any, step: PyTree = 1.0, metric: Any = None) -> AbstractMap:
    """Find a zero of `A` by its resolvent. Every step is safe."""
    return resolvent(A, step, metric)


def _balanced(*operators: AbstractOperator) -> ArrayLike:
    """`1 / sqrt(mu L)` for an operator of which both are known, which gives the best rate; else 1."""
    for operator in operators:
        if operator._single_valued:
            strong, lipschitz, _, _ = operator._moduli().sharpened()
            if lipschitz is not None and not (concrete(strong) and strong == 0):
                return jax.lax.stop_gradient(choose(strong > 0, inverse(sqrt(strong) * sqrt(lipschitz)), 1.0))
    return 1.0


class _DouglasRachford(Splitting):
    def _bounds(self) -> Bounds:
        own, wrapped = super()._bounds(), cast(Any, self.map).map
        first, second = wrapped.inner.map, wrapped.outer.map
        rate = douglas_rachford_rate(second.operator._moduli(), first.operator._moduli(), first.step)
        return own._replace(lipschitz=best(smallest, own.lipschitz, rate))


def _reflections(A: Any, B: Any, step: PyTree, weight: float) -> AbstractMap:
    A, B = optional(A, "A"), optional(B, "B")
    step = _balanced(B, A) if step is None else step
    first, second = resolvent(B, step), resolvent(A, step)
    kind: Any = _DouglasRachford if weight == 0.5 else Splitting
    return kind(relax(reflect(second) @ reflect(first), weight), first)


def douglas_rachford(A: Any, B: Any, step: PyTree = None) -> AbstractMap:
    """Find a zero of `A + B`: the average of the identity and two reflections. Every step is safe.

    The solution is the resolvent of `B` at the fixed point, so it meets a constraint in `B` exactly.

    >>> import jax.numpy as jnp, monoop as mo, monoop.functions as F
    >>> T = mo.douglas_rachford(F.L1Norm(), F.Hyperplane(jnp.array([1.0, 2.0]), 2.0))
    >>> abs(T.solution(mo.fixed_point(T, jnp.zeros(2)).value)).round(3).tolist()
    [0.0, 1.0]
    """
    return _reflections(A, B, step, 0.5)


def peaceman_rachford(A: Any, B: Any, step: PyTree = None, *, check: bool = True) -> AbstractMap:
    """Find a zero of `A + B` by two reflections. One of the operators must be strongly monotone."""
    A, B = optional(A, "A"), optional(B, "B")
    if check and concrete(A, B) and not A.strong_monotonicity + B.strong_monotonicity > 0:
        refuse_as_unsafe(
            "unsafe method: Peaceman-Rachford needs strong_monotonicity > 0 for A or B, but both are 0 as far as is "
            "known, so it may circle for ever. Use douglas_rachford, or pass check=False to run it anyway."
        )
    return _reflections(A, B, step, 1.0)


class _DavisYin(AbstractMap):
    last: AbstractMap
    first: AbstractMap
    explicit: Any

    def __call__(self, z: PyTree) -> PyTree:
        x = self.first(z := tree.as_point(z))
        gap = tree.sub(z, x)
        return tree.add(gap, self.last(tree.sub(self.explicit(x), gap)))

    def solution(self, z: PyTree) -> PyTree:
        return self.first(z)

    def _bounds(self) -> Bounds:
        return Bounds(forward_backward_averagedness(given(self.explicit.step), self.explicit.operator.cocoercivity))


def davis_yin(A: Any, B: Any, C: Any, step: ArrayLike | None = None, *, check: bool = True) -> AbstractMap:
    """Find a zero of `A + B + C` for a cocoercive `C`, with `step < 2 * cocoercivity`.

    The solution is the resolvent of `B` at the fixed point.
    """
    C = optional(C, "C")
    step = share_of(C.cocoercivity, 1.0, "C is not known to be cocoercive") if step is None else given(step)
    return _DavisYin(
        resolvent(optional(A, "A"), step), resolvent(optional(B, "B"), step), forward(C, step, check=check)
    )


class _ADMM(AbstractMap):
    """The state is `(w, x)`. With `y = prox_g(w)`, the scaled multiplier is `w - y`."""

    f: AbstractOperator
    split: AbstractMap
    K: Linear
    step: ArrayLike = eqx.field(converter=tree.as_parameter)
    norm: ArrayLike = eqx.field(converter=tree.as_parameter)

    def __call__(self, z: PyTree) -> PyTree:
        w, x = parts_of(z, "w", "x")
        y = self.split(w)
        aim, short = tree.sub(tree.scale(2.0, y), w), tree.as_step(inverse_or_one(number(self.norm) ** 2), x)

        def advance(x: PyTree) -> PyTree:  # Towards the minimiser of step f(x) + |K x - aim|² / 2.
            pull = linear.apply_transpose(self.K, tree.sub(aim, linear.apply(self.K, x)))
            return self.f._resolve(tree.axpy(short, pull, x), tree.scale(self.step, short), x)

        terms = system.joined(system.scaled(self.step, self.f._jacobian(x)), (system.Term(self.K, 1.0, "columns"),))
        if system.is_sparse(terms):
            b = tree.sub(linear.apply_transpose(self.K, aim), tree.scale(self.step, self.f._apply(tree.zeros(x))))
            x = system.solve(terms, b, symmetric=self.f._moduli().symmetric)
        else:
            typical = lengths.norm((w, y)) * jnp.sqrt(short / tree.size(x))
            like = jax.tree.map(lambda leaf: jnp.full_like(leaf, typical), x)
            x = inner.fixed_point(advance, x, like, "ADMM's update of x")
        return tree.add(w, tree.sub(linear.apply(self.K, x), y)), x

    def start(self, x: PyTree) -> PyTree:
        return linear.apply(self.K, x := tree.as_point(x)), x

    def solution(self, z: PyTree) -> PyTree:
        return z[1]

    def multiplier(self, z: PyTree) -> PyTree:
        return tree.scale(1 / self.step, tree.sub(z[0], self.split(z[0])))

    @property
    def metric(self) -> AbstractMetric | None:
        return Leading()

    def _bounds(self) -> Bounds:
        return Bounds(0.5)


def admm(f: Any, g: Any, K: Any = None, step: ArrayLike | str | None = None) -> AbstractMap:
    """Minimise `f(x) + g(K x)` by the alternating direction method of multipliers, with penalty `1 / step`.

    Every step is safe. Without `K` it is `douglas_rachford(f, g)`. With one, each update of `x` is a warm-started
    inner solve, which `pdhg` avoids. For a quadratic `f` and sparse matrices it is factorised instead.

    With `step="auto"` it equilibrates the problem, factorises that update, and fits a penalty to each row as it goes.
    `fixed_point` then stops on the residuals of the optimality conditions, or on a proof that there is no solution.
    """
    if is_auto(step):
        if K is None:
            raise ValueError("step='auto' needs K, which tells the size of the problem: pass the identity")
        return auto_admm(optional(f, "f"), optional(g, "g"), linear.as_linear(K, "K"))
    if K is None:
        return douglas_rachford(f, g, step)
    f, K, step = optional(f, "f"), linear.as_linear(K, "K"), 1.0 if step is None else given(step)
    f._require_resolvent()
    norm: Constant = spectrum.norm(K)
    return _ADMM(f, resolvent(optional(g, "g"), step), K, step, norm)
