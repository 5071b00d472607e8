"""One game on several devices. Each holds a slab of space, and XLA works out what they must exchange."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..problem._grid import Grid
from ._fences import keep_exchanges_in_order

_MESH = jax.make_user_context(None)  # JAX keys its caches by it.


def require_mesh(mesh: Any) -> None:
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")


def require_slabs(grid: Grid, count: int) -> None:
    if _axis(grid, count) is None:
        raise ValueError(
            f"a grid of shape {grid.shape} cannot be split among {count} devices: "
            f"the number of cells along one of its axes must be a multiple of {count}"
        )


def own_share(devices: Sequence[Any]) -> float:
    """How much of a game that is split among them this process holds."""
    return float(np.mean([device is None or device.process_index == jax.process_index() for device in devices] or 1))


def split_over(mesh: Any) -> contextlib.AbstractContextManager:
    """Within the block, and in this thread, programs that have a grid are split among all devices of `mesh`."""
    if mesh is not None and len({device.process_index for device in mesh.devices.flat if device.platform == "cpu"}) > 1:
        keep_exchanges_in_order()
    return _MESH(mesh and jax.sharding.Mesh(mesh.devices, mesh.axis_names))  # Its axes are XLA's to use.


def is_split() -> bool:
    return _MESH.value is not None


def _axis(grid: Grid, count: int) -> int | None:
    return next((axis for axis, cells in enumerate(grid.shape) if cells % count == 0), None)


def _sharding(array: Any, grid: Grid) -> jax.sharding.NamedSharding:
    """Every device holds the whole of what is no field, and of a coarser grid that has no equal slabs."""
    mesh, leading = _MESH.value, array.ndim - grid.ndim
    axis = _axis(grid, mesh.size) if array.shape[-grid.ndim :] == grid.shape else None
    names = () if axis is None else (*[None] * (leading + axis), mesh.axis_names)
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*names))


def in_slabs(tree: PyTree, grid: Grid) -> PyTree:
    """Traced arrays, held to their slabs."""

    def held(leaf: Any) -> Any:
        return jax.lax.with_sharding_constraint(leaf, _sharding(leaf, grid)) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(held, tree) if is_split() else tree


def handed_out(array: Any, grid: Grid) -> jax.Array:
    """A concrete array, of which each device is sent only its own slab."""
    sharding = _sharding(array, grid)
    if isinstance(array, jax.Array) and array.sharding.device_set == sharding.device_set:
        return jax.device_put(array, sharding)
    whole = np.asarray(on_host(array))
    return jax.make_array_from_callback(whole.shape, sharding, lambda slab: whole[slab])


def handed_back(tree: PyTree, mesh: Any) -> PyTree:
    """Within `jax.set_mesh(mesh)`, concrete results must have its types of axis to be of any use."""

    def retyped(leaf: Any) -> Any:
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)  # pyright: ignore
        return jax.device_put(leaf, leaf.sharding.update(mesh=mesh)) if concrete else leaf  # pyright: ignore

    return tree if mesh is None or jax.sharding.get_abstract_mesh().empty else jax.tree.map(retyped, tree)


@functools.cache
def _gather(mesh: jax.sharding.Mesh) -> Any:
    return jax.jit(lambda array: array, out_shardings=jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def on_host(tree: PyTree) -> PyTree:
    """With NumPy arrays for those that other processes hold a part of. They all call this together."""

    def whole(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or getattr(leaf, "is_fully_addressable", True):
            return leaf
        return np.asarray(leaf if leaf.is_fully_replicated else _gather(leaf.sharding.mesh)(leaf))

    return jax.tree.map(whole, tree)
