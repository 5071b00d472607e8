"""Pytrees as vectors. A complex entry counts as two real ones, so the inner product is the real part of the usual."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree, Scalar

_Real = TypeVar("_Real")


def is_complex(x: PyTree) -> bool:
    return any(np.dtype(getattr(leaf, "dtype", type(leaf))).kind == "c" for leaf in _numbers(x))


def _numbers(x: PyTree) -> list:
    return [a for a in jax.tree.leaves(x) if isinstance(getattr(a, "dtype", None), np.dtype) or isinstance(a, complex)]


def require_real(name: str, value: _Real, why: str = "must be real") -> _Real:
    """Every conversion to a real type passes through here first, since a cast would cut off an imaginary part."""
    if is_complex(value):
        raise TypeError(f"{name} is complex, but {why}")
    return value


def _held_by(name: str, value: _Real, like: PyTree) -> _Real:
    advice = "the point is real: start from a complex point, or take the real part yourself"
    return value if is_complex(like) else require_real(name, value, advice)


def require_single(x: PyTree, what: str) -> None:
    if epsilon(x) > np.finfo(np.float32).eps:
        raise TypeError(f"{what} cannot work in half precision: convert the point to float32")


def is_floating(leaf: Any) -> bool:
    """Real or complex."""
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def as_point(x: PyTree) -> PyTree:
    """Turn every leaf into a floating JAX array. Floating leaves keep their precision."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(array.dtype if is_floating(array) else float)

    return jax.tree.map(convert, x)


def as_parameter(value: PyTree) -> PyTree:
    """Store Python numbers as NumPy scalars: these are traced, so a new value does not recompile, yet hashable."""
    return jax.tree.map(lambda a: np.float64(0) + a if isinstance(a, int | float | complex) else a, value)


def is_leaf(tree: PyTree) -> bool:
    return jax.tree_util.all_leaves([tree])


def is_scalar(tree: PyTree) -> bool:
    return is_leaf(tree) and np.ndim(tree) == 0


def spread(parameter: PyTree, x: PyTree, name: str = "a parameter") -> PyTree:
    """Give `parameter` the structure and precision of `x`, against whose leaves it broadcasts. A real one stays so."""
    if is_leaf(x):
        _held_by(name, parameter, x)
        try:
            value = jnp.asarray(parameter, x.dtype if is_complex(parameter) else _real(x.dtype))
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


def require_fit(name: str, parameter: PyTree, space: PyTree) -> None:
    """That `parameter` broadcasts against the points of `space`, be they real or complex."""
    jax.eval_shape(lambda x: spread(parameter, x, name), as_complex(space))


def as_complex(space: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, np.complex64)), space)


def conj(x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.conj(leaf) if is_complex(leaf) else leaf, x)


def entries(x: PyTree) -> tuple[Inexact[Array, " n"], Callable[[Array], PyTree]]:
    """All entries as one vector, and the way back."""
    return ravel_pytree(x)


def entries_like(parameter: PyTree, x: PyTree, name: str = "a parameter") -> Array:
    """`parameter` as a scalar, or as a vector that lines up with `entries(x)`."""
    if is_scalar(parameter):
        return spread(parameter, jax.ShapeDtypeStruct((), jnp.result_type(*jax.tree.leaves(x))), name)
    return entries(jax.tree.map(lambda p, leaf: jnp.broadcast_to(p, leaf.shape), spread(parameter, x, name), x))[0]


def ravel(x: PyTree) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
    """The same as a real vector: the imaginary parts of a leaf follow its real parts."""
    if not is_complex(x):
        return ravel_pytree(x)
    leaves, structure = jax.tree.flatten(x)
    flat, unravel = ravel_pytree([(leaf.real, leaf.imag) if is_complex(leaf) else (leaf,) for leaf in leaves])
    return flat, lambda v: structure.unflatten([jax.lax.complex(*p) if len(p) == 2 else p[0] for p in unravel(v)])


def _real(kind: Any) -> np.dtype:
    return np.finfo(kind).dtype if jnp.issubdtype(kind, jnp.complexfloating) else kind


def dtype(x: PyTree) -> np.dtype:
    """The real type of the most precise leaf."""
    return jnp.result_type(*(_real(leaf.dtype) for leaf in jax.tree.leaves(x)))


