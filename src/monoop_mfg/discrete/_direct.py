"""The exact inverse of a weighted Laplacian in space and time, on a grid with few cells in a slice."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from ._stencil import Axis

_RIDGE = 16  # In rounding units, relative to a cell's conductances. It keeps the result below the true inverse.


def _face_numbers(shape: tuple[int, ...], axes: tuple[Axis, ...]) -> np.ndarray:
    """For a cell and the one above it, the place of their face among all faces, counted from 1. Else 0."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    lower, upper = (
        np.concatenate(
            [np.delete(np.roll(cells, shift, k - 1), [] if wraps else -1, k - 1).ravel() for k, wraps in axes]
        )
        for shift in (0, -1)
    )
    numbers = np.zeros((cells.size, cells.size), np.int32)
    numbers[lower, upper] = 1 + np.arange(len(lower))
    return numbers


class Direct(eqx.Module):
    """Eliminates one slice after another. `weight` joins each cell to itself a step later, and grounds the last."""

    weight: Float[Array, "steps cells"]
    pivot: Float[Array, "steps cells cells"]

    def __init__(self, weight: Array, faces: list[Array], axes: tuple[Axis, ...]) -> None:
        steps, numbers = len(weight), _face_numbers(weight.shape[1:], axes)
        self.weight, identity = weight.reshape(steps, -1), jnp.eye(len(numbers), dtype=weight.dtype)
        faces_or_zero = jnp.concatenate([0 * self.weight[:, :1], *(f.reshape(steps, f[0].size) for f in faces)], 1)

        def eliminate(carried: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            # The diagonal is summed from conductances, with no subtraction, so this is accurate at any contrast.
            (edges, ground), (onward, own) = carried, row
            edges = (edges + own[numbers] + own[numbers.T]) * (1 - identity)
            degree = edges.sum(1)
            ground += _RIDGE * jnp.finfo(weight.dtype).eps * degree
            factor = jax.scipy.linalg.cho_factor(identity * (onward + ground + degree) - edges, lower=True)
            pivot = jax.scipy.linalg.cho_solve(factor, identity)
            return (onward[:, None] * pivot * onward, onward * jnp.sum(pivot * ground, 1)), pivot

        self.pivot = jax.lax.scan(eliminate, (0 * identity, 0 * identity[0]), (self.weight, faces_or_zero))[1]

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        def forward(carried: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            weight, pivot, source = row
            u = jnp.matmul(pivot, source + carried, precision="highest")
            return weight * u, u

        def backward(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            weight, pivot, u = row
            u += jnp.matmul(pivot, weight * later, precision="highest")
            return u, u

        rows = b.reshape(self.weight.shape)
        _, rows = jax.lax.scan(forward, jnp.zeros_like(rows[0]), (self.weight, self.pivot, rows))
        _, rows = jax.lax.scan(backward, jnp.zeros_like(rows[0]), (self.weight, self.pivot, rows), reverse=True)
        return rows.reshape(b.shape)
