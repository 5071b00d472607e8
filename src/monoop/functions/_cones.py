"""Cones, and the kinetic energy. Each acts on the last axis of every leaf, and sums over the other axes."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from .._core import tree
from .._core.constants import require_positive_scalar
from ._base import AbstractDerived, AbstractFunction, indicator, parameter, prox_arguments, require_one_step
from ._roots import increasing_root
from ._sets import Orthant
from ._spectral import OfEigenvalues


class _AbstractRowwise(AbstractFunction):
    @abc.abstractmethod
    def _value(self, row: Float[Array, " n"]) -> Scalar: ...

    @abc.abstractmethod
    def _prox(self, row: Float[Array, " n"], step: Scalar) -> Float[Array, " n"]: ...

    def _rows(self, x: PyTree) -> PyTree:
        for leaf in jax.tree.leaves(x := tree.as_point(x)):
            if leaf.ndim == 0 or leaf.shape[-1] < 2:
                raise ValueError(f"{type(self).__name__} needs a last axis of 2 or more, not shape {leaf.shape}")
        return x

    def __call__(self, x: PyTree) -> Scalar:
        return tree.total(jax.tree.map(jnp.vectorize(self._value, signature="(n)->()"), self._rows(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(self._rows(x), step)
        require_one_step(self, step)
        return jax.tree.map(jnp.vectorize(lambda row: self._prox(row, step.astype(row.dtype)), signature="(n)->(n)"), x)


class SecondOrderCone(_AbstractRowwise):
    """The indicator of `|x[1:]| <= x[0]`."""

    def _value(self, row: Array) -> Scalar:
        return indicator(tree.norm(row[1:]) - row[0], tree.norm(row))

    def _prox(self, row: Array, step: Scalar) -> Array:
        height, length = row[0], tree.norm(row[1:])
        edge = (height + length) / 2 * jnp.append(jnp.ones_like(height), tree.quotient(row[1:], length))
        return jnp.where(length <= -height, 0, jnp.where(length <= height, row, edge))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return self(tree.scale(-1.0, y))


class SemidefiniteCone(AbstractDerived):
    """The indicator of the symmetric positive semidefinite matrices."""

    @property
    def _definition(self) -> AbstractFunction:
        return OfEigenvalues(Orthant())


class ExponentialCone(_AbstractRowwise):
    """The indicator of the closure of the `(r, s, t)` with `s > 0` and `s exp(r / s) <= t`."""

    def _value(self, row: Array) -> Scalar:
        # Near the edge s = 0 the defining inequality magnifies rounding without bound; the distance does not.
        return indicator(tree.norm(row - self._prox(row, jnp.ones((), row.dtype))), tree.norm(row))

    def _prox(self, row: Array, step: Scalar) -> Array:
        if row.shape != (3,):
            raise ValueError(f"ExponentialCone needs a last axis of 3, not of {len(row)}")
        r, s, t = jax.lax.stop_gradient(row)
        inside = (s > 0) & (t > 0) & (r <= s * jnp.log(t / s))
        polar = (r > 0) & (t < 0) & (s <= r * (1 + jnp.log(-t / r)))
        face = (r <= 0) & (s <= 0)
        # Otherwise the answer lies on a ray (k, 1, exp(k)), and what is left along (1, 1 - k, -exp(-k)).
        curved = jnp.where(inside | polar | face, jnp.array([1, 1, 0], row.dtype), row)
        r, s, t = curved / jax.lax.stop_gradient(jnp.abs(curved).max())

        def mismatch(k: Array) -> Array:  # In the third coordinate, scaled against overflow.
            top = jax.lax.stop_gradient(jnp.abs(k))
            along, across = ((k - 1) * r + s) * jnp.exp(k - top), (r - k * s) * jnp.exp(-k - top)
            return (along - across) / (k * k - k + 1) - t * jnp.exp(-top)

        # Both multiples must be positive. Beyond `far`, the ray no longer turns within rounding.
        far = 1 / tree.epsilon(row)
        first, second = jnp.clip(1 - s / r, -far, far), jnp.clip(r / s, -far, far)
        low = jnp.where(r > 0, first, jnp.minimum(second, 0) - 200)
        high = jnp.where(s > 0, second, jnp.maximum(first, 0) + 200)
        k = increasing_root(mismatch, low, high)
        top = jax.lax.stop_gradient(jnp.maximum(k, 0))
        ray = jnp.stack([k * jnp.exp(-top), jnp.exp(-top), jnp.exp(k - top)])
        nearest = ray * jnp.maximum(ray @ row, 0) / (ray @ ray)
        flat = jnp.stack([row[0], 0 * row[1], jnp.maximum(row[2], 0)])
        return jnp.where(inside, row, jnp.where(polar, 0, jnp.where(face, flat, nearest)))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return indicator(tree.norm(self.prox(y)), 1 + tree.norm(y))


class Kinetic(_AbstractRowwise):
    """The perspective `weight * |m|² / (2 rho)` of `(rho, *m)`, as in dynamic optimal transport. It is 0 at 0."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive_scalar("weight", self.weight)

    def _value(self, row: Array) -> Scalar:
        square = jnp.asarray(self.weight, row.dtype) * (row[1:] @ row[1:]) / 2
        return jnp.where(row[0] > 0, tree.quotient(square, row[0]), indicator(tree.norm(row)))

    def _prox(self, row: Array, step: Scalar) -> Array:
        reach = step * jnp.asarray(self.weight, row.dtype)
        push = reach * (row[1:] @ row[1:]) / 2
        occupied = row[0] + push / reach**2 > 0
        centre = jnp.where(occupied, row[0], 1)
        low = jnp.maximum(centre, 0)
        rho = increasing_root(lambda rho: rho - centre - push / (rho + reach) ** 2, low, low + jnp.cbrt(push))
        return jnp.where(occupied, jnp.append(rho, row[1:] * rho / (rho + reach)), 0)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def outside(y: Array, weight: Array) -> Array:
            energy = jnp.sum(y[..., 1:] ** 2, -1) / (2 * weight)
            return indicator(y[..., 0] + energy, 1 + energy)

        return tree.total(jax.tree.map(outside, y, tree.spread(self.weight, y)))
