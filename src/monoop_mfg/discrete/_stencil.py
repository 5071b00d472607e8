"""Shifts along one axis."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


def padded(u: Array, axes: Sequence[Axis]) -> Array:
    """A copy with one more entry at both ends of these axes: zero, or round a circle the one across the seam."""
    for wraps, mode in ((False, "constant"), (True, "wrap")):
        u = jnp.pad(u, [(1, 1) if Axis(k, wraps) in axes else (0, 0) for k in range(u.ndim)], mode)
    return stored(u)


def filtered(a: Array, taps: dict[Axis, np.ndarray], stride: int = 1) -> Array:
    """Along each axis in turn, a weighted sum of every `stride`th entry and its two neighbours.

    The last axis of `taps` runs over the sums and the first over their three weights. Any between are the first of `a`.
    """
    a = padded(a, list(taps))
    for (index, _), weights in taps.items():
        *leading, count = weights.shape[1:]
        weights = weights.reshape(3, *leading, *[1] * (index - len(leading)), count, *[1] * (a.ndim - index - 1))
        parts = [jax.lax.slice_in_dim(a, k, k + stride * (count - 1) + 1, stride, index) for k in range(3)]
        a = functools.reduce(jnp.add, map(jnp.multiply, weights.astype(a.dtype), parts))
    return a


def shifted(u: Array, axes: tuple[Axis, ...]) -> Shifted:
    """Reads `u` so many steps later and one cell along an axis. From one padded copy, that is five times faster."""
    wide = padded(u, (Axis(0, False), *axes))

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

    def taps(axis: Axis) -> np.ndarray:
        weights = np.repeat([[0.25], [0.5], [0.25]], a.shape[axis.index], 1)
        for end in () if axis.wraps else (0, -1):
            weights[1, end] += 0.25
        return weights

    return stored(filtered(a, {axis: taps(axis) for axis in (Axis(0, False), *axes_of(grid))}))


def stored(a: Array) -> Array:
    """`a`, computed once and kept in memory, as is its cotangent.

    XLA would else fuse a long formula into every stencil that reads it. On a CPU it does so all the same, unless it is
    told to keep barriers, as in our own programs.
    """
    return jax.lax.optimization_barrier(a)
