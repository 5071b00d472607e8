"""What a convex function is."""

import abc
import types
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Scalar

from .._core import tree
from .._core.constants import (
    Constant,
    Number,
)
from .._core.direct import Direct
from .._core.system import Term

ARITHMETIC = types.SimpleNamespace()  # The subclasses that its methods return, which `_arithmetic` enters here.


class AbstractFunction(eqx.Module):
    """A proper, closed, convex function of a pytree. A subclass defines `__call__` and `prox`."""

    __array_ufunc__ = None  # Lets `numpy_scalar * function` reach `__rmul__`.

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Scalar:
        """The value at `x`, which is infinite outside the domain."""

    @abc.abstractmethod
    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        """The minimiser of `f(p) + |p - x|² / (2 step)`. `step` is a scalar, or one step per entry."""

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        """The same as `prox`. A function with an iterative prox overrides this to start from `guess`."""
        return self.prox(x, step)

    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of a differentiable function."""
        return tree.conj(jax.grad(self.__call__)(tree.as_point(x)))

    def conjugate(self) -> "AbstractFunction":
        """The convex conjugate `f*(y) = sup <x, y> - f(x)`."""
        return ARITHMETIC.conjugate(self)

    @property
    def strong_convexity(self) -> Number:
        """A modulus of strong convexity: 0 if none is known."""
        return 0.0

    @property
    def smoothness(self) -> Constant:
        """A Lipschitz constant of the gradient: `None` if none is known."""
        return None

    def __rmul__(self, factor: ArrayLike) -> "AbstractFunction":
        return ARITHMETIC.scaled(self, factor)

    __mul__ = __rmul__

    def __add__(self, other: object) -> Any:
        return ARITHMETIC.sum(self, other) if isinstance(other, AbstractFunction) else NotImplemented

    def __radd__(self, other: object) -> Any:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # As `sum` begins.

    @property
    def _differentiable(self) -> bool:
        return self.smoothness is not None

    @property
    def _ordered(self) -> bool:
        """Whether it compares entries, or has for another reason no meaning on complex ones."""
        return False

    def _point(self, x: PyTree) -> PyTree:
        if self._ordered:
            why = f"{type(self).__name__} acts on real numbers only: apply it to the real and imaginary parts"
            tree.require_real("the point", x, why)
        return tree.as_point(x)

    def _direct(self, step: PyTree) -> Direct | None:
        """The prox at this step with its factorisation done, if it has one."""
        return None

    def _conjugate_value(self, y: PyTree) -> Scalar:
        raise NotImplementedError(f"the conjugate of {type(self).__name__} has a prox, but no closed-form value")

    @property
    def _entrywise(self) -> bool:
        """Whether it is known to be a sum over entries."""
        return False

    @property
    def _quadratic(self) -> bool:
        """Whether its gradient is known to be affine."""
        return False

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        """That of a quadratic, if its entries are known."""
        if not (self._quadratic and self._entrywise):
            return None
        ones = jax.tree.map(jnp.ones_like, zero := tree.zeros(like))
        return (Term(None, jax.tree.map(jnp.real, jax.jvp(self.gradient, (zero,), (ones,))[1])),)


def require_function(value: object) -> None:
    if not isinstance(value, AbstractFunction):
        raise TypeError(
            f"expected a function from monoop.functions, not a {type(value).__name__}: "
            "wrap your own in functions.Smooth or functions.Proximable"
        )


class AbstractRule(AbstractFunction):
    """A function made from one other, whose constants it has unless it says otherwise."""

    function: AbstractFunction

    def __check_init__(self) -> None:
        require_function(self.function)

    @property
    def _differentiable(self) -> bool:
        return self.function._differentiable

    @property
    def strong_convexity(self) -> Number:
        return self.function.strong_convexity

    @property
    def smoothness(self) -> Constant:
        return self.function.smoothness

    @property
    def _entrywise(self) -> bool:
        return self.function._entrywise

    @property
    def _quadratic(self) -> bool:
        return self.function._quadratic
