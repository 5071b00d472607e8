"""Tridiagonal solves along time, for all cells or modes at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._stencil import previous


class TimeLines(eqx.Module):
    """The inverse of `D diag(weight) D^T + diag(extra)`, where `D` is the backward difference in time."""

    down: Float[Array, "steps *shape"]
    up: Float[Array, "steps *shape"]
    pivot: Float[Array, "steps *shape"]

    def __init__(self, weight: Array, extra: Array) -> None:
        weight, extra = jnp.broadcast_arrays(weight, extra)

        def eliminate(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            # Conductances in series: with no subtraction, this is accurate at any contrast.
            grounded = row[1] + carried
            pivot = 1 / (row[0] + grounded)
            return row[0] * pivot * grounded, pivot

        self.pivot = jax.lax.scan(eliminate, jnp.zeros_like(weight[0]), (weight, extra))[1]
        self.down, self.up = previous(weight, 0) * self.pivot, weight * self.pivot

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        last = len(b) - 1

        def substitute(u: Array, coupling: Array, row: Array, known: Array) -> Array:
            def read(a: Array, index: Array) -> Array:
                return jax.lax.dynamic_index_in_dim(a, index, allow_negative_indices=False)

            new = read(u, row) + read(coupling, row) * read(u, known)
            return jax.lax.dynamic_update_index_in_dim(u, new, row, 0, allow_negative_indices=False)

        # Updating in place is twice as fast as a scan that stacks its rows.
        u = jax.lax.fori_loop(0, last, lambda j, u: substitute(u, self.down, j + 1, j), b * self.pivot)
        return jax.lax.fori_loop(0, last, lambda j, u: substitute(u, self.up, last - 1 - j, last - j), u)
