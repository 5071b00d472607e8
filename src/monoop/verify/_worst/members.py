"""A member of each class that passes through the pairs of a worst case."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import inner, tree
from ...maps._base import Splitting
from ...operators._base import AbstractOperator, Moduli
from ...operators._own import Monotone
from .classes import AbstractClass, Functions, Maps, Matrices, Operators, Sets
from .conditions import function_values, independent
from .hull import Extension, Interpolant
from .ledger import Ledger

_FAINT = 1e-5  # The share of the largest singular value below which a direction is the solver's noise.


def has_member(kind: AbstractClass, pairs: int) -> bool:
    """With two inequalities, three pairs can meet both though no one operator passes through them."""
    return len(kind._quadratics) <= 1 or pairs <= 2 or kind._rigid


class _Affine(eqx.Module):
    matrix: ArrayLike
    offset: ArrayLike

    def __call__(self, x: Array) -> Array:
        return tree.matmul(jnp.asarray(self.matrix, x.dtype), x) + jnp.asarray(self.offset, x.dtype)


def _turn(kind: AbstractClass, points: np.ndarray, values: np.ndarray) -> _Affine:
    """Through two pairs: a multiple of the identity, plus a rotation in their plane."""
    d, e, middle = points[-1] - points[0], values[-1] - values[0], sum(kind._slopes) / 2
    matrix = middle * np.eye(len(d))
    if d.any() and not kind._rigid:
        along = d @ e / (d @ d)
        turn = (np.outer(e, d) - np.outer(d, e)) / (d @ d)
        across = np.sum((turn @ d) ** 2) / (d @ d)

        def inside(share: float) -> bool:
            real = middle + share * (along - middle)
            return all(a + b * real + c * (real**2 + share**2 * across) >= 0 for a, b, c in kind._quadratics.values())

        # The solver's rounding may leave it just outside the class.
        share = next(share for share in (1.0, *(1 - np.geomspace(1e-12, 1, 40))) if inside(share))
        matrix += share * ((along - middle) * np.eye(len(d)) + turn)
    return _Affine(matrix, values[0] - matrix @ points[0])


def _evaluated(kind: AbstractClass, points: np.ndarray, values: np.ndarray) -> Callable[..., Any]:
    if len(points) <= 2 or kind._rigid:
        return _turn(kind, points, values)
    ((a, b, c),) = kind._quadratics.values()
    return Extension(points, values, -b / (2 * c), math.sqrt(b * b / (4 * c * c) - a / c))


class _Resolved(AbstractOperator):
    """The operator whose resolvent at the step `own` is `resolvent`."""

    resolvent: Extension
    own: float = eqx.field(static=True)
    strong: float = eqx.field(static=True)

    @property
    def _single_valued(self) -> bool:
        return False

    def _moduli(self) -> Moduli:
        return Moduli(self.strong)

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        blend = (step - self.own) / (step + self.own)  # The resolvent identity, relaxed so that it contracts.
        shifted = inner.fixed_point(lambda y: x + blend * (2 * self.resolvent(y) - y - x), x, x, "a resolvent")
        return self.resolvent(shifted)


def _operator(kind: Operators, points: np.ndarray, values: np.ndarray, steps: list[float]) -> AbstractOperator:
    mu = kind.strong_monotonicity
    if kind._slopes[1] < math.inf:
        constants: Any = dict(strong_monotonicity=mu, lipschitz=kind.lipschitz, cocoercivity=kind.cocoercivity)
        return Monotone(_evaluated(kind, points, values), **constants)
    step = float(np.median(steps or [1.0]))
    half = 0.5 / (1 + step * mu)
    return _Resolved(Extension(points + step * values, points, half, half), step, mu)


def _clipped(matrix: np.ndarray) -> np.ndarray:
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.minimum(sizes, 1) @ right


def _contraction(x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """One with `K x = y` and `K^T u = v` in each row, by Davis, Kahan and Weinberger's completion."""

    def known(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse = np.linalg.pinv(inputs, _FAINT)
        return _clipped(inverse @ outputs).T, inverse @ inputs

    (K, on_inputs), (transposed, on_outputs), identity = known(x, y), known(u, v), np.eye(x.shape[1])
    corner, below = on_outputs @ K, (identity - on_outputs) @ K
    beside = transposed.T @ (identity - on_inputs)
    rest = below @ corner.T @ np.linalg.pinv((1 + _FAINT / 10) * identity - corner @ corner.T) @ beside
    return _clipped(K + beside - rest)


def member(ledger: Ledger, index: int, vectors: np.ndarray, heights: np.ndarray) -> Any:
    """`vectors` leaves the last dimension free, in which a matrix shows its full norm."""
    kind, graph = ledger.classes[index], ledger.graphs[index]
    if isinstance(kind, Matrices):
        (x, y), (u, v) = (pairs @ vectors for pairs in independent(ledger, index))
        K = _contraction(x, y / kind.norm, u, v / kind.norm)
        K[-1, -1] = 1
        return kind.norm * K
    points, values = ledger.stacked(graph) @ vectors if graph else np.zeros((2, 1, vectors.shape[1]))
    if isinstance(kind, Sets):
        inside = points[[pair.visited for pair in graph] or [True]]
        return Interpolant(inside, 0 * inside, np.zeros(len(inside)), kind._moduli)
    if isinstance(kind, Functions):
        above = function_values(ledger, index).heights @ heights
        return Interpolant(points, values, above + (points - points[0]) @ values[0], kind._moduli)
    if isinstance(kind, Maps):
        return Splitting(_evaluated(kind, points, values), averagedness=kind.averagedness, lipschitz=kind.lipschitz)
    assert isinstance(kind, Operators)
    return _operator(kind, points, values, [pair.step for pair in graph if pair.step])
