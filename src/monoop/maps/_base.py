"""What a map is, and its composition, relaxation and reflection."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core import linear, state, tree
from .._core.constants import (
    Constant,
    best,
    choose,
    concrete,
    largest,
    lift,
    number,
    require_below,
    require_positive_scalar,
    smallest,
)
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
        """Whether it extrapolates by itself. Such a map expands, and an accelerator would lead it astray."""
        return False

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

    @property
    def _has_momentum(self) -> bool:
        return self.map._has_momentum

    @property
    def metric(self) -> AbstractMetric | None:
        return self.map.metric


class Splitting(_AbstractWrapper):
    """The map `T`, with how to read the `solution` from its fixed point and how to make a `start` from a guess."""

    _solution: Callable[..., Any] | None
    _start: Callable[..., Any] | None

    def __init__(
        self, T: Callable[..., Any], solution: Callable[..., Any] | None = None, start: Callable[..., Any] | None = None
    ) -> None:
        self.map, self._solution, self._start = as_map(T), solution, start

    def __call__(self, z: PyTree) -> PyTree:
        return self.map(z)

    def start(self, x: PyTree) -> PyTree:
        return (self.map.start if self._start is None else self._start)(x)

    def solution(self, z: PyTree) -> PyTree:
        return (self.map.solution if self._solution is None else self._solution)(z)

    def _bounds(self) -> Bounds:
        return self.map._known()


class Relaxation(_AbstractWrapper):
    """`(1 - weight) I + weight T`."""

    weight: ArrayLike = eqx.field(converter=tree.as_parameter)

    def __call__(self, z: PyTree) -> PyTree:
        image = self.map(z := state.as_state(self.map, z))

        def blend(old: Array, new: Any) -> Array:
            return tree.axpy(self.weight, new - old, old) if tree.is_floating(old) else new

        return jax.tree.map(blend, z, image)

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
    with linear.without_margin():
        averaged = T.averagedness if check and concrete(weight) and number(weight) > 1 else None
    if averaged is not None:
        require_below("weight * averagedness <= 1", number(weight) * averaged, 1.0, "Lower weight.", strict=False)
    return Relaxation(T, weight)


def reflect(J: Callable[..., Any]) -> AbstractMap:
    """`2 J - I`, which is nonexpansive when `J` is a resolvent."""
    return Relaxation(as_map(J), 2.0)
