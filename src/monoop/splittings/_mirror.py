"""Methods in the geometry of the entropy."""

from typing import Any

import jax
from jaxtyping import ArrayLike, PyTree

from .._core import tree
from .._core.constants import require
from ..maps._base import AbstractMap
from ..maps._bregman import BregmanResolvent
from ..operators._base import AbstractOperator
from ._gradients import extragradient
from ._steps import given, local_step, optional, single_valued


class _MirrorProx(AbstractMap):
    backward: BregmanResolvent
    B: AbstractOperator

    def __call__(self, z: PyTree) -> PyTree:
        trial = self.backward.against(z := tree.as_point(z), self.B._apply(z))
        return self.backward.against(z, self.B._apply(trial))

    def start(self, x: PyTree) -> PyTree:
        require("the start of mirror_prox, whose zeros would never move,", x, lambda x: x > 0, "positive")
        return tree.as_point(x)

    @property
    def equation(self) -> AbstractMap | None:
        """An entry that is nearly zero hardly moves in the entropy's geometry, even if it should."""
        return extragradient(self.backward.operator, self.B, self.backward.step, check=False)

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        step = local_step(self.B, z, jax.lax.stop_gradient(self.backward.step)) / 2
        return extragradient(self.backward.operator, self.B, step, check=False)

    @property
    def _has_momentum(self) -> bool:
        return True


def mirror_prox(A: Any, B: Any, step: ArrayLike) -> AbstractMap:
    """Find a zero of `A + B` by Nemirovski's method: extragradient with the steps of `bregman_resolvent(A)`.

    On simplices of total 1 it converges if `step` times the Lipschitz constant of `B` from the l1 to the maximum norm
    is below 1. For a matrix game that constant is the largest payoff in size, however large the matrix.
    """
    return _MirrorProx(BregmanResolvent(optional(A, "A"), given(step)), single_valued(optional(B, "B")))
