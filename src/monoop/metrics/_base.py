"""Diagonal and general metrics."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PyTree, Scalar

from .._core import definite, krylov, lengths, linear, system, tree
from .._core.constants import require_positive
from .._core.linear import Linear


class AbstractMetric(eqx.Module):
    """A symmetric, positive definite `M`."""

    @abc.abstractmethod
    def mv(self, x: PyTree) -> PyTree:
        """`M x`."""

    def solve(self, x: PyTree) -> PyTree:
        """`M^-1 x`."""
        return krylov.solve(self.mv, tree.as_point(x), symmetric=True)

    def _diagonal(self, like: PyTree) -> PyTree:
        """A rough, positive diagonal of `M`: the units in which derivative solves measure each entry."""
        return tree.spread(1.0, like)

    def inner(self, x: PyTree, y: PyTree) -> Scalar:
        """`<x, M y>`."""
        return tree.dot(tree.as_point(x), self.mv(y))

    def norm(self, x: PyTree) -> Scalar:
        """`sqrt(<x, M x>)`."""
        return lengths.norm(x := tree.as_point(x), self.mv(x))


class DiagonalMetric(AbstractMetric):
    """`M = diag(weights)`, for one weight or one per entry."""

    weights: PyTree = eqx.field(converter=tree.as_parameter)

    def __check_init__(self) -> None:
        require_positive("weights", self.weights)

    def mv(self, x: PyTree) -> PyTree:
        return tree.scale(self.weights, tree.as_point(x))

    def _diagonal(self, like: PyTree) -> PyTree:
        return tree.spread(self.weights, like)

    def solve(self, x: PyTree) -> PyTree:
        x = tree.as_point(x)
        return tree.scale(tree.reciprocal(tree.spread(self.weights, x, "weights")), x)


class Metric(AbstractMetric):
    """Any metric, as a symmetric positive definite array or lineax operator."""

    matrix: Linear

    def __init__(self, matrix: Any) -> None:
        self.matrix = linear.as_linear(matrix, "matrix")

    def __check_init__(self) -> None:
        definite.require_definite("matrix", self.matrix, strictly=True)

    def mv(self, x: PyTree) -> PyTree:
        return linear.apply(self.matrix, tree.as_point(x))

    def solve(self, x: PyTree) -> PyTree:
        return system.solve((system.Term(self.matrix),), tree.as_point(x), symmetric=True)
