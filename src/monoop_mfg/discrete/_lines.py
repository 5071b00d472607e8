"""Tridiagonal solves along time, for all cells or modes at once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Coupling(NamedTuple):
    """In each step, the form `own * u² - 2 * cross * u * v + next * v²` of a value and the one a step later.

    Its determinant is `first * second`, which is given so that nothing need be subtracted.
    """

    own: Array
    cross: Array
    next: Array
    first: Array
    second: Array


def row_of(a: Array, index: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def with_row(a: Array, index: Any, row: Array) -> Array:
    """In a loop this works in place, which is twice as fast as a scan that stacks its rows, and compiles sooner."""
    return jax.lax.dynamic_update_index_in_dim(a, row, index, 0, allow_negative_indices=False)


def there_and_back(count: Array, last: int) -> Array:
    """The row that is reached after so many moves, from 0 to `last` and down again."""
    return last - jnp.abs(last - count)


class TimeLines(eqx.Module):
    """The inverse of the sum of the couplings and `diag(extra)`. A weight stands for that times `(u - v)²`.

    Attributes:
        carried: For each move `there_and_back`, the share of the row left that the row reached gains.
    """

    carried: Float[Array, "moves *shape"]
    pivot: Float[Array, "steps *shape"]

    def __init__(self, coupling: Array | Coupling, extra: Array) -> None:
        *parts, extra = jnp.broadcast_arrays(*jax.tree.leaves(coupling), extra)

        def eliminate(j: Any, grounded: Array) -> Array:
            # Conductances in series: with no subtraction, this is accurate at any contrast.
            row, before = [row_of(part, j) for part in parts], row_of(grounded, j)
            pivot = 1 / (row[0] + before)
            if isinstance(coupling, Coupling):
                form = Coupling(*row)
                passed = form.next * pivot * before + form.first * pivot * form.second
            else:
                passed = row[0] * pivot * before
            return with_row(grounded, j + 1, row_of(grounded, j + 1) + passed)

        self.pivot = 1 / (parts[0] + jax.lax.fori_loop(0, len(extra) - 1, eliminate, extra))
        cross = (parts[1] if isinstance(coupling, Coupling) else parts[0])[:-1]
        self.carried = jnp.concatenate([cross * self.pivot[1:], (cross * self.pivot[:-1])[::-1]])

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        def substitute(move: Any, u: Array) -> Array:
            known, row = (there_and_back(count, len(b) - 1) for count in (move, move + 1))
            return with_row(u, row, row_of(u, row) + row_of(self.carried, move) * row_of(u, known))

        return jax.lax.fori_loop(0, len(self.carried), substitute, b * self.pivot) if len(b) > 1 else b * self.pivot
