"""Rules that make new convex functions from old ones. Each derives its prox, conjugate and constants."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Scalar

from .._core import lengths, linear, spectrum, system, tree
from .._core.constants import (
    Constant,
    Number,
    best,
    concrete,
    inverse,
    largest,
    lift,
    number,
    require_finite,
    require_nonnegative,
    require_positive_scalar,
    require_scalar,
    smallest,
)
from .._core.linear import Linear
from .._core.system import Term
from ._base import AbstractFunction, AbstractRule, require_function
from ._derived import AbstractDerived
from ._shared import indicator, parameter, prox_arguments, require_one_step


class Translated(AbstractRule):
    """`function(x - centre)`."""

    centre: PyTree = parameter()

    def __check_init__(self) -> None:
        require_finite("centre", self.centre)

    def _from_centre(self, x: PyTree) -> PyTree:
        x = tree.as_point(x)
        return tree.sub(x, tree.spread(self.centre, x, "centre"))

    def __call__(self, x: PyTree) -> Scalar:
        return self.function(self._from_centre(x))

    def gradient(self, x: PyTree) -> PyTree:
        return self.function.gradient(self._from_centre(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        near = self.function.prox(self._from_centre(x), step)
        return tree.add(near, tree.spread(self.centre, near))

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return self.function._hessian(like)

    def conjugate(self) -> AbstractFunction:
        return Tilted(self.function.conjugate(), self.centre)


class Tilted(AbstractRule):
    """`function(x) + <slope, x>`."""

    slope: PyTree = parameter()

    def __check_init__(self) -> None:
        require_finite("slope", self.slope)

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return self.function(x) + tree.dot(tree.spread(self.slope, x, "slope"), x)

    def gradient(self, x: PyTree) -> PyTree:
        gradient = self.function.gradient(x)
        return tree.add(gradient, tree.spread(self.slope, gradient, "slope"))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        slope = tree.add(tree.zeros(x), tree.spread(self.slope, x, "slope"))
        return self.function.prox(tree.sub(x, tree.scale(step, slope)), step)

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return self.function._hessian(like)

    def conjugate(self) -> AbstractFunction:
        return Translated(self.function.conjugate(), self.slope)


class Regularised(AbstractRule):
    """`function(x) + weight * |x - centre|² / 2`."""

    weight: ArrayLike = parameter(default=1.0)
    centre: PyTree = parameter(default=0.0)

    def __check_init__(self) -> None:
        require_scalar("weight", self.weight)
        require_nonnegative("weight", self.weight)
        require_finite("centre", self.centre)

    def _gap(self, x: PyTree) -> PyTree:
        return tree.sub(x, tree.spread(self.centre, x, "centre"))

    def __call__(self, x: PyTree) -> Scalar:
        gap = self._gap(x := tree.as_point(x))
        return self.function(x) + tree.dot(tree.scale(self.weight, gap), gap) / 2

    def gradient(self, x: PyTree) -> PyTree:
        return tree.axpy(self.weight, self._gap(tree.as_point(x)), self.function.gradient(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        shorter = jax.tree.map(lambda s, ws: s / (1 + ws), step, tree.scale(self.weight, step))
        return self.function.prox(tree.sub(x, tree.scale(tree.scale(self.weight, shorter), self._gap(x))), shorter)

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return system.joined(self.function._hessian(like), (Term(None, self.weight),))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        if concrete(self.weight) and self.weight == 0:
            return self.function.conjugate()(y)
        back = 1 / self.weight
        maximiser = self.function.prox(tree.axpy(back, y, tree.spread(self.centre, y)), back)
        return tree.dot(maximiser, y) - self(maximiser)

    @property
    def strong_convexity(self) -> Number:
        return self.function.strong_convexity + number(self.weight)

    @property
    def smoothness(self) -> Constant:
        return lift(lambda bound: bound + number(self.weight), self.function.smoothness)


class Framed(AbstractRule):
    """`function(frame @ x)`, for a matrix or lineax operator with `frame @ frame.T` a multiple of the identity.

    The multiple is measured, and a concrete frame that is not tight is refused.

    >>> import jax.numpy as jnp, monoop.functions as F
    >>> F.Framed(F.L1Norm(), jnp.array([[1.0, 1.0]])).prox(jnp.array([3.0, 1.0])).tolist()
    [2.0, 0.0]
    """

    frame: Linear

    def __init__(self, function: AbstractFunction, frame: Any) -> None:
        self.function, self.frame = function, linear.as_linear(frame, "frame")

    def __check_init__(self) -> None:
        multiple, defect = self._measure()
        if concrete(multiple, defect) and not defect < tree.epsilon(linear.domain(self.frame)) ** 0.4 * multiple:
            raise ValueError(
                "frame is not tight: frame @ frame.T is no positive multiple of the identity. "
                "To minimise f(x) + g(K x) for any K, use pdhg(f, g, K)."
            )

    def _measure(self) -> tuple[Number, Number]:
        with spectrum.eagerly(self.frame):
            probe = tree.noise(linear.codomain(self.frame))
            image = linear.apply(self.frame, linear.apply_transpose(self.frame, probe))
            multiple = tree.dot(probe, image) / tree.dot(probe, probe)
            return number(multiple), number(lengths.norm(tree.axpy(-multiple, probe, image)) / lengths.norm(probe))

    def __call__(self, x: PyTree) -> Scalar:
        return self.function(linear.apply(self.frame, tree.as_point(x)))

    def gradient(self, x: PyTree) -> PyTree:
        return linear.apply_transpose(self.frame, self.function.gradient(linear.apply(self.frame, tree.as_point(x))))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        require_one_step(self, step)
        multiple, image = self._measure()[0], linear.apply(self.frame, x)
        move = tree.sub(self.function.prox(image, multiple * step), image)
        return tree.axpy(1 / multiple, linear.apply_transpose(self.frame, move), x)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        source = tree.scale(1 / self._measure()[0], linear.apply(self.frame, y))
        missed = lengths.norm(tree.sub(linear.apply_transpose(self.frame, source), y))
        return self.function.conjugate()(source) + indicator(missed, lengths.norm(y))

    @property
    def strong_convexity(self) -> Number:
        square = tree.size(linear.domain(self.frame)) == tree.size(linear.codomain(self.frame))
        return self.function.strong_convexity * self._measure()[0] if square else 0.0

    @property
    def smoothness(self) -> Constant:
        return lift(lambda bound: bound * self._measure()[0], self.function.smoothness)

    @property
    def _entrywise(self) -> bool:
        return False


class SeparableSum(AbstractFunction):
    """The sum of a pytree of functions, each applied to its own part of a point of that structure.

    >>> import jax.numpy as jnp, monoop.functions as F
    >>> f = F.SeparableSum({"sparse": F.L1Norm(), "positive": F.Orthant()})
    >>> float(f({"sparse": jnp.array([1.0, -2.0]), "positive": 5.0}))
    3.0
    """

    functions: PyTree

    def __check_init__(self) -> None:
        if not self._parts:
            raise ValueError("functions is empty")
        for part in self._parts:
            require_function(part)

    @property
    def _parts(self) -> list[AbstractFunction]:
        return jax.tree.leaves(self.functions, is_leaf=lambda node: isinstance(node, AbstractFunction))

    def _map(self, rule: Any, *trees: PyTree) -> PyTree:
        return tree.blockwise(rule, self.functions, AbstractFunction, *trees)

    def __call__(self, x: PyTree) -> Scalar:
        return tree.total(self._map(lambda f, part: f(part), x))

    def gradient(self, x: PyTree) -> PyTree:
        return self._map(lambda f, part: f.gradient(part), x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        steps = self._map(lambda _: step) if tree.is_scalar(step) else step
        return self._map(lambda f, *arguments: f.prox_near(*arguments), x, steps, guess)

    def conjugate(self) -> AbstractFunction:
        return SeparableSum(self._map(lambda f: f.conjugate()))

    @property
    def _differentiable(self) -> bool:
        return all(part._differentiable for part in self._parts)

    @property
    def strong_convexity(self) -> Number:
        return smallest([part.strong_convexity for part in self._parts])

    @property
    def smoothness(self) -> Constant:
        return lift(largest, *(part.smoothness for part in self._parts))

    @property
    def _entrywise(self) -> bool:
        return all(part._entrywise for part in self._parts)

    @property
    def _quadratic(self) -> bool:
        return all(part._quadratic for part in self._parts)


def smoothed_resolvent(resolve: Callable[..., Any], width: ArrayLike, x: PyTree, step: PyTree) -> PyTree:
    """The resolvent of an operator's Yosida approximation, from its own `resolve(x, step)`."""
    longer = jax.tree.map(lambda s: s + tree.as_step(width, s, "width"), step)
    return tree.axpy(jax.tree.map(jnp.divide, step, longer), tree.sub(resolve(x, longer), x), x)


