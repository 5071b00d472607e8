"""The primal unknown."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..problem._checks import is_floating
from ..problem._grid import Grid


class Flow(NamedTuple):
    """The primal unknown. Every array has shape `(steps, *grid.shape)`.

    The flux through a face is the sum of its slots, each of which is priced by the density of one cell on one slice.
    At order 1 that is the slice after the step, and a slot only carries mass out of its cell. At order 2 slots have
    either sign, and the arrays for each axis are followed by as many that the slice before the step prices.

    Attributes:
        density: The slices after the initial one.
        forward: For each axis, a cell's slot in its upper face. It is 0 at a closed side, and at order 1 non-negative.
        backward: Likewise in its lower face. At order 1 it is non-positive.
    """

    density: Any
    forward: tuple[Any, ...]
    backward: tuple[Any, ...]

    @staticmethod
    def of(density: Any, flux: Any, ndim: int) -> "Flow":
        """A flow with the same value in all flux slots: the form of a step size, at either order."""
        return Flow(density, (flux,) * ndim, (flux,) * ndim)


def outflows_of(density: Any, flux: Any) -> Flow:
    """From the arrays of an `Equilibrium`."""
    return Flow(density[1:], *(tuple(jnp.moveaxis(flux[:, :, side], 1, 0)) for side in (0, 1)))


def precision(*values: Any) -> Any:
    """The floating type in which JAX computes with these values."""
    return jnp.result_type(float, *(jax.dtypes.canonicalize_dtype(value.dtype) for value in values))


def with_precision(tree: Any, dtype: Any) -> Any:
    """Every floating leaf as a JAX array of this type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_floating(leaf) else leaf, tree)


def field_structure(grid: Grid, dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((grid.steps, *grid.shape), dtype)


def along_time(grid: Grid, values: Any) -> jax.Array:
    return jnp.asarray(values).reshape((-1, *[1] * grid.ndim))
