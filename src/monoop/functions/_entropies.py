"""Functions made of logarithms and exponentials."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, xlogy
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import tree
from .._core.constants import (
    Constant,
    number,
    require_nonnegative,
    require_positive,
    require_positive_scalar,
)
from ._base import AbstractDerived, AbstractFunction, indicator, parameter
from ._forms import AbstractEntrywise, AbstractJoint
from ._roots import increasing_root, wright_omega
from ._sets import Simplex
from ._spectral import OfEigenvalues


def _positive_root(half: Array, product: Array) -> Array:
    """The larger root of `p² - 2 half p - product`, without cancellation."""
    span = tree.root(half * half + product)
    return jnp.where(half > 0, half + span, tree.quotient(product, span - half))


def _entropy(x: Array) -> Array:
    inside = x > 0
    return jnp.where(inside, x * jnp.log(jnp.where(inside, x, 1)), indicator(-x))


class Entropy(AbstractEntrywise):
    """The negative entropy `sum(weight * x log x)`, on `x >= 0`."""

    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive("weight", self.weight)

    def _value(self, x: Array, weight: Array) -> Array:
        return weight * _entropy(x)

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        reach = step * weight
        return reach * wright_omega(x / reach - 1 - jnp.log(reach))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return tree.total(self._map(lambda y, weight: weight * jnp.exp(y / weight - 1), y))


class RelativeEntropy(AbstractEntrywise):
    """The Kullback-Leibler divergence from `reference`: `sum(weight * (x log(x / reference) - x + reference))`."""

    reference: PyTree = parameter()
    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive("reference", self.reference)
        require_positive("weight", self.weight)

    def _value(self, x: Array, reference: Array, weight: Array) -> Array:
        return weight * (reference * _entropy(x / reference) - x + reference)

    def _prox(self, x: Array, step: Array, reference: Array, weight: Array) -> Array:
        reach = step * weight
        return reach * wright_omega(x / reach + jnp.log(reference / reach))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return tree.total(self._map(lambda y, reference, weight: weight * reference * jnp.expm1(y / weight), y))


class Poisson(AbstractEntrywise):
    """The Poisson loss of rates `x`, which is KL(counts | x): `sum(weight * (x - counts + counts log(counts / x)))`."""

    counts: PyTree = parameter()
    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_nonnegative("counts", self.counts)
        require_positive("weight", self.weight)

    def _value(self, x: Array, counts: Array, weight: Array) -> Array:
        inside = x > 0
        value = x - counts + xlogy(counts, counts) - counts * jnp.log(jnp.where(inside, x, 1))
        return weight * jnp.where(inside, value, jnp.where(counts == 0, indicator(-x), jnp.inf))

    def _prox(self, x: Array, step: Array, counts: Array, weight: Array) -> Array:
        return _positive_root((x - step * weight) / 2, step * weight * counts)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def value(y: Array, counts: Array, weight: Array) -> Array:
            room = 1 - y / weight
            return indicator(-room) - xlogy(weight * counts, jnp.maximum(room, 0))

        return tree.total(self._map(value, y))


class LogBarrier(AbstractEntrywise):
    """`-sum(weight * log x)`, on `x > 0`."""

    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive("weight", self.weight)

    def _value(self, x: Array, weight: Array) -> Array:
        return jnp.where(x > 0, -weight * jnp.log(jnp.where(x > 0, x, 1)), jnp.inf)

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        return _positive_root(x / 2, step * weight)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return tree.total(self._map(lambda y, weight: self._value(-y / weight, weight) - weight, y))


class NegativeLogDet(AbstractDerived):
    """`-weight * log det x`, on symmetric positive definite matrices."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive_scalar("weight", self.weight)

    @property
    def _definition(self) -> AbstractFunction:
        return OfEigenvalues(LogBarrier(self.weight))


class LogSumExp(AbstractJoint):
    """The soft maximum `temperature * log(sum(exp(x / temperature)))`."""

    temperature: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive_scalar("temperature", self.temperature)

    def _value(self, x: Array, temperature: Scalar) -> Scalar:
        return temperature * logsumexp(x / temperature)

    def _prox(self, x: Array, step: Array, temperature: Scalar) -> Array:
        # The answer is x - step * softmax(answer). Given the softmax's normaliser, each entry is an omega function.
        scaled, reach = (x - jax.lax.stop_gradient(x.max())) / temperature, step / temperature

        def shares(level: Array) -> Array:
            return wright_omega(scaled - level + jnp.log(reach)) / reach

        level = increasing_root(lambda level: 1 - shares(level).sum(), logsumexp(scaled - reach), logsumexp(scaled))
        return x - step * shares(level)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return Simplex()(y) + self._flat(y)[0] * _entropy(jnp.maximum(tree.ravel(y)[0], 0)).sum()

    @property
    def smoothness(self) -> Constant:
        return 0.5 / number(self.temperature)
