"""Explicit steps."""

from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from .._core import spectrum, tree
from .._core.constants import (
    Constant,
    choose,
    concrete,
    inverse,
    largest,
    lift,
    require_below,
    require_positive,
    smallest,
    sqrt,
)
from ..metrics._base import AbstractMetric, DiagonalMetric
from ..operators._base import AbstractOperator
from ..operators._subdifferential import as_operator
from ._base import AbstractMap, Bounds

NOT_COCOERCIVE = (
    "No step is safe for an operator that is not cocoercive, such as a rotation: use tseng or extragradient."
)


def shorten(name: str, cocoercivity: Constant) -> str:
    """The advice on an explicit step that is too long."""
    return NOT_COCOERCIVE if concrete(cocoercivity) and cocoercivity == 0 else f"Shorten {name}."


class Forward(AbstractMap):
    """`I - step B`."""

    operator: AbstractOperator
    step: PyTree = eqx.field(converter=tree.as_parameter)

    def __call__(self, z: PyTree) -> PyTree:
        z = tree.as_point(z)
        return tree.sub(z, tree.scale(self.step, self.operator._apply(z)))

    @property
    def metric(self) -> AbstractMetric | None:
        return None if tree.is_scalar(self.step) else DiagonalMetric(tree.reciprocal(self.step))

    def _bounds(self) -> Bounds:
        strong, lipschitz, cocoercive, symmetric = self.operator._moduli().sharpened()
        if lipschitz is None:
            return Bounds()
        low, high = smallest(self.step) * strong, largest(self.step) * lipschitz
        averaged = lift(lambda beta: largest(self.step) * inverse(2 * beta), cocoercive)
        if symmetric:
            return Bounds(averaged, largest(abs(1 - low), abs(1 - high)))
        square = 1 - 2 * low + high * high
        if averaged is not None:
            square = choose(averaged <= 1, smallest(square, 1 - 2 * low * (1 - smallest(averaged, 1.0))), square)
        return Bounds(averaged, sqrt(square))


def forward(B: Any, step: PyTree = 1.0, *, check: bool = True) -> AbstractMap:
    """The explicit step `I - step B` on a single-valued operator, or on the gradient of a smooth function.

    It is averaged when `step < 2 * cocoercivity`. A longer step is refused, unless `check=False`.

    >>> import monoop as mo
    >>> mo.forward(mo.functions.SquaredL2Norm(4.0), 0.25).averagedness
    0.5
    """
    B = as_operator(B, "B")
    require_positive("step", step)
    if not B._single_valued:
        raise TypeError(f"B is a {type(B).__name__} that is not known to be single-valued: use resolvent(B)")
    with spectrum.without_margin():
        cocoercivity = B.cocoercivity if check else None
    if cocoercivity is not None:
        require_below("step < 2 * cocoercivity", largest(step), 2 * cocoercivity, shorten("step", cocoercivity))
    return Forward(B, step)
