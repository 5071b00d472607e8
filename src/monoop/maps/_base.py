"""What a map is, and its composition, relaxation and reflection."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree, Scalar

from .._core import spectrum, state, tree
from .._core.accelerator import AbstractAccelerator
from .._core.constants import (
    Constant,
    best,
    choose,
    concrete,
    largest,
    lift,
    number,
    require,
    require_below,
    require_positive_scalar,
    require_size,
    smallest,
)
from .._core.stopping import Findings, Verdict
from ..metrics._base import AbstractMetric


class Bounds(NamedTuple):
    """What is known of a map in its metric: it is `(1 - averaged) I + averaged N` for a nonexpansive `N`."""

    averaged: Constant = None  # Values above 1 are kept, since a relaxation can bring them back.
    lipschitz: Constant = None
    reflected: Constant = None  # A Lipschitz constant of 2 T - I, where one below 1 may be known.

    def sharpened(self) -> "Bounds":
        averaged, lipschitz, reflected = self
        from_lipschitz = lift(lambda q: choose(q <= 1, (1 + q) / 2, float("inf")), lipschitz)
        return Bounds(
            best(smallest, averaged, from_lipschitz),
            best(smallest, lipschitz, lift(lambda a: largest(1.0, 2 * a - 1), averaged)),
            reflected,
        )


class AbstractMap(eqx.Module):
    """A map from a state to the next. `S @ T` applies `T` and then `S`."""

    @abc.abstractmethod
    def __call__(self, z: PyTree) -> PyTree:
        """One step."""

    def start(self, x: PyTree) -> PyTree:
        """The state from which to iterate, given a guess `x` of the solution."""
        return state.as_state(self, x)

    def solution(self, z: PyTree) -> PyTree:
        """The solution that a fixed point `z` stands for."""
        return z

    def multiplier(self, z: PyTree) -> PyTree:
        """For `f(x) + g(K x)`, the `y` in the subdifferential of `g` for which `-K^T y` is in that of `f`."""
        raise NotImplementedError("this map has no multiplier: use admm with a K, pdhg, condat_vu or pd3o")

    @property
    def _lasts(self) -> ArrayLike | None:
        """As built by a `VariableMetric`: after how many steps to build anew, if it has a schedule of its own."""
        return None

    @property
    def _verdict(self) -> Verdict | None:
        """As built by a `VariableMetric` that knows its problem: that on the state for which it was built."""
        return None

    def _as_state(self, z: PyTree) -> PyTree:
        return state.as_state(self, z)

    def _blank_findings(self, z: PyTree) -> Findings | None:
        """The form of those in its verdicts."""
        return None

    def _error(self, z: PyTree) -> Scalar | None:
        """How far `z` is from optimal, if it knows. No short move then passes for convergence without that."""
        return None

    def _bounds(self) -> Bounds:
        return Bounds()

    def _known(self) -> Bounds:
        """All that is known, including what a subclass declares by overriding the two public constants."""
        averaged, lipschitz, reflected = self._bounds()

        def declared(name: str, own: Constant) -> Constant:
            overridden = getattr(type(self), name, None) is not getattr(AbstractMap, name)
            return lift(number, getattr(self, name)) if overridden else own

        return Bounds(declared("averagedness", averaged), declared("lipschitz", lipschitz), reflected).sharpened()

    @property
    def _has_momentum(self) -> bool:
        """Whether it extrapolates or adapts by itself, so that an accelerator would lead it astray."""
        return self.equation is not None

    @property
    def _accelerator(self) -> AbstractAccelerator | None:
        """The one that is part of the method."""
        return None

    @property
    def equation(self) -> "AbstractMap | None":
        """A steady map with the same fixed points, by which residuals and implicit derivatives are taken.

        A method needs one if a short move of its own shows nothing, as when it is random or its steps shrink.
        """
        return None

    def _for_derivatives(self, z: PyTree) -> "AbstractMap":
        """The map whose equation is differentiated at the fixed point `z`."""
        return self if self.equation is None else self.equation

    @property
    def metric(self) -> AbstractMetric | None:
        """The metric in which the constants hold and residuals are measured. `None` is the Euclidean one."""
        return None

    @property
    def averagedness(self) -> Constant:
        """An `a <= 1` for which `I + (T - I) / a` is nonexpansive, or `None`. Below 1, the iteration converges."""
        averaged = self._bounds().sharpened().averaged
        return None if averaged is None or (concrete(averaged) and averaged > 1 + 1e-12) else averaged

    @property
    def lipschitz(self) -> Constant:
        """A Lipschitz constant, or `None`. Below 1 it is a contraction factor."""
        lipschitz = self._bounds().sharpened().lipschitz
        return None if lipschitz is None or (concrete(lipschitz) and lipschitz == float("inf")) else lipschitz

    def __matmul__(self, other: Callable[..., Any]) -> "AbstractMap":
        return Composition(self, as_map(other))

    def __rmatmul__(self, other: Callable[..., Any]) -> "AbstractMap":
        return Composition(as_map(other), self)


class Plain(AbstractMap):
    """A function of which nothing is known."""

    function: Callable[..., Any]

    def __call__(self, z: PyTree) -> PyTree:
        return self.function(z)


def as_map(T: object) -> AbstractMap:
    if not callable(T):
        raise TypeError(f"expected a map or a function of the state, not {type(T).__name__}")
    return T if isinstance(T, AbstractMap) else Plain(T)


def differ(first: PyTree, second: PyTree) -> bool | None:
    """Whether two pytrees differ, or `None` if tracing hides the answer."""
    (left, shape), (right, other_shape) = jax.tree.flatten(first), jax.tree.flatten(second)
    if shape != other_shape:
        return True
    pairs = [(a, b) for a, b in zip(left, right, strict=True) if a is not b]
    if any(not np.array_equal(a, b) for a, b in pairs if concrete(a, b)):
        return True
    return False if concrete(pairs) else None


class Composition(AbstractMap):
    """`outer` after `inner`."""

    outer: AbstractMap
    inner: AbstractMap

    def __call__(self, z: PyTree) -> PyTree:
        return self.outer(self.inner(z))

    @property
    def metric(self) -> AbstractMetric | None:
        return self.inner.metric if self.outer.metric is None else self.outer.metric

    def _bounds(self) -> Bounds:
        if differ(self.outer.metric, self.inner.metric) is not False:
            return Bounds()

        def combine(a: Any, b: Any) -> Any:  # Ogura and Yamada's constant.
            both = (a < 1) & (b < 1)
            nonexpansive = choose((a <= 1) & (b <= 1), 1.0, float("inf"))
            return choose(both, (a + b - 2 * a * b) / choose(both, 1 - a * b, 1.0), nonexpansive)

        outer, inner = self.outer._known(), self.inner._known()
        return Bounds(
            lift(combine, outer.averaged, inner.averaged), lift(lambda p, q: p * q, outer.lipschitz, inner.lipschitz)
        )


class _AbstractWrapper(AbstractMap):
    map: AbstractMap

    def start(self, x: PyTree) -> PyTree:
        return self.map.start(x)

    def solution(self, z: PyTree) -> PyTree:
        return self.map.solution(z)

    def multiplier(self, z: PyTree) -> PyTree:
        return self.map.multiplier(z)

    def _error(self, z: PyTree) -> Scalar | None:
        return self.map._error(z)

    @property
    def _has_momentum(self) -> bool:
        return self.map._has_momentum or self.equation is not None

    @property
    def equation(self) -> AbstractMap | None:
        return self.map.equation

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        return self if (steady := self.map._for_derivatives(z)) is self.map else steady

    @property
    def metric(self) -> AbstractMetric | None:
        return self.map.metric


class Splitting(_AbstractWrapper):
    """The map or function `T`, with what you know of it. What is left out is taken from `T`, and the rest on trust.

    Args:
        T: One step.
        solution: Reads the solution from a fixed point.
        start: Makes the first state from a guess of the solution.
        metric: That in which its constants hold and its residuals are measured.
        averagedness: As in `AbstractMap`. It propagates, and unsafe relaxations are refused.
        lipschitz: Likewise.
        equation: As in `AbstractMap`: a function of the same state.

    >>> import jax.numpy as jnp, monoop as mo
    >>> mo.relax(mo.Splitting(jnp.tanh, averagedness=0.5), 1.5).averagedness
    0.75
    """

    _solution: Callable[..., Any] | None
    _start: Callable[..., Any] | None
    _metric: AbstractMetric | None
    _declared: tuple
    _equation: AbstractMap | None

    def __init__(
        self,
        T: Callable[..., Any],
        solution: Callable[..., Any] | None = None,
        start: Callable[..., Any] | None = None,
        *,
        metric: AbstractMetric | None = None,
        averagedness: ArrayLike | None = None,
        lipschitz: ArrayLike | None = None,
        equation: Callable[..., Any] | None = None,
    ) -> None:
        if metric is not None and not isinstance(metric, AbstractMetric):
            raise TypeError(f"metric must be a monoop metric, such as Metric(matrix), not {type(metric).__name__}")
        for name, value in (("averagedness", averagedness), ("lipschitz", lipschitz)):
            require_size(name, 0 if value is None else value)
        require("averagedness", averagedness, lambda share: (share > 0) & (share <= 1), "above 0 and at most 1")
        self.map, self._solution, self._start, self._metric = as_map(T), solution, start, metric
        self._declared = tree.as_parameter((averagedness, lipschitz))
        self._equation = None if equation is None else as_map(equation)

    @property
    def metric(self) -> AbstractMetric | None:
        return self.map.metric if self._metric is None else self._metric

    @property
    def equation(self) -> AbstractMap | None:
        return self.map.equation if self._equation is None else self._equation

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        return super()._for_derivatives(z) if self._equation is None else self._equation

    def __call__(self, z: PyTree) -> PyTree:
        return self.map(z)

    def start(self, x: PyTree) -> PyTree:
        return (self.map.start if self._start is None else self._start)(x)

    def solution(self, z: PyTree) -> PyTree:
        return (self.map.solution if self._solution is None else self._solution)(z)

    def _bounds(self) -> Bounds:
        own = self.map._known() if self._metric is None or differ(self._metric, self.map.metric) is False else Bounds()
        averaged, lipschitz = (lift(number, constant) for constant in self._declared)
        return Bounds(best(smallest, averaged, own.averaged), best(smallest, lipschitz, own.lipschitz), own.reflected)


class Relaxation(_AbstractWrapper):
    """`(1 - weight) I + weight T`."""

    weight: ArrayLike = eqx.field(converter=tree.as_parameter)

    def __call__(self, z: PyTree) -> PyTree:
        image = self.map(z := state.as_state(self.map, z))
        return state.blend(lambda old, new: tree.axpy(self.weight, new - old, old), z, image)

    def _bounds(self) -> Bounds:
        weight, (averaged, lipschitz, reflected) = number(self.weight), self.map._known()
        directly = lift(lambda q: abs(1 - weight) + weight * q, lipschitz)
        by_reflection = lift(lambda q: abs(1 - weight / 2) + weight / 2 * q, reflected)
        return Bounds(lift(lambda a: weight * a, averaged), best(smallest, directly, by_reflection))


def relax(T: Callable[..., Any], weight: ArrayLike, *, check: bool = True) -> AbstractMap:
    """`(1 - weight) I + weight T`, which has the fixed points of `T`.

    A weight that takes a map known to be averaged beyond nonexpansive is refused, unless `check=False`.
    """
    require_positive_scalar("weight", weight)
    T = as_map(T)
    with spectrum.without_margin():
        averaged = T.averagedness if check and concrete(weight) and number(weight) > 1 else None
    if averaged is not None:
        require_below("weight * averagedness <= 1", number(weight) * averaged, 1.0, "Lower weight.", strict=False)
    return Relaxation(T, weight)


def reflect(J: Callable[..., Any]) -> AbstractMap:
    """`2 J - I`, which is nonexpansive when `J` is a resolvent."""
    return Relaxation(as_map(J), 2.0)
