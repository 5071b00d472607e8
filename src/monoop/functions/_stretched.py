"""A function of stretched coordinates."""

import jax
from jaxtyping import PyTree, Scalar

from .._core import tree
from .._core.constants import (
    Constant,
    Number,
    largest,
    lift,
    require,
    require_finite,
    smallest,
)
from ._base import AbstractFunction, AbstractRule
from ._shared import parameter, prox_arguments


class Stretched(AbstractRule):
    """`function(diagonal * x)`, for a nonzero scalar or one nonzero factor per entry."""

    diagonal: PyTree = parameter()

    def __check_init__(self) -> None:
        require_finite("diagonal", self.diagonal)
        require("diagonal", self.diagonal, lambda d: d != 0, "nonzero")

    def __call__(self, x: PyTree) -> Scalar:
        return self.function(tree.scale(self.diagonal, tree.as_point(x)))

    def gradient(self, x: PyTree) -> PyTree:
        return tree.scale(self.diagonal, self.function.gradient(tree.scale(self.diagonal, tree.as_point(x))))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        diagonal = tree.as_step(self.diagonal, x, "diagonal")
        longer = tree.product(step, tree.product(diagonal, diagonal))
        return tree.scale(tree.reciprocal(diagonal), self.function.prox(tree.scale(diagonal, x), longer))

    def conjugate(self) -> AbstractFunction:
        return Stretched(self.function.conjugate(), tree.reciprocal(self.diagonal))

    @property
    def _squares(self) -> PyTree:
        return jax.tree.map(lambda d: d * d, self.diagonal)

    @property
    def strong_convexity(self) -> Number:
        return self.function.strong_convexity * smallest(self._squares)

    @property
    def smoothness(self) -> Constant:
        return lift(lambda bound: bound * largest(self._squares), self.function.smoothness)
