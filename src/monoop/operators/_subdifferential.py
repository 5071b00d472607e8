"""The operators of convex functions."""

from typing import Any

from jaxtyping import ArrayLike, PyTree

from .._core.direct import Direct
from .._core.system import Term
from ..functions._arithmetic import Sum
from ..functions._base import AbstractFunction, require_function
from ..functions._own import Smooth
from ._base import AbstractOperator, Moduli
from ._base import Sum as OperatorSum


class Subdifferential(AbstractOperator):
    """The subdifferential of `function`. Its resolvent is the prox; for a smooth function it is the gradient."""

    function: AbstractFunction

    def __check_init__(self) -> None:
        require_function(self.function)

    @property
    def _single_valued(self) -> bool:
        return self.function._differentiable

    def _moduli(self) -> Moduli:
        return Moduli(self.function.strong_convexity, self.function.smoothness, None, symmetric=True)

    def _apply(self, x: PyTree) -> PyTree:
        return self.function.gradient(x)

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return self.function.prox_near(x, step, guess)

    def _direct(self, step: PyTree) -> Direct | None:
        return self.function._direct(step)

    def _jacobian(self, like: PyTree) -> tuple[Term, ...] | None:
        return self.function._hessian(like)

    def inverse(self) -> AbstractOperator:
        return Subdifferential(self.function.conjugate())


def Gradient(function: Any, lipschitz: ArrayLike | None = None) -> AbstractOperator:
    """The gradient of a smooth function from `monoop.functions`, or of a convex JAX function with this constant."""
    if not isinstance(function, AbstractFunction):
        return Subdifferential(Smooth(function, lipschitz))
    if not function._differentiable:
        raise TypeError(f"{type(function).__name__} is not known to be differentiable: use Subdifferential")
    return Subdifferential(function if lipschitz is None else Smooth(function, lipschitz, function.strong_convexity))


def NormalCone(indicator: AbstractFunction) -> AbstractOperator:
    """The normal cone of a set, which is given by its indicator. Its resolvent is the projection."""
    return Subdifferential(indicator)


def function_of(A: AbstractOperator) -> AbstractFunction | None:
    """That whose subdifferential `A` is known to be."""
    if isinstance(A, OperatorSum):
        first, second = function_of(A.first), function_of(A.second)
        return None if first is None or second is None else first + second
    return A.function if isinstance(A, Subdifferential) else None


def is_quadratic(A: AbstractOperator) -> bool:
    return (function := function_of(A)) is not None and function._quadratic


def as_operator(value: object, name: str) -> AbstractOperator:
    """Let a function stand for its subdifferential."""
    if isinstance(value, Sum):
        return as_operator(value.first, name) + as_operator(value.second, name)
    if isinstance(value, AbstractFunction):
        return Subdifferential(value)
    if not isinstance(value, AbstractOperator):
        raise TypeError(
            f"{name} must be a monoop operator or function, not {type(value).__name__}: "
            "wrap your own in Monotone or functions.Smooth"
        )
    return value
