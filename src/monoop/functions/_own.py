"""A user's own function, from its value or from its prox."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Scalar

from .._core import inner, tree
from .._core.constants import Constant, Number, lift, number, require_moduli
from ._base import AbstractFunction
from ._shared import prox_arguments, require_one_step


class Smooth(AbstractFunction):
    """A differentiable convex JAX function, with the constants that you declare. Its prox is an inner solve.

    Without `smoothness`, the Lipschitz constant of its gradient, there is no prox and no default step.

    >>> import jax.numpy as jnp, monoop.functions as F
    >>> f = F.Smooth(lambda x: jnp.sum(jnp.sqrt(1 + x**2)), smoothness=1.0)
    >>> round(float(f.prox(1.35, 1.0)), 4)
    0.75
    """

    function: Callable[..., Any]
    _smoothness: ArrayLike | None
    _strong_convexity: ArrayLike

    def __init__(
        self, function: Callable[..., Any], smoothness: ArrayLike | None = None, strong_convexity: ArrayLike = 0.0
    ) -> None:
        require_moduli(("strong_convexity", strong_convexity), ("smoothness", smoothness))
        self.function = function
        self._smoothness, self._strong_convexity = tree.as_parameter((smoothness, strong_convexity))

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return jnp.asarray(tree.require_real("the value of the function", self.function(x)), tree.dtype(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        x, step = prox_arguments(x, step)
        return inner.resolve(self.gradient, self.smoothness, x, step, tree.as_point(guess), symmetric=True)

    @property
    def _differentiable(self) -> bool:
        return True

    @property
    def strong_convexity(self) -> Number:
        return number(self._strong_convexity)

    @property
    def smoothness(self) -> Constant:
        return lift(number, self._smoothness)


class Proximable(AbstractFunction):
    """A convex function given by `value(x)` and `prox(x, step)`.

    If it is a sum over entries, say `separable=True`, and `prox` may then be given one step per entry.

    >>> import jax.numpy as jnp, monoop.functions as F
    >>> ramp = F.Proximable(lambda x: jnp.maximum(x, 0).sum(), lambda x, step: x - jnp.clip(x, 0, step))
    >>> float(ramp.conjugate().prox(3.0, 1.0))
    1.0
    """

    _value: Callable[..., Any]
    _prox: Callable[..., Any]
    _separable: bool = eqx.field(static=True)
    _strong_convexity: ArrayLike

    def __init__(
        self,
        value: Callable[..., Any],
        prox: Callable[..., Any],
        *,
        separable: bool = False,
        strong_convexity: ArrayLike = 0.0,
    ) -> None:
        require_moduli(("strong_convexity", strong_convexity), ("smoothness", None))
        self._value, self._prox, self._separable = value, prox, separable
        self._strong_convexity = tree.as_parameter(strong_convexity)

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return jnp.asarray(tree.require_real("the value of the function", self._value(x)), tree.dtype(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        if not self._separable:
            require_one_step(self, step)
        near = tree.cast(self._prox(x, step), x, "what prox returns")
        return jax.tree.map(lambda p, *given: tree.spoil(p, tree.any_nan(*given)), near, x, tree.spread(step, x))

    @property
    def strong_convexity(self) -> Number:
        return number(self._strong_convexity)
