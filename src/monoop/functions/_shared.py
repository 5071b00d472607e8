"""The checks and the guarded arithmetic that values and proxes share."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._core import tree
from .._core.constants import (
    concrete,
    require_positive,
)

parameter = functools.partial(eqx.field, converter=tree.as_parameter)
# A radius or a total. A concrete one that empties its set is refused, and a traced one turns into NaN.
extent = functools.partial(
    eqx.field, converter=lambda a: tree.as_parameter(a) if concrete(a) else tree.spoil(1.0 * a, a < 0)
)


def indicator(violation: Array, size: ArrayLike) -> Array:
    """0 where `violation` is at most rounding error in numbers of this `size`, and infinity elsewhere."""
    inside = violation <= float(jnp.finfo(violation.dtype).eps) ** 0.6 * size
    return tree.spoil(jnp.where(inside, jnp.zeros_like(violation), jnp.inf), jnp.isnan(violation))


def weighted(prox: Callable[..., Any], weight: ArrayLike, x: PyTree, step: PyTree) -> PyTree:
    """`prox(weight * step)`, which is `x` itself for a weight of 0."""
    absent = jnp.equal(weight, 0)
    return tree.where(absent, x, prox(tree.scale(jnp.where(absent, 1, weight), step)))


def times(weight: Array, value: Array) -> Array:
    """`weight * value`. A term of weight 0 vanishes even where it is infinite."""
    return weight * jnp.where((weight == 0) & jnp.isinf(value), 0, value)


def prox_arguments(x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
    """Check the arguments of a prox. The step stays a scalar, or takes the structure of `x`."""
    require_positive("step", step)
    x = tree.as_point(x)
    return x, tree.as_step(step, x)


def require_one_step(owner: object, step: PyTree) -> None:
    if not tree.is_scalar(step):
        raise ValueError(
            f"{type(owner).__name__} couples its entries, so its prox takes one scalar step, not one per entry. "
            "For a prox in another metric use resolvent(Subdifferential(f), metric=Metric(matrix))."
        )
