"""Shifts along one axis."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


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


def blur(a: Array) -> Array:
    """Average with the weights 1/4, 1/2, 1/4 along every axis, repeating the edges."""
    for axis in range(a.ndim):
        rise = tail(a, axis) - head(a, axis)
        a = jax.lax.optimization_barrier(a + (pad(rise, axis, 0, 1) - pad(rise, axis, 1, 0)) / 4)
    return a


def stored(a: Array) -> Array:
    """`a`, computed once and kept in memory, as is its cotangent.

    XLA would else fuse a long formula into every stencil that reads it. On a CPU it drops barriers before it fuses,
    but it never repeats a division.
    """
    return a / jax.lax.optimization_barrier(jnp.ones((), a.dtype))
