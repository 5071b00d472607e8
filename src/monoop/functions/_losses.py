"""Losses that compare each entry with zero or with a label. `Translated` moves the zero."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import tree
from .._core.constants import (
    Constant,
    largest,
    require,
    require_finite,
    require_nonnegative,
    require_positive_scalar,
    require_size,
)
from ._arithmetic import Scaled
from ._base import AbstractFunction
from ._calculus import MoreauEnvelope, Tilted
from ._derived import AbstractDerived
from ._forms import AbstractEntrywise, AbstractWeighted
from ._norms import L1Norm, L2Norm, soft_threshold
from ._roots import increasing_root
from ._sets import Box, Discs, Point
from ._shared import indicator, parameter


class Zero(AbstractDerived):
    """The constant 0, whose prox is the identity."""

    @property
    def _definition(self) -> AbstractFunction:
        return Linear(0.0)


class Linear(AbstractEntrywise):
    """`<slope, x>`."""

    slope: PyTree = parameter()
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_finite("slope", self.slope)

    def _value(self, x: Array, slope: Array) -> Array:
        return tree.inner(slope, x)

    def _prox(self, x: Array, step: Array, slope: Array) -> Array:
        return x - step * slope

    def conjugate(self) -> AbstractFunction:
        return Point(self.slope)

    @property
    def smoothness(self) -> Constant:
        return 0.0

    @property
    def _quadratic(self) -> bool:
        return True


class _AbstractHuber(AbstractDerived):
    delta: ArrayLike = parameter(default=1.0)
    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_positive_scalar("delta", self.delta)
        require_size("weight", self.weight)


class Huber(_AbstractHuber):
    """`weight` times the sum over entries of `x² / 2` where `|x| <= delta`, and `delta (|x| - delta / 2)` beyond."""

    @property
    def _definition(self) -> AbstractFunction:
        return Scaled(MoreauEnvelope(L1Norm(self.delta)), self.weight)


class RadialHuber(_AbstractHuber):
    """`weight` times Huber's function of the Euclidean norm of all entries."""

    @property
    def _definition(self) -> AbstractFunction:
        return Scaled(MoreauEnvelope(L2Norm(self.delta)), self.weight)


class Pinball(AbstractDerived):
    """The loss of quantile regression: `weight * sum(max(quantile * x, (quantile - 1) * x))`."""

    quantile: ArrayLike = parameter(default=0.5)
    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require("quantile", self.quantile, lambda q: (q >= 0) & (q <= 1), "from 0 to 1")
        require_nonnegative("weight", self.weight)

    @property
    def _ordered(self) -> bool:
        return True

    @property
    def _definition(self) -> AbstractFunction:
        return Tilted(L1Norm(self.weight / 2), self.weight * (self.quantile - 0.5))

    def conjugate(self) -> AbstractFunction:
        return Box(self.weight * (self.quantile - 1.0), self.weight * self.quantile)


class EpsilonInsensitive(AbstractEntrywise):
    """The loss of support vector regression: `sum(weight * max(|x| - epsilon, 0))`."""

    epsilon: PyTree = parameter(default=0.1)
    weight: PyTree = parameter(default=1.0)
    _by_modulus: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_nonnegative("epsilon", self.epsilon)
        require_nonnegative("weight", self.weight)

    def _value(self, x: Array, epsilon: Array, weight: Array) -> Array:
        return weight * jnp.maximum(jnp.abs(x) - epsilon, 0)

    def _prox(self, x: Array, step: Array, epsilon: Array, weight: Array) -> Array:
        excess = soft_threshold(x, epsilon)
        return x - excess + soft_threshold(excess, step * weight)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return L1Norm(self.epsilon)(y) + Discs.of(self.weight)(y)


class _AbstractMargin(AbstractWeighted):
    labels: PyTree = parameter(default=1.0)
    weight: PyTree = parameter(default=1.0)

    def __check_init__(self) -> None:
        require("labels", self.labels, lambda label: abs(label) == 1, "1 or -1 (for labels y of 0 and 1, pass 2 y - 1)")


class Hinge(_AbstractMargin):
    """`sum(weight * max(1 - labels * x, 0))`, for labels of 1 and -1."""

    def _term(self, x: Array, labels: Array) -> Array:
        return jnp.maximum(1 - labels * x, 0)

    def _near(self, x: Array, reach: Array, labels: Array) -> Array:
        return x + labels * jnp.clip(1 - labels * x, 0, reach)

    def _dual(self, y: Array, labels: Array) -> Array:
        return labels * y + indicator(jnp.maximum(labels * y, -1 - labels * y), 1.0)


class SquaredHinge(_AbstractMargin):
    """`sum(weight * max(1 - labels * x, 0)²)`, for labels of 1 and -1."""

    def _term(self, x: Array, labels: Array) -> Array:
        return jnp.maximum(1 - labels * x, 0) ** 2

    def _near(self, x: Array, reach: Array, labels: Array) -> Array:
        return x + labels * jnp.maximum(1 - labels * x, 0) * (2 * reach / (1 + 2 * reach))

    def _dual(self, y: Array, labels: Array) -> Array:
        return labels * y + y * y / 4 + indicator(labels * y, 1.0)

    @property
    def smoothness(self) -> Constant:
        return 2 * largest(self.weight)


class Logistic(_AbstractMargin):
    """`sum(weight * log(1 + exp(-labels * x)))`, for labels of 1 and -1."""

    def _term(self, x: Array, labels: Array) -> Array:
        return jax.nn.softplus(-labels * x)

    def _near(self, x: Array, reach: Array, labels: Array) -> Array:
        margin = labels * x
        return labels * increasing_root(lambda m: m - margin - reach * jax.nn.sigmoid(-m), margin, margin + reach)

    def _dual(self, y: Array, labels: Array) -> Array:
        p = jnp.clip(share := -labels * y, 0, 1)
        return xlogy(p, p) + xlog1py(1 - p, -p) + indicator(jnp.abs(share - p), 1.0)

    @property
    def smoothness(self) -> Constant:
        return largest(self.weight) / 4
