"""The exact inverse of a weighted Laplacian in space and time, on a grid with few cells in a slice."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from ._lines import row_of, there_and_back, with_row
from ._stencil import Axis

_RIDGE = 16  # In rounding units, relative to a cell's conductances. It keeps the result below the true inverse.


def _joins(shape: tuple[int, ...], axes: tuple[Axis, ...]) -> np.ndarray:
    """For each axis, which cell lies above which."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    return np.stack([np.roll(cells, -1, axis.index - 1).reshape(-1, 1) == cells.ravel() for axis in axes])


class Direct(eqx.Module):
    """Eliminates one slice after another. `weight` joins each cell to itself a step later, and grounds the last."""

    weight: Float[Array, "steps cells"]
    pivot: Float[Array, "steps cells cells"]

    def __init__(
        self,
        weight: Array,
        faces: Float[Array, "ndim steps *shape"],
        axes: tuple[Axis, ...],
        drain: Array | None = None,
    ) -> None:
        """`faces` are those above each cell, and 0 at a closed side. `drain` grounds each cell."""
        self.weight, joins = weight.reshape(len(weight), -1), _joins(weight.shape[1:], axes)
        identity = jnp.eye(joins.shape[1], dtype=weight.dtype)
        upward: Any = sum(
            jnp.where(own, face.reshape(len(face), -1, 1), 0) for own, face in zip(joins, faces, strict=True)
        )

        def eliminate(carried: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
            # The diagonal is summed from conductances, with no subtraction, so this is accurate at any contrast.
            (edges, ground), (onward, own, leak) = carried, row
            edges = (edges + own + own.T) * (1 - identity)
            degree = edges.sum(1)
            ground = ground if leak is None else ground + leak.ravel()
            ground += _RIDGE * jnp.finfo(weight.dtype).eps * degree
            factor = jax.scipy.linalg.cho_factor(identity * (onward + ground + degree) - edges, lower=True)
            pivot = jax.scipy.linalg.cho_solve(factor, identity)
            return (onward[:, None] * pivot * onward, onward * jnp.sum(pivot * ground, 1)), pivot

        self.pivot = jax.lax.scan(eliminate, (0 * identity, 0 * identity[0]), (self.weight, upward, drain))[1]

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        last = len(b) - 1

        def substitute(count: Any, u: Array) -> Array:
            row, known, onward = there_and_back(count, last), there_and_back(jnp.abs(count - 1), last), count <= last
            own, passed = row_of(u, row), row_of(self.weight, jnp.minimum(row, known)) * row_of(u, known)
            source = jnp.where(onward, own, 0) + jnp.where(count > 0, passed, 0)
            solved = jnp.matmul(row_of(self.pivot, row), source, precision="highest")
            return with_row(u, row, jnp.where(onward, 0, own) + solved)

        return jax.lax.fori_loop(0, 2 * last + 1, substitute, b.reshape(self.weight.shape)).reshape(b.shape)
