"""Quadratic functions, and the affine set."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import definite, lengths, linear, spectrum, system, tree
from .._core.constants import (
    Constant,
    Number,
    concrete,
    number,
    require_finite,
    require_size,
)
from .._core.direct import Direct, solve_shifted
from .._core.linear import Linear
from .._core.system import Term
from ._base import AbstractFunction
from ._shared import indicator, prox_arguments

_EMPTY = 0.3  # As a power of the rounding unit: what the pseudo-inverse of a poor matrix may miss by.


def _pseudo_solve(matrix: Array, b: Array, size: Scalar) -> tuple[Array, Scalar]:
    """The least solution of `matrix @ x = b`, and 0 or infinity for whether it is exact, up to rounding in `size`."""
    x = jnp.linalg.lstsq(matrix, b)[0]
    return x, indicator(lengths.norm(tree.matmul(matrix, x) - b), size + lengths.norm(b))


def _entries(matrix: Linear, like: PyTree) -> Array:
    return linear.matrix_of(lambda x: linear.apply(matrix, x), like)


class Quadratic(AbstractFunction):
    """`<x, matrix @ x> / 2 + <offset, x>`, for a symmetric positive semidefinite array or lineax operator."""

    matrix: Linear
    offset: PyTree

    def __init__(self, matrix: Any, offset: PyTree = 0.0) -> None:
        self.matrix, self.offset = linear.as_linear(matrix, "matrix"), tree.as_parameter(offset)

    def __check_init__(self) -> None:
        definite.require_definite("matrix", self.matrix, strictly=False)
        require_finite("offset", self.offset)

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return tree.dot(x, tree.axpy(0.5, linear.apply(self.matrix, x), tree.spread(self.offset, x, "offset")))

    def gradient(self, x: PyTree) -> PyTree:
        x = tree.as_point(x)
        return tree.add(linear.apply(self.matrix, x), tree.spread(self.offset, x, "offset"))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return solve_shifted(self.matrix, self.offset, *prox_arguments(x, step), symmetric=True)

    def _direct(self, step: PyTree) -> Direct | None:
        return Direct.of(self.matrix, self.offset, step)

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return (Term(self.matrix),)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        pull = tree.ravel(tree.sub(y, tree.spread(self.offset, y)))[0]
        x, exact = _pseudo_solve(_entries(self.matrix, y), pull, lengths.norm(y))
        return tree.dot(x, pull) / 2 + exact

    @property
    def strong_convexity(self) -> Number:
        entries = spectrum.dense(self.matrix)
        return 0.0 if entries is None else spectrum.least_singular_value(entries)

    @property
    def smoothness(self) -> Constant:
        return spectrum.norm(self.matrix)

    @property
    def _quadratic(self) -> bool:
        return True


class LeastSquares(AbstractFunction):
    """`weight * |A @ x - b|² / 2`, for an array or a lineax operator `A`."""

    A: Linear
    b: PyTree
    weight: ArrayLike

    def __init__(self, A: Any, b: PyTree = 0.0, weight: ArrayLike = 1.0) -> None:
        self.A = linear.as_linear(A, "A")
        self.b, self.weight = tree.as_parameter((b, weight))

    def __check_init__(self) -> None:
        require_finite("b", self.b)
        require_size("weight", self.weight)
        tree.require_fit("b", self.b, linear.codomain(self.A))

    def _residual(self, x: PyTree) -> PyTree:
        image = linear.apply(self.A, tree.as_point(x))
        return tree.sub(image, tree.spread(self.b, image, "b"))

    def __call__(self, x: PyTree) -> Scalar:
        residual = self._residual(x)
        return tree.dot(tree.scale(self.weight / 2, residual), residual)

    def gradient(self, x: PyTree) -> PyTree:
        return linear.apply_transpose(self.A, tree.scale(self.weight, self._residual(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        if (direct := self._direct(step)) is not None:
            linear.require_input(x, linear.domain(self.A))
            return direct(x)
        terms = Term(self.A, self.weight, "columns"), Term(None, tree.reciprocal(step))
        return tree.sub(x, system.solve(terms, self.gradient(x), symmetric=True))

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return (Term(self.A, self.weight, "columns"),)

    def _direct(self, step: PyTree) -> Direct | None:
        if isinstance(self.A, lx.AbstractLinearOperator):
            return None
        return Direct.of_least_squares(jnp.asarray(self.A), self.b, jnp.multiply(self.weight, jnp.asarray(step)))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        entries, weight = _entries(self.A, y), jnp.asarray(self.weight, tree.dtype(y))
        b = -tree.ravel(self._residual(tree.zeros(y)))[0]
        flat, pull = tree.ravel(y)[0], weight * tree.matmul(b, entries)
        x, exact = _pseudo_solve(weight * tree.matmul(entries.T, entries), flat + pull, lengths.norm(pull))
        return tree.dot(x, flat) - weight * jnp.sum((tree.matmul(entries, x) - b) ** 2) / 2 + exact

    @property
    def strong_convexity(self) -> Number:
        entries = spectrum.dense(self.A)
        return 0.0 if entries is None else number(self.weight) * spectrum.least_singular_value(entries) ** 2

    @property
    def smoothness(self) -> Constant:
        return number(self.weight) * spectrum.norm(self.A) ** 2

    @property
    def _quadratic(self) -> bool:
        return True


class AffineSet(AbstractFunction):
    """The indicator of `A @ x == b`. Only a lineax operator needs independent rows."""

    A: Linear
    b: PyTree

    def __init__(self, A: Any, b: PyTree = 0.0) -> None:
        self.A, self.b = linear.as_linear(A, "A"), tree.as_parameter(b)

    def __check_init__(self) -> None:
        require_finite("b", self.b)
        tree.require_fit("b", self.b, linear.codomain(self.A))
        if isinstance(self.A, np.ndarray | jax.Array) and concrete(self.b) and spectrum.dense(self.A) is not None:
            A, b = np.asarray(self.A, complex), np.broadcast_to(np.asarray(self.b), self.A.shape[:1])
            rounding = tree.epsilon(linear.domain(self.A)) ** 0.5
            if np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b) > rounding * np.linalg.norm(b):
                raise ValueError("the affine set is empty: A @ x == b has no solution")

    def _residual(self, x: PyTree) -> PyTree:
        image = linear.apply(self.A, x)
        return tree.sub(image, tree.spread(self.b, image, "b"))

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        typical = lengths.norm(linear.apply(self.A, tree.noise(x))) * lengths.norm(x)
        return indicator(lengths.norm(self._residual(x)), typical + lengths.norm(self._residual(tree.zeros(x))))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        residual = self._residual(x)
        if (direct := self._direct(step)) is not None:
            return direct(direct(x))  # The second pass removes the rounding error of a distant x.

        shape = tree.scale(1 / tree.unit(step), step)  # Only its ratios matter.
        size = lengths.length(linear.apply(self.A, jax.tree.map(jnp.multiply, x, tree.noise(x))))
        multiplier = system.solve((Term(self.A, shape, "rows"),), residual, symmetric=True, size=size)
        return tree.sub(x, tree.scale(shape, linear.apply_transpose(self.A, multiplier)))

    def _direct(self, step: PyTree) -> Direct | None:
        if isinstance(self.A, lx.AbstractLinearOperator):
            return None
        A, root = jnp.asarray(self.A), jnp.sqrt(jnp.broadcast_to(jnp.asarray(step), self.A.shape[1:]))
        root = root / tree.unit(root)
        rows = tree.power_of_two(jnp.max(jnp.abs(A * root), 1))  # Else a small row would pass for a dependent one.
        rows = jnp.where(jnp.any(A * root != 0, 1), rows, 1)
        gain, b = root[:, None] * jnp.linalg.pinv(A * root / rows[:, None]) / rows, jnp.broadcast_to(self.b, len(A))
        missed = lengths.length((tree.matmul(A, tree.matmul(gain, b)) - b) / rows)  # Traced data were not checked.
        return Direct(A, tree.spoil(-1.0 * b, missed > tree.epsilon(A) ** _EMPTY * lengths.length(b / rows)), gain)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        multiplier, exact = _pseudo_solve(_entries(self.A, y).T, tree.ravel(y)[0], lengths.norm(y))
        return exact - tree.dot(multiplier, tree.ravel(self._residual(tree.zeros(y)))[0])
