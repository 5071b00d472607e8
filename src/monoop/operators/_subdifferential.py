"""The operators of convex functions."""

from jaxtyping import PyTree

from ..functions._base import AbstractFunction
from ._base import AbstractOperator, Moduli


class Subdifferential(AbstractOperator):
    """The subdifferential of `function`. Its resolvent is the prox; for a smooth function it is the gradient."""

    function: AbstractFunction

    def __check_init__(self) -> None:
        if not isinstance(self.function, AbstractFunction):
            raise TypeError(f"function must come from monoop.functions, not be a {type(self.function).__name__}")

    @property
    def _single_valued(self) -> bool:
        return self.function.smoothness is not None

    def _moduli(self) -> Moduli:
        return Moduli(self.function.strong_convexity, self.function.smoothness, None, symmetric=True)

    def _apply(self, x: PyTree) -> PyTree:
        return self.function.gradient(x)

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return self.function.prox_near(x, step, guess)

    def inverse(self) -> AbstractOperator:
        return Subdifferential(self.function.conjugate())


def as_operator(value: object, name: str) -> AbstractOperator:
    """Let a function stand for its subdifferential."""
    if isinstance(value, AbstractFunction):
        return Subdifferential(value)
    if not isinstance(value, AbstractOperator):
        raise TypeError(f"{name} must be a monoop operator or function, not {type(value).__name__}")
    return value
