"""Shifts along one axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..problem._grid import Grid

Shifted = Callable[..., Array]


def pad(a: Array, axis: int, before: int, after: int) -> Array:
    """Add zeros at the ends of `axis`. A negative count removes entries instead."""
    widths = [(before, after, 0) if k == axis else (0, 0, 0) for k in range(a.ndim)]
    return jax.lax.pad(a, jnp.zeros((), a.dtype), widths)


def head(a: Array, axis: int) -> Array:
    """All but the last entry."""
    return jax.lax.slice_in_dim(a, 0, a.shape[axis] - 1, axis=axis)


def tail(a: Array, axis: int) -> Array:
    """All but the first entry."""
    return jax.lax.slice_in_dim(a, 1, a.shape[axis], axis=axis)


def previous(a: Array, axis: int) -> Array:
    """Each entry's lower neighbour, or zero."""
    return pad(head(a, axis), axis, 1, 0)


def following(a: Array, axis: int) -> Array:
    """Each entry's upper neighbour, or zero."""
    return pad(tail(a, axis), axis, 0, 1)


class Axis(NamedTuple):
    """One of space, among the axes of an array. Its faces are the inner ones, and last the seam if it `wraps`."""

    index: int  # pyright: ignore
    wraps: bool

    def previous(self, a: Array) -> Array:
        return jnp.roll(a, 1, self.index) if self.wraps else previous(a, self.index)

    def following(self, a: Array) -> Array:
        return jnp.roll(a, -1, self.index) if self.wraps else following(a, self.index)

    def lower(self, cells: Array) -> Array:
        """For each face, the cell below it."""
        return cells if self.wraps else head(cells, self.index)

    def upper(self, cells: Array) -> Array:
        return self.following(cells) if self.wraps else tail(cells, self.index)

    def above(self, faces: Array) -> Array:
        """For each cell, its upper face, or zero."""
        return faces if self.wraps else pad(faces, self.index, 0, 1)

    def below(self, faces: Array) -> Array:
        return self.previous(faces) if self.wraps else pad(faces, self.index, 1, 0)


def axes_of(grid: Grid) -> tuple[Axis, ...]:
    """In an array whose first axis is time."""
    return tuple(Axis(*pair) for pair in enumerate(grid.periodic, 1))


def shifted(u: Array, axes: tuple[Axis, ...]) -> Shifted:
    """Reads `u` so many steps later and one cell along an axis. From one padded copy, that is five times faster."""
    wide = jnp.pad(u, [(1, 1), *((0, 0) if axis.wraps else (1, 1) for axis in axes)])
    wide = stored(jnp.pad(wide, [(0, 0), *((1, 1) if axis.wraps else (0, 0) for axis in axes)], "wrap"))

    def read(later: int, index: int = 0, side: int = 0) -> Array:
        starts = [1 + (later if k == 0 else side * (k == index)) for k in range(u.ndim)]
        return jax.lax.slice(wide, starts, [start + n for start, n in zip(starts, u.shape, strict=True)])

    return read


def plus_outflow(total: Array, grid: Grid, fluxes: list[Array]) -> Array:
    """Add the divergence of these fluxes through each axis's faces."""
    for axis, h, flux in zip(axes_of(grid), grid.spacing, fluxes, strict=True):
        total += (axis.above(flux) - axis.below(flux)) * (1 / h)
    return total


def blur(a: Array, grid: Grid) -> Array:
    """Average with the weights 1/4, 1/2, 1/4 along time and space, repeating the edges."""
    for axis in (Axis(0, False), *axes_of(grid)):
        rise = axis.upper(a) - axis.lower(a)
        a = jax.lax.optimization_barrier(a + (axis.above(rise) - axis.below(rise)) / 4)
    return a


def stored(a: Array) -> Array:
    """`a`, computed once and kept in memory, as is its cotangent.

    XLA would else fuse a long formula into every stencil that reads it. On a CPU it drops barriers before it fuses,
    but it never repeats a division.
    """
    return a / jax.lax.optimization_barrier(jnp.ones((), a.dtype))
