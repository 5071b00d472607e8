"""Operators made from others: the Yosida approximation, `L^T A L` and the block product."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PyTree

from .._core import inner, linear, spectrum, tree
from .._core.constants import (
    inverse,
    inverse_or_one,
    largest,
    lift,
    number,
    require_positive_scalar,
    smallest,
)
from .._core.linear import Linear
from ..functions._base import AbstractFunction
from ..functions._calculus import smoothed_resolvent
from ._base import AbstractOperator, Moduli
from ._subdifferential import as_operator


class Yosida(AbstractOperator):
    """`(I - resolvent(A, width)) / width`: a cocoercive operator with the zeros of `A`."""

    operator: AbstractOperator
    width: ArrayLike

    def __init__(self, A: Any, width: ArrayLike = 1.0) -> None:
        require_positive_scalar("width", width)
        self.operator, self.width = as_operator(A, "A"), tree.as_parameter(width)
        self.operator._require_resolvent()

    @property
    def _single_valued(self) -> bool:
        return True

    def _moduli(self) -> Moduli:
        # It is the inverse of A^-1 + width I.
        strong, lipschitz, cocoercive, symmetric = self.operator._moduli().sharpened()
        width = number(self.width)
        return Moduli(
            strong / (1 + width * strong), lipschitz, width + (0.0 if cocoercive is None else cocoercive), symmetric
        )

    def _apply(self, x: PyTree) -> PyTree:
        width = tree.as_step(self.width, x)
        return tree.scale(1 / width, tree.sub(x, self.operator._resolve(x, width, x)))

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return smoothed_resolvent(lambda x, longer: self.operator._resolve(x, longer, guess), self.width, x, step)


class Pullback(AbstractOperator):
    """`L^T A L`, for an array or a lineax operator `L`. For `A = ∂g` it is the subdifferential of `g(L x)`.

    Its resolvent is an inner solve. In a loop, `pdhg` is usually the faster way to treat such a term.
    """

    operator: AbstractOperator
    L: Linear

    def __init__(self, A: Any, L: Any) -> None:
        self.operator, self.L = as_operator(A, "A"), linear.as_linear(L, "L")

    @property
    def _single_valued(self) -> bool:
        return self.operator._single_valued

    def _moduli(self) -> Moduli:
        strong, lipschitz, cocoercive, symmetric = self.operator._moduli().sharpened()
        square, entries = spectrum.norm(self.L) ** 2, spectrum.dense(self.L)
        return Moduli(
            0.0 if entries is None else strong * spectrum.least_singular_value(entries) ** 2,
            lift(lambda bound: bound * square, lipschitz),
            lift(lambda beta: inverse(inverse(beta) * square), cocoercive) if lipschitz is not None else None,
            symmetric,
        )

    def _apply(self, x: PyTree) -> PyTree:
        return linear.apply_transpose(self.L, self.operator._apply(linear.apply(self.L, x)))

    def _require_resolvent(self) -> None:
        self.operator._require_resolvent()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        if self._single_valued and self.operator.lipschitz is not None:
            return super()._resolve(x, step, guess)
        # The answer is x - step L^T u, where u is a zero of A^-1 - L (x - step L^T u).
        mirror = self.operator.inverse()
        short = tree.as_step(jax.lax.stop_gradient(inverse_or_one(largest(step) * spectrum.norm(self.L) ** 2)), x)

        def point(u: PyTree) -> PyTree:
            return tree.sub(x, tree.scale(step, linear.apply_transpose(self.L, u)))

        def advance(u: PyTree) -> PyTree:
            return mirror._resolve(tree.axpy(short, linear.apply(self.L, point(u)), u), short, u)

        like = tree.scale(short, linear.apply(self.L, x))
        return point(inner.fixed_point(advance, tree.zeros(like), like, "a resolvent"))


def _is_part(node: Any) -> bool:
    return isinstance(node, AbstractOperator | AbstractFunction)


class Product(AbstractOperator):
    """A pytree of operators or functions, each acting on its own part of a point of that structure."""

    operators: PyTree = eqx.field(
        converter=lambda parts: jax.tree.map(lambda A: as_operator(A, "each of operators"), parts, is_leaf=_is_part)
    )

    @property
    def _parts(self) -> list[AbstractOperator]:
        return jax.tree.leaves(self.operators, is_leaf=_is_part)

    def _map(self, rule: Any, *trees: PyTree) -> PyTree:
        return tree.blockwise(rule, self.operators, AbstractOperator, *trees)

    @property
    def _single_valued(self) -> bool:
        return all(part._single_valued for part in self._parts)

    def _moduli(self) -> Moduli:
        strong, lipschitz, cocoercive, symmetric = zip(*(p._moduli().sharpened() for p in self._parts), strict=True)
        return Moduli(smallest(strong), lift(largest, *lipschitz), lift(smallest, *cocoercive), all(symmetric))

    def _apply(self, x: PyTree) -> PyTree:
        return self._map(lambda A, part: A._apply(part), x)

    def _require_resolvent(self) -> None:
        for part in self._parts:
            part._require_resolvent()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        steps = self._map(lambda _: step) if tree.is_scalar(step) else step
        return self._map(lambda A, *arguments: A._resolve(*arguments), x, steps, guess)

    def inverse(self) -> AbstractOperator:
        return Product(self._map(lambda A: A.inverse()))