class MoreauEnvelope(AbstractFunction):
    """`min over p of function(p) + |p - x|² / (2 width)`: a smooth function with the same minimisers."""

    function: AbstractFunction
    width: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_function(self.function)
        require_positive_scalar("width", self.width)

    def __call__(self, x: PyTree) -> Scalar:
        near = self.function.prox(x := tree.as_point(x), self.width)
        gap = tree.sub(x, near)
        return self.function(near) + tree.dot(tree.scale(0.5 / self.width, gap), gap)

    def gradient(self, x: PyTree) -> PyTree:
        # This is (x - prox(x)) / width, but where the conjugate has its own prox, a distant x cancels nothing.
        return self.function.conjugate().prox(tree.scale(1 / self.width, tree.as_point(x)), 1 / self.width)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return smoothed_resolvent(self.function.prox, self.width, *prox_arguments(x, step))

    def conjugate(self) -> AbstractFunction:
        return Regularised(self.function.conjugate(), self.width)

    @property
    def strong_convexity(self) -> Number:
        modulus = self.function.strong_convexity
        return modulus / (1 + number(self.width) * modulus)

    @property
    def smoothness(self) -> Constant:
        width = number(self.width)
        return best(smallest, 1 / width, lift(lambda bound: inverse(inverse(bound) + width), self.function.smoothness))

    @property
    def _entrywise(self) -> bool:
        return self.function._entrywise


class Support(AbstractDerived):
    """`sup <x, y>` over the `y` in a set, which is given by its indicator."""

    indicator: AbstractFunction

    def __check_init__(self) -> None:
        require_function(self.indicator)

    @property
    def _definition(self) -> AbstractFunction:
        return self.indicator.conjugate()
