"""Cones, and the kinetic energy. Each acts on the last axis of every leaf, and sums over the other axes."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from .._core import lengths, tree
from .._core.constants import require_size
from ._base import AbstractFunction
from ._derived import AbstractDerived
from ._roots import increasing_root
from ._sets import Orthant
from ._shared import indicator, parameter, prox_arguments, require_one_step, times, weighted
from ._spectral import OfEigenvalues


class _AbstractRowwise(AbstractFunction):
    @abc.abstractmethod
    def _value(self, row: Float[Array, " n"], size: Scalar) -> Scalar:
        """`size` is that of the whole leaf."""

    @abc.abstractmethod
    def _prox(self, row: Float[Array, " n"], step: Scalar) -> Float[Array, " n"]: ...

    @property
    def _ordered(self) -> bool:
        return True

    def _rows(self, x: PyTree) -> PyTree:
        for leaf in jax.tree.leaves(x := self._point(x)):
            if leaf.ndim == 0 or leaf.shape[-1] < 2:
                raise ValueError(f"{type(self).__name__} needs a last axis of 2 or more, not shape {leaf.shape}")
        return x

    def __call__(self, x: PyTree) -> Scalar:
        def values(leaf: Array) -> Array:
            return jnp.vectorize(self._value, signature="(n),()->()")(leaf, tree.peak(leaf))

        return tree.total(jax.tree.map(lambda leaf: tree.spoil(values(leaf), jnp.isnan(leaf).any(-1)), self._rows(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(self._rows(x), step)
        require_one_step(self, step)

        def faithful(row: Array) -> Array:
            return tree.spoil(
                self._prox(row, step.astype(row.dtype)), tree.any_nan(row, step, *jax.tree.leaves(self)).any()
            )

        return jax.tree.map(jnp.vectorize(faithful, signature="(n)->(n)"), x)


class SecondOrderCone(_AbstractRowwise):
    """The indicator of `|x[1:]| <= x[0]`."""

    def _value(self, row: Array, size: Scalar) -> Scalar:
        return indicator(lengths.norm(row[1:]) - row[0], lengths.norm(row))

    def _prox(self, row: Array, step: Scalar) -> Array:
        height, length = row[0], lengths.norm(row[1:])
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

    def _value(self, row: Array, size: Scalar) -> Scalar:
        # Near the edge s = 0 the defining inequality magnifies rounding without bound; the distance does not.
        return indicator(lengths.norm(row - self._prox(row, jnp.ones((), row.dtype))), lengths.norm(row))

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
        nearest = ray * jnp.maximum(tree.dot(ray, row), 0) / tree.dot(ray, ray)
        flat = jnp.stack([row[0], 0 * row[1], jnp.maximum(row[2], 0)])
        return jnp.where(inside, row, jnp.where(polar, 0, jnp.where(face, flat, nearest)))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return indicator(lengths.norm(self.prox(y)), lengths.norm(y))


class Kinetic(_AbstractRowwise):
    """The perspective `weight * |m|² / (2 rho)` of `(rho, *m)`, as in dynamic optimal transport. It is 0 at 0."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    def _value(self, row: Array, size: Scalar) -> Scalar:
        energy = tree.dot(row[1:], tree.quotient(row[1:], row[0])) / 2
        return times(
            tree.as_step(self.weight, row, "weight"), jnp.where(row[0] > 0, energy, indicator(lengths.norm(row), size))
        )

    def _prox(self, row: Array, step: Scalar) -> Array:
        unit = tree.unit(row)  # The equation is cubic in it.
        return weighted(
            lambda reach: unit * self._near(row / unit, reach / unit),
            tree.as_step(self.weight, row, "weight"),
            row,
            step,
        )

    def _near(self, row: Array, reach: Scalar) -> Array:
        half = tree.dot(row[1:], row[1:]) / 2
        occupied = row[0] + half / reach > 0
        centre = jnp.where(occupied, row[0], 1)

        def excess(rho: Array) -> Array:
            return rho - centre - half * (reach / (rho + reach)) / (rho + reach)

        rho = increasing_root(
            excess, low := jnp.maximum(centre, 0), low + jnp.minimum(jnp.cbrt(reach * half), half / reach)
        )
        return jnp.where(occupied, jnp.append(rho, row[1:] * (rho / (rho + reach))), 0)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def outside(y: Array, weight: Array) -> Array:
            energy = jnp.sum(y[..., 1:] * tree.quotient(y[..., 1:], weight), -1) / 2
            return jnp.where(weight == 0, indicator(tree.peak(y), 0.0), indicator(y[..., 0] + energy, weight + energy))

        return tree.total(jax.tree.map(outside, y, tree.spread(self.weight, y)))
