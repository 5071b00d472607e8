"""What the methods share: default steps, and the checks of given ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import ArrayLike, PyTree, Scalar

from .._core import spectrum, tree
from .._core.constants import (
    Constant,
    Number,
    choose,
    concrete,
    inverse,
    number,
    require_positive_scalar,
)
from .._core.derivative import untaped
from ..functions._losses import Zero
from ..maps._forward import NOT_COCOERCIVE
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator
from ..operators._subdifferential import as_operator

ROOM = 0.98  # The share of the step condition that default primal-dual steps use.


def rebalanced(change: Scalar, most: float, primal: Scalar, dual: Scalar, lopsided: float) -> Scalar:
    """A `change` in the weight of the primal part, held within the factor `most`.

    Nor may it set the parts' sizes further than `lopsided` apart, at which the smaller would hardly move.
    """
    ratio = tree.quotient(dual, primal, jnp.inf)
    return jnp.clip(change, jnp.clip(ratio / lopsided, 1 / most, 1), jnp.clip(ratio * lopsided, 1, most))


def optional(value: Any, name: str) -> AbstractOperator:
    """An operator, a function, or `None` for a term that is absent."""
    return as_operator(Zero() if value is None else value, name)


def single_valued(B: AbstractOperator) -> AbstractOperator:
    if not B._single_valued:
        raise TypeError(
            f"B is a {type(B).__name__} that is not known to be single-valued: make it A, which is resolved"
        )
    return B


def is_auto(step: Any) -> bool:
    if isinstance(step, str) and step != "auto":
        raise ValueError(f"step must be a number or 'auto', not {step!r}")
    return isinstance(step, str)


def local_step(B: AbstractOperator, x: PyTree, otherwise: ArrayLike) -> Scalar:
    """One over the norm of the Jacobian of `B` at `x`, without a derivative, or `otherwise` where that says nothing."""

    def estimate(x: PyTree) -> Scalar:
        jacobian = lx.FunctionLinearOperator(jax.linearize(B._apply, x)[1], jax.eval_shape(lambda: x))
        return tree.as_step(spectrum.estimated_norm(jacobian), x)

    norm = untaped(estimate, x)
    return jnp.where((norm > 0) & jnp.isfinite(norm), 1 / norm, jax.lax.stop_gradient(tree.as_step(otherwise, x)))


def share_of(limit: Constant, share: float, needs: str) -> Number:
    """A default step: `share` of the longest safe one, or 1 if any step is safe."""
    if concrete(limit) and limit == 0:
        raise ValueError(f"there is no default step, because {needs}. {NOT_COCOERCIVE}")
    if limit is None:
        raise ValueError(f"there is no default step, because {needs}. Declare that constant, or give a step.")
    return jax.lax.stop_gradient(choose(limit == float("inf"), 1.0, share * limit))


def given(step: Any, name: str = "step") -> Number:
    require_positive_scalar(name, step)
    return number(step)


def forward_backward_averagedness(step: Number, cocoercivity: Constant) -> Constant:
    """That of a resolvent after a forward step, which several methods share in their own metrics."""
    return (
        None
        if cocoercivity is None
        else choose(step < 2 * cocoercivity, inverse(2 - step * inverse(2 * cocoercivity)), float("inf"))
    )


class Leading(AbstractMetric):
    """Measures only the first `parts` of a state, for methods that carry a warm start or a counter after them."""

    parts: int = eqx.field(default=1, static=True)

    def mv(self, x: PyTree) -> PyTree:
        return *x[: self.parts], *tree.zeros(x[self.parts :])


class Beside(AbstractMetric):
    """A metric of the parts before what is carried."""

    metric: AbstractMetric

    def mv(self, x: PyTree) -> PyTree:
        return *self.metric.mv(x[:-1]), x[-1]

    def _diagonal(self, like: PyTree) -> PyTree:
        return *self.metric._diagonal(like[:-1]), super()._diagonal(like[-1])
