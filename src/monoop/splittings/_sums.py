"""Methods for a sum of many operators, each of which is only resolved."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from .._core import tree
from .._core.constants import number, require, require_scalar
from .._core.state import parts_of
from ..maps._base import AbstractMap, Bounds
from ..maps._resolvent import resolvent
from ._steps import given, optional


def _resolvents(operators: Any, step: ArrayLike) -> list[AbstractMap]:
    if not isinstance(operators, Sequence) or len(operators) < 2:
        raise ValueError("operators must be a list of at least two: for one, use proximal_point")
    return [resolvent(optional(A, "each of operators"), given(step)) for A in operators]


def _copies(z: PyTree, count: int) -> tuple:
    return parts_of(z, *(f"z{k + 1}" for k in range(count)))


class _MalitskyTam(AbstractMap):
    resolvents: list[AbstractMap]
    weight: ArrayLike = eqx.field(converter=tree.as_parameter)

    def __call__(self, z: PyTree) -> PyTree:
        first, *middle, last = self.resolvents
        z = _copies(z, len(middle) + 1)
        x = [first(z[0])]
        for k, J in enumerate(middle):
            x.append(J(tree.add(tree.sub(z[k + 1], z[k]), x[k])))
        x.append(last(tree.sub(tree.add(x[0], x[-1]), z[-1])))
        return tree.axpy(self.weight, tree.sub(tuple(x[1:]), tuple(x[:-1])), z)

    def start(self, x: PyTree) -> PyTree:
        return (tree.as_point(x),) * (len(self.resolvents) - 1)

    def solution(self, z: PyTree) -> PyTree:
        return self.resolvents[0](z[0])

    def _bounds(self) -> Bounds:
        return Bounds(number(self.weight))


def malitsky_tam(operators: Any, step: ArrayLike = 1.0, weight: ArrayLike = 0.9) -> AbstractMap:
    """Find a zero of a sum of n operators, resolving one after another, on n - 1 copies of the point.

    Every step is safe, and `weight`, between 0 and 1, is its averagedness. The solution is the resolvent of the first
    operator, so it meets a constraint there exactly.

    >>> import monoop as mo, monoop.functions as F
    >>> T = mo.malitsky_tam([F.Translated(F.L1Norm(), centre) for centre in (1.0, 2.0, 7.0)])  # Their median.
    >>> round(float(T.solution(mo.fixed_point(T, T.start(0.0)).value)), 3)
    2.0
    """
    require_scalar("weight", weight)
    require("weight", weight, lambda value: (value > 0) & (value < 1), "between 0 and 1")
    return _MalitskyTam(_resolvents(operators, step), weight)


class _Parallel(AbstractMap):
    resolvents: list[AbstractMap]

    def __call__(self, z: PyTree) -> PyTree:
        mean = self.solution(z := _copies(z, len(self.resolvents)))
        gaps = [tree.sub(own, mean) for own in z]
        return tuple(tree.add(gap, J(tree.sub(mean, gap))) for J, gap in zip(self.resolvents, gaps, strict=True))

    def start(self, x: PyTree) -> PyTree:
        return (tree.as_point(x),) * len(self.resolvents)

    def solution(self, z: PyTree) -> PyTree:
        return tree.scale(1 / len(z), functools.reduce(tree.add, z))

    def _bounds(self) -> Bounds:
        return Bounds(0.5)


def parallel_douglas_rachford(operators: Any, step: ArrayLike = 1.0) -> AbstractMap:
    """Find a zero of a sum of n operators by Douglas-Rachford in the product space: each has a copy of the point.

    The resolvents do not wait for each other, every step is safe, and the solution is the mean of the copies.
    """
    return _Parallel(_resolvents(operators, step))
