"""Indicators of polyhedra: 0 on the set and infinity off it. Their prox is the projection."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import lengths, tree
from .._core.constants import (
    concrete,
    number,
    require,
    require_finite,
    require_positive,
    require_positive_scalar,
    require_scalar,
)
from ._base import AbstractFunction
from ._forms import AbstractEntrywise, AbstractJoint
from ._roots import search_root, water_level
from ._shared import extent, indicator, parameter, prox_arguments

_ROOM = 1 - 1e-6  # The share of a total that caps must reach, so that their rounding does not count.


class Box(AbstractEntrywise):
    """The indicator of `lower <= x <= upper`. Bounds may be infinite."""

    lower: PyTree = parameter(default=-np.inf)
    upper: PyTree = parameter(default=np.inf)

    def __check_init__(self) -> None:
        require("lower", self.lower, lambda v: v < np.inf, "below infinity")
        require("upper", self.upper, lambda v: v > -np.inf, "above minus infinity")
        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if len(lower) != len(upper):
            lower, upper = (lower * len(upper), upper) if len(lower) == 1 else (lower, upper * len(lower))
        if concrete(lower, upper) and any(np.any(np.greater(a, b)) for a, b in zip(lower, upper, strict=False)):
            raise ValueError("the box is empty: lower exceeds upper in at least one entry")

    def _value(self, x: Array, lower: Array, upper: Array) -> Array:
        return indicator(jnp.maximum(lower - x, x - upper), tree.peak(x))

    def _prox(self, x: Array, step: Array, lower: Array, upper: Array) -> Array:
        lower = tree.spoil(lower, lower > upper)  # Traced bounds were not checked.
        return jnp.where(x > lower, jnp.where(x >= upper, upper, x), lower)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def support(y: Array, lower: Array, upper: Array) -> Array:
            corner = jnp.where(y > 0, upper, lower)
            free = jnp.isinf(corner)
            return jnp.where(free, indicator(jnp.abs(y), tree.peak(y)), jnp.where(free, 0, corner) * y)

        return tree.total(self._map(support, y))


class Discs(Box):
    """A box that is symmetric about zero, and so bounds the modulus of complex entries."""

    _by_modulus: ClassVar[bool] = True

    @staticmethod
    def of(radius: PyTree) -> "Discs":
        return Discs(jax.tree.map(lambda r: -1.0 * r, radius), radius)

    def _value(self, x: Array, lower: Array, upper: Array) -> Array:
        return super()._value(jnp.abs(x), lower, upper)

    def _prox(self, x: Array, step: Array, lower: Array, upper: Array) -> Array:
        if not tree.is_complex(x):
            return super()._prox(x, step, lower, upper)
        return jnp.where(jnp.abs(x) >= upper, upper * tree.phase(x), x)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return super()._conjugate_value(jax.tree.map(jnp.abs, y))


class Orthant(AbstractEntrywise):
    """The indicator of `x >= 0`."""

    def _value(self, x: Array) -> Array:
        return indicator(-x, tree.peak(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return jnp.where(x <= 0, 0, x)

    def conjugate(self) -> AbstractFunction:
        return Box(upper=0.0)


class Simplex(AbstractJoint):
    """The indicator of `x >= 0` with `sum(x) == total`."""

    total: ArrayLike = extent(default=1.0)

    def __check_init__(self) -> None:
        require_positive_scalar("total", self.total)

    def _value(self, x: Array, total: Scalar) -> Scalar:
        return indicator(jnp.maximum(jnp.abs(x.sum() - total), -x.min()), total)

    def _prox(self, x: Array, step: Array, total: Scalar) -> Array:
        x = x - step * jax.lax.stop_gradient(jnp.max(x / step))  # The shift moves nothing but the rounding error.
        share = jnp.maximum(x - step * water_level(x, step, total), 0)
        return share * jax.lax.stop_gradient(total / share.sum())

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return self._flat(y)[0] * tree.ravel(y)[0].max()


class Point(AbstractEntrywise):
    """The indicator of `x == value`."""

    value: PyTree = parameter(default=0.0)
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_finite("value", self.value)

    def _value(self, x: Array, value: Array) -> Array:
        return indicator(jnp.abs(x - value), tree.peak(value))

    def _prox(self, x: Array, step: Array, value: Array) -> Array:
        return jnp.broadcast_to(value, x.shape).astype(x.dtype)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return tree.dot(y, tree.spread(self.value, y, "value"))


class CappedSimplex(AbstractJoint):
    """The indicator of `0 <= x <= cap` with `sum(x) == total`. The caps must sum to at least `total`."""

    total: ArrayLike = extent(default=1.0)
    cap: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive_scalar("total", self.total)
        require_positive("cap", self.cap)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        if concrete(self.total, self.cap):
            with jax.ensure_compile_time_eval():
                room = float(jnp.mean(tree.entries_like(self.cap, zero := tree.zeros(tree.as_point(x))))) * tree.size(
                    zero
                )
            if room < number(self.total) * _ROOM:
                raise ValueError(f"the capped simplex is empty: the caps sum to {room:g}, less than total")
        return super().prox(x, step)

    def _value(self, x: Array, total: Scalar, cap: Array) -> Scalar:
        return indicator(jnp.maximum(jnp.abs(x.sum() - total), jnp.maximum(-x, x - cap).max()), total)

    def _prox(self, x: Array, step: Array, total: Scalar, cap: Array) -> Array:
        def settle(x: Array) -> Array:
            def shortfall(level: Array) -> Array:
                return total - jnp.clip(x - level * step, 0, cap).sum()

            trial = x - step * search_root(shortfall, jnp.min((x - cap) / step), jnp.max(x / step))
            free = (trial > 0) & (trial < cap)
            held = jnp.where(free, x, jnp.where(trial <= 0, 0, cap))
            return held - jnp.where(free, step, 0) * tree.quotient(held.sum() - total, jnp.where(free, step, 0).sum())

        near = settle(x)  # A second pass removes the rounding error of a distant x.
        empty = jnp.broadcast_to(cap, x.shape).sum() < total * _ROOM
        return tree.spoil(near + jax.lax.stop_gradient(settle(near) - near), empty)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        flat, (total, cap) = tree.ravel(y)[0], self._flat(y)
        order = jnp.argsort(-flat)
        filled = jnp.minimum(jnp.cumsum(jnp.broadcast_to(cap, flat.shape)[order]), total)
        return tree.dot(flat[order], jnp.diff(filled, prepend=jnp.zeros(1, flat.dtype)))


class _AbstractPlane(AbstractJoint):
    normal: PyTree = parameter()
    level: ArrayLike = parameter(default=0.0)
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_finite("normal", self.normal)
        require_scalar("level", self.level)
        require_finite("level", self.level)
        if concrete(self.normal) and not any(np.any(leaf) for leaf in jax.tree.leaves(self.normal)):
            raise ValueError("normal must not be zero")

    @abc.abstractmethod
    def _excess(self, height: Scalar) -> Scalar:
        """How much of the height above the plane is out of the set."""

    def _value(self, x: Array, normal: Array, level: Scalar) -> Scalar:
        size = jnp.abs(normal * x).sum() + jnp.abs(level)
        return indicator(jnp.abs(self._excess(tree.dot(normal, x) - level)), size)

    def _prox(self, x: Array, step: Array, normal: Array, level: Scalar) -> Array:
        normal, level = normal / (unit := tree.unit(normal)), level / unit
        way = jnp.broadcast_to(step * normal, x.shape)
        way = way / tree.dot(normal, way)
        near = x - way * self._excess(tree.dot(normal, x) - level)
        # What is left of an entry that cancels is rounding error, and a second pass removes that of a distant x.
        kept = jnp.where(jnp.abs(near) <= 4 * tree.epsilon(x) * jnp.abs(x), 0, near)
        return (
            near
            + jax.lax.stop_gradient(kept - near)
            - jax.lax.stop_gradient(way * self._excess(tree.dot(normal, kept) - level))
        )

    def _conjugate_value(self, y: PyTree) -> Scalar:
        flat, (normal, level) = tree.entries(y)[0], self._flat(y)
        normal = jnp.broadcast_to(normal, flat.shape)
        multiple = self._excess(tree.dot(normal / (length := lengths.norm(normal)), flat) / length)
        return multiple * level + indicator(lengths.norm(flat - multiple * normal), lengths.norm(flat))


class HalfSpace(_AbstractPlane):
    """The indicator of `<normal, x> <= level`."""

    def _excess(self, height: Scalar) -> Scalar:
        return jnp.where(height > 0, height, 0)


class Hyperplane(_AbstractPlane):
    """The indicator of `<normal, x> == level`."""

    def _excess(self, height: Scalar) -> Scalar:
        return height


class Consensus(AbstractFunction):
    """The indicator that, in each leaf, all slices along the first axis are equal. Its prox averages them."""

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return indicator(lengths.norm(tree.sub(x, self.prox(x))), lengths.norm(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        def average(x: Array, step: Array) -> Array:
            weights = jnp.broadcast_to(tree.unit(step) / step, x.shape)
            return jnp.broadcast_to(jnp.sum(weights * x, 0) / weights.sum(0), x.shape)

        x, step = prox_arguments(x, step)
        return jax.tree.map(average, x, tree.spread(step, x))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return indicator(lengths.norm(self.prox(y)), lengths.norm(y))
