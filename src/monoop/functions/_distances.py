"""Distances to a set, which is given by its indicator."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Scalar

from .._core import lengths, tree
from .._core.constants import require_size
from ._arithmetic import Scaled
from ._base import AbstractFunction, require_function
from ._calculus import MoreauEnvelope
from ._derived import AbstractDerived
from ._norms import L2Ball
from ._shared import parameter, prox_arguments, require_one_step


class Distance(AbstractFunction):
    """`weight` times the Euclidean distance to the set."""

    indicator: AbstractFunction
    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_function(self.indicator)
        require_size("weight", self.weight)

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return tree.scale(self.weight, lengths.norm(tree.sub(x, self.indicator.prox(x, 1.0))))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        require_one_step(self, step)
        way, reach = tree.sub(self.indicator.prox(x, 1.0), x), tree.scale(self.weight, step)
        length = lengths.norm(way)
        return tree.axpy(
            jnp.where((length <= reach) & (reach != 0), 1, tree.quotient(reach, length, 0 * reach)), way, x
        )

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return self.indicator.conjugate()(y) + L2Ball(self.weight)(y)


class SquaredDistance(AbstractDerived):
    """`weight` times half the squared Euclidean distance to the set. It is smooth."""

    indicator: AbstractFunction
    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_function(self.indicator)
        require_size("weight", self.weight)

    @property
    def _definition(self) -> AbstractFunction:
        return Scaled(MoreauEnvelope(self.indicator), self.weight)
