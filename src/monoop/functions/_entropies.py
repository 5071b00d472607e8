"""Functions made of logarithms and exponentials."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, xlog1py
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import tree
from .._core.constants import (
    Constant,
    number,
    require_nonnegative,
    require_positive,
    require_positive_scalar,
    require_size,
)
from ._arithmetic import Scaled
from ._base import AbstractFunction
from ._derived import AbstractDerived
from ._forms import AbstractJoint, AbstractWeighted
from ._roots import increasing_root, wright_omega
from ._sets import Simplex
from ._shared import indicator, parameter, weighted
from ._spectral import OfEigenvalues

_SERIES_WITHIN, _SERIES_TERMS = 0.1, 8  # The first term left out is 1e-16 of the sum.


def _positive_root(half: Array, product: Array) -> Array:
    """The larger root of `p² - 2 half p - product`, without cancellation."""
    unit = tree.power_of_two(jnp.maximum(jnp.abs(half), jnp.sqrt(product)))
    span = unit * tree.root((half / unit) ** 2 + product / unit / unit)
    return jnp.where(half > 0, half + span, tree.quotient(product, span - half))


def _at_edge(x: Array) -> Array:
    """For an `x` that is not positive: 0 if it is zero within rounding, else infinity."""
    return indicator(-x, tree.peak(x))


def _entropy(x: Array) -> Array:
    inside = x > 0
    return jnp.where(inside, x * jnp.log(jnp.where(inside, x, 1)), _at_edge(x))


def _divergence(a: Array, b: Array) -> Array:
    """`a log(a / b) - a + b` for positive numbers. Where they are close, these terms cancel and a series does not."""
    ratio = (a - b) / (a + b)  # The logarithm is 2 artanh(ratio).
    tail = sum(ratio ** (2 * k) / (2 * k + 1) for k in range(1, _SERIES_TERMS + 1))
    return jnp.where(jnp.abs(ratio) < _SERIES_WITHIN, ratio * (a - b + 2 * a * tail), a * jnp.log(a / b) - a + b)


class _AbstractPositive(AbstractWeighted):
    """Its terms keep `x` positive, so a weight of 0 is no limit of small ones."""

    def _prox(self, x: Array, step: Array, /, *args: Any, **kwargs: Any) -> Array:
        return weighted(lambda reach: self._near(x, reach, *args[:-1]), args[-1], x, jnp.broadcast_to(step, x.shape))


class Entropy(_AbstractPositive):
    """The negative entropy `sum(weight * x log x)`, on `x >= 0`."""

    weight: PyTree = parameter(default=1.0)

    def _term(self, x: Array) -> Array:
        return _entropy(x)

    def _near(self, x: Array, reach: Array) -> Array:
        return reach * wright_omega(x / reach - 1 - jnp.log(reach))

    def _dual(self, y: Array) -> Array:
        return jnp.exp(y - 1)


class RelativeEntropy(_AbstractPositive):
    """The Kullback-Leibler divergence from `reference`: `sum(weight * (x log(x / reference) - x + reference))`."""

    reference: PyTree = parameter()
    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive("reference", self.reference)

    def _term(self, x: Array, reference: Array) -> Array:
        return jnp.where(x > 0, _divergence(jnp.where(x > 0, x, reference), reference), reference + _at_edge(x))

    def _near(self, x: Array, reach: Array, reference: Array) -> Array:
        return reach * wright_omega(x / reach + jnp.log(reference / reach))

    def _dual(self, y: Array, reference: Array) -> Array:
        return reference * jnp.expm1(y)


class Poisson(_AbstractPositive):
    """The Poisson loss of rates `x`, which is KL(counts | x): `sum(weight * (x - counts + counts log(counts / x)))`."""

    counts: PyTree = parameter()
    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_nonnegative("counts", self.counts)

    def _term(self, x: Array, counts: Array) -> Array:
        both = (x > 0) & (counts > 0)
        uncounted = jnp.where(x > 0, x, jnp.where(counts == 0, _at_edge(x), jnp.inf))
        return jnp.where(both, _divergence(jnp.where(both, counts, 1), jnp.where(both, x, 1)), uncounted)

    def _near(self, x: Array, reach: Array, counts: Array) -> Array:
        return _positive_root((x - reach) / 2, reach * counts)

    def _dual(self, y: Array, counts: Array) -> Array:
        return indicator(y - 1, 1.0) - xlog1py(counts, -jnp.minimum(y, 1))


class LogBarrier(_AbstractPositive):
    """`-sum(weight * log x)`, on `x > 0`."""

    weight: PyTree = parameter(default=1.0)

    def _term(self, x: Array) -> Array:
        return jnp.where(x > 0, -jnp.log(jnp.where(x > 0, x, 1)), jnp.inf)

    def _near(self, x: Array, reach: Array) -> Array:
        return _positive_root(x / 2, reach)

    def _dual(self, y: Array) -> Array:
        return self._term(-y) - 1


class NegativeLogDet(AbstractDerived):
    """`-weight * log det x`, on symmetric positive definite matrices."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    @property
    def _definition(self) -> AbstractFunction:
        return Scaled(OfEigenvalues(LogBarrier()), self.weight)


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