def wide(x: PyTree) -> np.dtype:
    """The precision of sums and factorisations, which is at least single."""
    return functools.reduce(jnp.promote_types, [_real(a.dtype) for a in jax.tree.leaves(x)], np.dtype(np.float32))


def in_precision(leaf: Any, precision: Any) -> Any:
    """Real or complex as before."""
    return leaf.astype(jnp.promote_types(precision, np.complex64) if is_complex(leaf) else precision)


def widened(x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: in_precision(leaf, wide(leaf)), x)


def epsilon(x: PyTree) -> float:
    """The rounding unit of the least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))


def size(x: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def cast(x: PyTree, like: PyTree, name: str = "the result") -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(_held_by(name, a, b), b.dtype), x, like)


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


def moduli(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.abs, x)


def reduced(x: PyTree, combine: Callable[..., Any], reduction: Callable[..., Any]) -> Scalar:
    common, alike = dtype(x), {}
    for leaf in jax.tree.leaves(x):  # Leaves of one kind are combined first, since each reduction compiles by itself.
        kind = jnp.shape(leaf), leaf.dtype
        alike[kind] = combine(alike[kind], leaf) if kind in alike else leaf
    return functools.reduce(combine, [reduction(leaf).astype(common) for leaf in alike.values()])


def total(x: PyTree) -> Scalar:
    return reduced(x, operator.add, jnp.sum)


def peak(x: PyTree) -> Scalar:
    """The largest magnitude, without a derivative."""
    return reduced(moduli(jax.lax.stop_gradient(x)), jnp.maximum, lambda leaf: jnp.max(leaf, initial=0))


def power_of_two(size: Array) -> Array:
    """The one just below each `size`, whose reciprocal exists too. Dividing by it rounds nothing."""
    info, size = jnp.finfo(size.dtype), jax.lax.stop_gradient(size)
    bits = jax.lax.bitcast_convert_type(size, f"uint{info.bits}") >> info.nmant << info.nmant
    return jnp.clip(jax.lax.bitcast_convert_type(bits, size.dtype), info.tiny, 1 / info.tiny)


def unit(x: PyTree) -> Scalar:
    """A power of two near `sum(|x|)`, or 1 if that is zero. In this unit, squares neither vanish nor overflow."""
    size = total(jax.tree.map(jnp.abs, jax.lax.stop_gradient(x)))  # XLA sums far faster than it takes a maximum.
    return jnp.where(size == 0, 1, power_of_two(size))


def inner(a: Array, b: Array) -> Array:
    """The inner product of each pair of entries."""
    return a.real * b.real + a.imag * b.imag if is_complex((a, b)) else a * b


def dot(x: PyTree, y: PyTree) -> Scalar:
    return total(jax.tree.map(inner, x, y))


def phase(x: Array) -> Array:
    """`x / |x|`, or 0. JAX's `sign` gives that of a complex number no derivative."""
    return quotient(x, jnp.abs(x)) if is_complex(x) else jnp.sign(x)


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero, and which treats rounding below zero as zero."""
    empty = square <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, square)))


def spoil(x: PyTree, bad: ArrayLike) -> PyTree:
    """`x`, or NaN where `bad`. Adding it leaves the derivatives as they were, which a select would turn into zeros."""
    return jax.tree.map(lambda a: a + jnp.where(bad, jnp.nan, 0).astype(a.dtype) if is_floating(a) else a, x)


def any_nan(*arrays: ArrayLike) -> Array:
    """Entry by entry."""
    return functools.reduce(operator.or_, map(jnp.isnan, arrays))


def matmul(first: Any, *rest: Any) -> Array:
    """In full precision. By default, accelerators drop half the digits of a float32 product."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), rest, first)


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
        return ((bits.astype(_real(leaf.dtype)) / 2.0**32 - 0.5) * 12**0.5).reshape(leaf.shape)

    def drawn(index: int, leaf: Any) -> Array:
        real = hashed(index, leaf)
        return jax.lax.complex(real, hashed(index + len(leaves), leaf)) * 0.5**0.5 if is_complex(leaf) else real

    leaves, structure = jax.tree.flatten(like)
    return structure.unflatten([drawn(index, leaf) for index, leaf in enumerate(leaves)])


def as_step(value: PyTree, x: PyTree, name: str = "step") -> PyTree:
    """`value` as a scalar of the precision of `x`, or else in its structure."""
    require_real(name, value)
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
