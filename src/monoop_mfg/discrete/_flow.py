"""The primal unknown."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..problem._checks import is_floating
from ..problem._grid import Grid
from ..terms._form import Form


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


class _Slots(NamedTuple):
    density: Any
    forward: tuple[Any, ...]
    backward: tuple[Any, ...]
    grown: tuple[Any, ...]
    left: tuple[Any, ...]


class OpenFlow(_Slots, Flow):  # pyright: ignore
    """That of a game in which agents choose how much mass there is. It has further slots, which are rates.

    Attributes:
        grown: With `Growth`, one for each layer, priced like its fluxes.
        left: With `Exits`, one that is non-negative.
    """

    __slots__ = ()


def own_slots(x: Flow) -> tuple[tuple, tuple]:
    """Those that are `grown` and `left`."""
    return (x.grown, x.left) if isinstance(x, OpenFlow) else ((), ())


def with_slots(x: Flow, grown: Any, left: Any) -> Flow:
    parts = x.density, x.forward, x.backward
    return OpenFlow(*parts, tuple(grown), tuple(left)) if len(grown) or len(left) else Flow(*parts)


def ground(steps: Flow) -> Any:
    """What the further slots add to the diagonal of `K T K^T`, or `None`."""
    each = [step for own in own_slots(steps) for step in own]
    return sum(each[1:], each[0]) if each else None


def opened(form: Form, x: Flow, grown: Any, left: Any) -> Flow:
    """`x` with these values in whichever further slots the game has."""
    return with_slots(x, [grown] * form.grid.order * (form.ease is not None), [left] * (form.doors is not None))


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
