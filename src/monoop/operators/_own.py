"""Operators from a user's own function, with declared constants."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import ArrayLike, PyTree

from .._core import tree
from .._core.constants import lift, number, require_moduli, require_positive
from ._base import AbstractOperator, Moduli
from ._kkt import as_pair


class _AbstractDeclared(AbstractOperator):
    function: Callable[..., Any]
    _declared: tuple

    def __init__(
        self,
        function: Callable[..., Any],
        lipschitz: ArrayLike | None = None,
        *,
        strong_monotonicity: ArrayLike = 0.0,
        cocoercivity: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not a {type(function).__name__}")
        require_moduli(("strong_monotonicity", strong_monotonicity), ("lipschitz", lipschitz))
        require_positive("cocoercivity", cocoercivity)
        self.function, self._declared = function, tree.as_parameter((strong_monotonicity, lipschitz, cocoercivity))

    @property
    def _single_valued(self) -> bool:
        return True

    def _moduli(self) -> Moduli:
        strong, lipschitz, cocoercive = self._declared
        return Moduli(number(strong), lift(number, lipschitz), lift(number, cocoercive))


class Monotone(_AbstractDeclared):
    """Any monotone JAX function. The constants are taken on trust, and those left out stay unknown.

    >>> import jax.numpy as jnp, monoop as mo
    >>> mo.forward(mo.Monotone(jnp.tanh, cocoercivity=1.0), 0.5).averagedness
    0.25
    """

    def _apply(self, x: PyTree) -> PyTree:
        return tree.cast(self.function(x), x, "what the function returns")


class Saddle(_AbstractDeclared):
    """`(x, y) -> (gradient in x, minus gradient in y)` of `function(x, y)`, which is convex in x and concave in y.

    Its zeros are the saddle points. The constants are declared as for `Monotone`.
    """

    def _apply(self, x: PyTree) -> PyTree:
        down, up = tree.conj(jax.grad(self.function, (0, 1))(*as_pair(x)))
        return down, tree.scale(-1.0, up)


class Resolved(AbstractOperator):
    """The monotone operator whose resolvent is the JAX function `resolvent(x, step, guess)`.

    `step` is a number or has one entry for each of `x`, and `guess` is a point near the answer.

    >>> import jax.numpy as jnp, monoop as mo
    >>> sign = mo.Resolved(lambda x, step, guess: x - jnp.clip(x, -step, step))
    >>> float(mo.resolvent(sign, 0.5)(2.0))
    1.5
    """

    resolvent: Callable[..., Any]

    def __check_init__(self) -> None:
        if not callable(self.resolvent):
            raise TypeError(f"resolvent must be callable, not a {type(self.resolvent).__name__}")

    @property
    def _single_valued(self) -> bool:
        return False

    def _moduli(self) -> Moduli:
        return Moduli()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return tree.cast(self.resolvent(x, step, guess), x, "what the resolvent returns")
