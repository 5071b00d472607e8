"""Pytrees as vectors."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar


def as_point(x: PyTree) -> PyTree:
    """Turn every leaf into a floating JAX array. Floating leaves keep their precision."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError("monoop works on real numbers: split a complex array into (real, imaginary)")
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)

    return jax.tree.map(convert, x)


def as_parameter(value: PyTree) -> PyTree:
    """Store Python numbers as NumPy scalars: these are traced, so a new value does not recompile, yet hashable."""
    return jax.tree.map(lambda leaf: np.float64(leaf) if isinstance(leaf, int | float) else leaf, value)


def is_leaf(tree: PyTree) -> bool:
    return jax.tree_util.all_leaves([tree])


def is_scalar(tree: PyTree) -> bool:
    return is_leaf(tree) and np.ndim(tree) == 0


def spread(parameter: PyTree, x: PyTree, name: str = "a parameter") -> PyTree:
    """Give `parameter` the structure and dtypes of `x`. Its leaves broadcast against those of `x`."""
    if is_leaf(x):
        try:
            value = jnp.asarray(parameter, x.dtype)
            fits = jnp.broadcast_shapes(value.shape, x.shape) == x.shape
        except (TypeError, ValueError):
            value, fits = None, False
        if not fits:
            shapes = jax.tree.map(np.shape, parameter)
            raise ValueError(f"{name} has shape {shapes}, which does not broadcast to the point's shape {x.shape}")
        return value
    if is_leaf(parameter):
        return jax.tree.map(lambda leaf: spread(parameter, leaf, name), x)
    parts, structure = jax.tree.flatten(x, is_leaf=lambda node: node is not x)
    try:
        parameters = structure.flatten_up_to(parameter)
    except ValueError as error:
        raise ValueError(
            f"{name} has structure {jax.tree.structure(parameter)}, but the point has {jax.tree.structure(x)}"
        ) from error
    return structure.unflatten([spread(p, part, name) for p, part in zip(parameters, parts, strict=True)])


def ravel(x: PyTree) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
    return ravel_pytree(x)


def ravel_like(parameter: PyTree, x: PyTree, name: str = "a parameter") -> Array:
    """`parameter` as a scalar, or as a vector that lines up with `ravel(x)`."""
    if is_scalar(parameter):
        return jnp.asarray(parameter, dtype(x))
    return ravel(jax.tree.map(lambda p, leaf: jnp.broadcast_to(p, leaf.shape), spread(parameter, x, name), x))[0]


def dtype(x: PyTree) -> np.dtype:
    return jnp.result_type(*(leaf.dtype for leaf in jax.tree.leaves(x)))


def epsilon(x: PyTree) -> float:
    """The rounding unit of the least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))


def size(x: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def cast(x: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), x, like)


def zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.add, x, y)


def sub(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, x, y)


def scale(factor: PyTree, x: PyTree) -> PyTree:
    """`factor * x`, for one factor or one per entry."""
    return jax.tree.map(operator.mul, spread(factor, x, "a step or weight"), x)


def axpy(factor: PyTree, x: PyTree, y: PyTree) -> PyTree:
    """`factor * x + y`."""
    return add(scale(factor, x), y)


def reciprocal(x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: 1 / leaf, x)


def total(x: PyTree) -> Scalar:
    common, alike = dtype(x), {}
    for leaf in jax.tree.leaves(x):  # Leaves of one kind are added first, since each reduction compiles by itself.
        kind = jnp.shape(leaf), leaf.dtype
        alike[kind] = alike[kind] + leaf if kind in alike else leaf
    return functools.reduce(operator.add, [jnp.sum(leaf).astype(common) for leaf in alike.values()])


def dot(x: PyTree, y: PyTree) -> Scalar:
    return total(jax.tree.map(operator.mul, x, y))


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero, and which treats rounding below zero as zero."""
    empty = square <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, square)))


def norm(x: PyTree) -> Scalar:
    return root(dot(x, x))


def quotient(top: Array, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero, with finite derivatives."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def where(condition: ArrayLike, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def noise(like: PyTree, seed: ArrayLike = 0) -> PyTree:
    """Repeatable numbers of mean 0 and variance 1. A hash compiles far faster than JAX's generator."""

    def hashed(index: int, leaf: Any) -> Array:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32) + (jnp.uint32(seed) * 127 + index + 1) * np.uint32(0x9E3779B9)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        return ((bits.astype(leaf.dtype) / 2.0**32 - 0.5) * 12**0.5).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return structure.unflatten([hashed(index, leaf) for index, leaf in enumerate(leaves)])


def as_step(value: PyTree, x: PyTree, name: str = "step") -> PyTree:
    """`value` as a scalar of the precision of `x`, or else in its structure."""
    return jnp.asarray(value, dtype(x)) if is_scalar(value) else spread(value, x, name)


def product(first: PyTree, second: PyTree) -> PyTree:
    """The product of two values from `as_step`."""
    if is_scalar(first) or is_scalar(second):
        return scale(first, second) if is_scalar(first) else scale(second, first)
    return jax.tree.map(operator.mul, first, second)


def blockwise(rule: Callable[..., Any], blocks: PyTree, kind: type, *points: PyTree) -> PyTree:
    """Apply `rule` to each `kind` in `blocks`, and to the part of each point that stands in its place."""
    parts, structure = jax.tree.flatten(blocks, is_leaf=lambda node: isinstance(node, kind))
    try:
        columns = [structure.flatten_up_to(point) for point in points]
    except ValueError as error:
        raise ValueError(f"the point or step must have the structure of the blocks, {structure}") from error
    return structure.unflatten([rule(*row) for row in zip(parts, *columns, strict=True)])
