"""Indicators of polyhedra: 0 on the set and infinity off it. Their prox is the projection."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import tree
from .._core.constants import concrete, require, require_positive, require_scalar
from ._base import AbstractEntrywise, AbstractFunction, AbstractJoint, indicator, parameter
from ._roots import water_level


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
        return indicator(jnp.maximum(lower - x, x - upper), jnp.max(jnp.abs(x)))

    def _prox(self, x: Array, step: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def support(y: Array, lower: Array, upper: Array) -> Array:
            corner = jnp.where(y > 0, upper, lower)
            free = jnp.isinf(corner)
            return jnp.where(free, indicator(jnp.abs(y), 1 + jnp.max(jnp.abs(y))), jnp.where(free, 0, corner) * y)

        return tree.total(self._map(support, y))


class Orthant(AbstractEntrywise):
    """The indicator of `x >= 0`."""

    def _value(self, x: Array) -> Array:
        return indicator(-x, jnp.max(jnp.abs(x)))

    def _prox(self, x: Array, step: Array) -> Array:
        return jnp.where(x <= 0, 0, x)

    def conjugate(self) -> AbstractFunction:
        return Box(upper=0.0)


class Simplex(AbstractJoint):
    """The indicator of `x >= 0` with `sum(x) == total`."""

    total: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_scalar("total", self.total)
        require_positive("total", self.total)

    def _value(self, x: Array, total: Scalar) -> Scalar:
        return indicator(jnp.maximum(jnp.abs(x.sum() - total), -x.min()), total)

    def _prox(self, x: Array, step: Array, total: Scalar) -> Array:
        x = x - step * jax.lax.stop_gradient(jnp.max(x / step))  # The shift moves nothing but the rounding error.
        share = jnp.maximum(x - step * water_level(x, step, total), 0)
        return share * jax.lax.stop_gradient(total / share.sum())

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return self._flat(y)[0] * tree.ravel(y)[0].max()
