"""Affine monotone operators."""

from typing import Any

import jax
import lineax as lx
import numpy as np
from jaxtyping import PyTree

from .._core import definite, linear, spectrum, tree
from .._core.constants import concrete, require_finite
from .._core.direct import Direct, solve_shifted
from .._core.linear import Linear
from .._core.system import Term
from ._base import AbstractOperator, Moduli


def _rounding(matrix: Linear) -> float:
    return tree.epsilon(linear.domain(matrix)) ** 0.75


def _dense_moduli(matrix: np.ndarray, rounding: float) -> Moduli:
    size = float(np.linalg.norm(matrix, 2))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    firm = values > rounding * size
    strong = float(values[0]) if firm[0] else 0.0
    if np.abs(matrix - matrix.T).max() <= rounding * size:
        return Moduli(strong, size, None, symmetric=True)
    # Cocoercivity is the largest beta with sym(A) >= beta A^T A, so A must vanish wherever sym(A) does.
    if np.abs(matrix @ vectors[:, ~firm]).max(initial=0) > rounding * size:
        return Moduli(strong, size, 0.0)
    return Moduli(strong, size, float(np.linalg.norm(matrix @ vectors[:, firm] / np.sqrt(values[firm]), 2) ** -2))


class Affine(AbstractOperator):
    """`x -> matrix @ x + offset`, for an array or a lineax operator whose symmetric part is positive semidefinite.

    Monotonicity is checked. Up to 512 unknowns the constants are exact. Beyond that the norm is
    estimated, and cocoercivity is known only for a symmetric array or an operator tagged as symmetric.
    """

    matrix: Linear
    offset: PyTree

    def __init__(self, matrix: Any, offset: PyTree = None) -> None:
        self.matrix = linear.as_linear(matrix, "matrix")
        self.offset = tree.as_parameter(0.0 if offset is None else offset)

    def __check_init__(self) -> None:
        spaces = linear.domain(self.matrix), linear.codomain(self.matrix)
        inputs, outputs = (jax.tree.map(lambda leaf: leaf.shape, space) for space in spaces)
        if inputs != outputs:
            raise ValueError(f"matrix must be square, but maps shape {inputs} to {outputs}")
        require_finite("offset", self.offset)
        definite.require_monotone("matrix", self.matrix)

    @property
    def _single_valued(self) -> bool:
        return True

    @property
    def _symmetric(self) -> bool:
        if isinstance(self.matrix, lx.AbstractLinearOperator):
            return lx.is_symmetric(self.matrix) and not tree.is_complex(linear.domain(self.matrix))
        if not concrete(self.matrix):
            return False
        entries = np.asarray(self.matrix)
        return bool(np.abs(entries - entries.conj().T).max() <= _rounding(self.matrix) * np.abs(entries).max())

    def _moduli(self) -> Moduli:
        entries = spectrum.dense(self.matrix)
        if entries is not None:
            return _dense_moduli(entries, _rounding(self.matrix))
        return Moduli(0.0, spectrum.norm(self.matrix), None, self._symmetric)

    def _apply(self, x: PyTree) -> PyTree:
        return tree.add(linear.apply(self.matrix, x), tree.spread(self.offset, x, "offset"))

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return solve_shifted(self.matrix, self.offset, x, step, symmetric=self._symmetric)

    def _direct(self, step: PyTree) -> Direct | None:
        return Direct.of(self.matrix, self.offset, step)

    def _jacobian(self, like: PyTree) -> tuple[Term, ...] | None:
        return (Term(self.matrix),)
