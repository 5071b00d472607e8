"""Norms and their balls, which are each other's conjugates."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import lengths, tree
from .._core.constants import Constant, Number, largest, require_nonnegative, require_size, smallest
from ._base import AbstractFunction
from ._forms import AbstractEntrywise, AbstractJoint
from ._roots import increasing_root, water_level
from ._sets import Discs
from ._shared import extent, indicator, parameter


def soft_threshold(x: Array, amount: Array) -> Array:
    pull = tree.phase(x) * amount if tree.is_complex(x) else jnp.where(x < 0, -amount, amount)  # `sign` is slower.
    return jnp.where(jnp.abs(x) < amount, 0, x - pull)


def onto_l2_ball(x: Array, step: Array, radius: Scalar) -> Array:
    """The nearest point of the ball, in the metric `1 / step`."""
    length = lengths.norm(x)
    outside = (length > radius) | (radius == 0)
    if step.ndim:
        # The nearest point is x / (1 + t step) for one t, and 1 / its length is nearly linear in t.
        solvable = outside & (radius > 0)
        far, reach = jnp.where(solvable, x, 2), jnp.where(solvable, radius, 1)
        excess = lengths.norm(far) / reach - 1
        t = increasing_root(lambda t: reach / lengths.norm(far / (1 + t * step)) - 1, 0 * excess, excess / step.min())
        x = jnp.where(solvable, x / (1 + t * step), x)
    return jnp.where(outside, x * tree.quotient(radius, lengths.norm(x)), x)


def onto_l1_ball(x: Array, step: Array, radius: Scalar) -> Array:
    """The nearest point of the ball, in the metric `1 / step`."""
    size = jnp.abs(x)
    shrunk = jnp.maximum(size - step * water_level(size, step, radius), 0)
    # Rescaling undoes the cancellation in `shrunk` when x is far from the ball.
    shrunk = shrunk * jax.lax.stop_gradient(tree.quotient(radius, shrunk.sum(), 1.0))
    return jnp.where((size.sum() > radius) | (radius == 0), tree.phase(x) * shrunk, x)


class L1Norm(AbstractEntrywise):
    """`sum(weight * |x|)`.

    >>> import jax.numpy as jnp
    >>> L1Norm(weight=0.5).prox(jnp.array([1.0, -0.25]), 1.0).tolist()
    [0.5, 0.0]
    """

    weight: PyTree = parameter(default=1.0)
    _by_modulus: ClassVar[bool] = True
    _passes_nan: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_nonnegative("weight", self.weight)

    def _value(self, x: Array, weight: Array) -> Array:
        return weight * jnp.abs(x)

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        return soft_threshold(x, step * weight)

    def conjugate(self) -> AbstractFunction:
        return Discs.of(self.weight)


class SquaredL2Norm(AbstractEntrywise):
    """`sum(weight * x²) / 2`."""

    weight: PyTree = parameter(default=1.0)
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_nonnegative("weight", self.weight)

    def _value(self, x: Array, weight: Array) -> Array:
        return tree.inner(weight * x, x) / 2

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        return x / (1 + step * weight)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def value(y: Array, weight: Array) -> Array:
            absent = jnp.where(weight == 0, indicator(jnp.abs(y), tree.peak(y)), 0)
            return tree.inner(y, tree.quotient(y, 2 * weight)) + absent

        return tree.total(self._map(value, y))

    @property
    def strong_convexity(self) -> Number:
        return smallest(self.weight)

    @property
    def smoothness(self) -> Constant:
        return largest(self.weight)

    @property
    def _quadratic(self) -> bool:
        return True


class L2Norm(AbstractJoint):
    """`weight * sqrt(sum(x²))`."""

    weight: ArrayLike = parameter(default=1.0)
    _needs_entries: ClassVar[bool] = False
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    def _value(self, x: Array, weight: Scalar) -> Scalar:
        return weight * lengths.norm(x)

    def _prox(self, x: Array, step: Array, weight: Scalar) -> Array:
        inside = (lengths.norm(x / step) <= weight) & (weight > 0)
        return jnp.where(inside, 0, x - step * onto_l2_ball(x / step, 1 / step, weight))

    def conjugate(self) -> AbstractFunction:
        return L2Ball(self.weight)


class LinfNorm(AbstractJoint):
    """`weight * max(|x|)`."""

    weight: ArrayLike = parameter(default=1.0)
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    def _value(self, x: Array, weight: Scalar) -> Scalar:
        return weight * jnp.max(jnp.abs(x))

    def _prox(self, x: Array, step: Array, weight: Scalar) -> Array:
        cap = jnp.maximum(water_level(jnp.abs(x) / step, 1 / step, weight), 0)
        return jnp.where(weight == 0, x, jnp.where(jnp.abs(x) < cap, x, tree.phase(x) * cap))

    def conjugate(self) -> AbstractFunction:
        return L1Ball(self.weight)


class L2Ball(AbstractJoint):
    """The indicator of `sqrt(sum(x²)) <= radius`."""

    radius: ArrayLike = extent(default=1.0)
    _needs_entries: ClassVar[bool] = False
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_size("radius", self.radius)

    def _value(self, x: Array, radius: Scalar) -> Scalar:
        return indicator(lengths.norm(x) - radius, radius)

    def _prox(self, x: Array, step: Array, radius: Scalar) -> Array:
        return onto_l2_ball(x, step, radius)

    def conjugate(self) -> AbstractFunction:
        return L2Norm(self.radius)


class L1Ball(AbstractJoint):
    """The indicator of `sum(|x|) <= radius`."""

    radius: ArrayLike = extent(default=1.0)
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_size("radius", self.radius)

    def _value(self, x: Array, radius: Scalar) -> Scalar:
        return indicator(jnp.abs(x).sum() - radius, radius)

    def _prox(self, x: Array, step: Array, radius: Scalar) -> Array:
        return onto_l1_ball(x, step, radius)

    def conjugate(self) -> AbstractFunction:
        return LinfNorm(self.radius)
