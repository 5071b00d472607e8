"""Tridiagonal solves along time, for all cells or modes at once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._stencil import previous


class Coupling(NamedTuple):
    """In each step, the form `own * u² - 2 * cross * u * v + next * v²` of a value and the one a step later.

    Its determinant is `first * second`, which is given so that nothing need be subtracted.
    """

    own: Array
    cross: Array
    next: Array
    first: Array
    second: Array


class TimeLines(eqx.Module):
    """The inverse of the sum of the couplings and `diag(extra)`. A weight stands for that times `(u - v)²`."""

    down: Float[Array, "steps *shape"]
    up: Float[Array, "steps *shape"]
    pivot: Float[Array, "steps *shape"]

    def __init__(self, coupling: Array | Coupling, extra: Array) -> None:
        *parts, extra = jnp.broadcast_arrays(*jax.tree.leaves(coupling), extra)

        def eliminate(carried: Array, row: tuple[list[Array], Array]) -> tuple[Array, Array]:
            # Conductances in series: with no subtraction, this is accurate at any contrast.
            grounded = row[1] + carried
            pivot = 1 / (row[0][0] + grounded)
            if not isinstance(coupling, Coupling):
                return row[0][0] * pivot * grounded, pivot
            form = Coupling(*row[0])
            return form.next * pivot * grounded + form.first * pivot * form.second, pivot

        self.pivot = jax.lax.scan(eliminate, jnp.zeros_like(extra[0]), (parts, extra))[1]
        cross = parts[1] if isinstance(coupling, Coupling) else parts[0]
        self.down, self.up = previous(cross, 0) * self.pivot, cross * self.pivot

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
