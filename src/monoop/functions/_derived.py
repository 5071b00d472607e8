"""Functions that are defined by others."""

import abc

from jaxtyping import PyTree, Scalar

from .._core.constants import (
    Constant,
    Number,
)
from ._base import AbstractFunction


class AbstractDerived(AbstractFunction):
    """A function that is another one under its usual name."""

    @property
    @abc.abstractmethod
    def _definition(self) -> AbstractFunction: ...

    def __call__(self, x: PyTree) -> Scalar:
        return self._definition(self._point(x))

    def gradient(self, x: PyTree) -> PyTree:
        return self._definition.gradient(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._definition.prox(self._point(x), step)

    def conjugate(self) -> AbstractFunction:
        return self._definition.conjugate()

    @property
    def strong_convexity(self) -> Number:
        return self._definition.strong_convexity

    @property
    def smoothness(self) -> Constant:
        return self._definition.smoothness

    @property
    def _entrywise(self) -> bool:
        return self._definition._entrywise

    @property
    def _quadratic(self) -> bool:
        return self._definition._quadratic
