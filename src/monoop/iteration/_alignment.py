"""How far an adjoint's gradient is from the implicit one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from .._core import lengths, tree
from ._adjoints import AbstractAdjoint, Implicit


class Alignment(NamedTuple):
    """A gradient `d` beside a reference `g`.

    Attributes:
        cosine: `<d, g> / (|d| |g|)`. It is positive exactly when `-d` leads downhill, and 0 if either is zero.
        bias: `|d - g| / |g|`.
    """

    cosine: Scalar
    bias: Scalar


def alignment(
    loss: Callable[..., Any], parameters: PyTree, adjoint: AbstractAdjoint, reference: AbstractAdjoint | None = None
) -> Alignment:
    """Compare the gradient of `loss(parameters, adjoint)` with that under `reference`, by default `Implicit()`.

    >>> import monoop as mo
    >>> loss = lambda t, adjoint: mo.iterate(lambda z: z / 2 + t, 0.0, 60, adjoint=adjoint)
    >>> [round(float(value), 3) for value in mo.alignment(loss, 1.0, mo.Truncated(2))]
    [1.0, 0.25]
    """
    parameters = tree.as_parameter(parameters)
    found, exact = (eqx.filter_grad(loss)(parameters, a) for a in (adjoint, reference or Implicit()))
    gap = lengths.norm(tree.sub(found, exact))
    cosine = tree.quotient(tree.dot(found, exact), lengths.norm(found) * lengths.norm(exact))
    return Alignment(cosine, jnp.where(gap == 0, 0, gap / lengths.norm(exact)))
