"""Linear maps, given as a matrix, a lineax operator, or blocks of these."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from . import tree
from .constants import concrete, require_finite
from .sparse import Product, from_sparse, is_sparse

Linear = Inexact[Array, "_ _"] | Inexact[np.ndarray, "_ _"] | lx.AbstractLinearOperator
Action = Callable[[PyTree], PyTree]

DENSE_SIZE = 512  # Up to this size, spectra come from dense algebra and are exact.


def _is_linear(value: Any) -> bool:
    return isinstance(value, lx.AbstractLinearOperator) or getattr(value, "ndim", 0) == 2


class Stack(eqx.Module):
    """Each of a pytree of linear maps on one point."""

    blocks: list[Linear]
    form: Any = eqx.field(static=True)

    def __call__(self, x: PyTree) -> PyTree:
        return self.form.unflatten([apply(block, x) for block in self.blocks])

    def adjoint(self, y: PyTree) -> PyTree:
        return functools.reduce(tree.add, map(apply_transpose, self.blocks, self.form.flatten_up_to(y)))


class Table(eqx.Module):
    """Rows of linear maps, with `None` for zero, on a sequence of points."""

    rows: Sequence[Sequence[Linear | None]]

    def __call__(self, x: PyTree) -> PyTree:
        return self._summed(apply, x)

    def adjoint(self, y: PyTree) -> PyTree:
        return Table(type(self.rows)(zip(*self.rows, strict=True)))._summed(apply_transpose, y)  # pyright: ignore

    def _summed(self, rule: Callable[..., Any], x: PyTree) -> PyTree:
        images = ([rule(A, part) for A, part in zip(row, x, strict=True) if A is not None] for row in self.rows)
        return type(self.rows)(functools.reduce(tree.add, terms) for terms in images)  # pyright: ignore


def structure(linear: Linear) -> Stack | Table | Product | None:
    """What stands behind an operator that was made here."""
    action = linear.fn if isinstance(linear, lx.FunctionLinearOperator) else None
    return action if isinstance(action, Stack | Table | Product) else None


def _agreed(spaces: list[PyTree], what: str) -> PyTree:
    """The one space that several blocks share."""
    shapes = [jax.tree.map(lambda leaf: leaf.shape, space) for space in spaces]
    if not shapes or any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"{what} must agree in shape, and one must be given, but they are {shapes}")
    return jax.tree.map(lambda *each: jax.ShapeDtypeStruct(each[0].shape, jnp.result_type(*each)), *spaces)


def _from_blocks(value: Any, name: str) -> Linear:
    if isinstance(value, dict) or not all(isinstance(row, tuple | list) for row in value):
        parts, form = jax.tree.flatten(value, _is_linear)
        blocks = [as_linear(part, f"a block of {name}") for part in parts]
        action, space = Stack(blocks, form), _agreed(list(map(domain, blocks)), f"the inputs of the blocks of {name}")
    else:
        rows = [[None if A is None else as_linear(A, f"a block of {name}") for A in row] for row in value]
        if len(set(map(len, rows))) > 1:
            raise ValueError(f"the rows of blocks of {name} differ in length: write None for a block of zeros")
        for k, row in enumerate(rows):
            _agreed([codomain(A) for A in row if A is not None], f"the outputs of the blocks in row {k} of {name}")
        columns = [
            _agreed([domain(A) for A in column if A is not None], f"the inputs of the blocks in column {k} of {name}")
            for k, column in enumerate(zip(*rows, strict=True))
        ]
        action, space = Table(type(value)(rows)), type(value)(columns)
    return lx.FunctionLinearOperator(action, space, closure_convert=False)


def as_linear(value: Any, name: str = "the linear map") -> Linear:
    if is_sparse(value):
        value = from_sparse(value, name)
    if isinstance(value, lx.MatrixLinearOperator):
        value = value.matrix
    if isinstance(value, lx.AbstractLinearOperator):
        return value
    if callable(value):
        raise TypeError(f"{name} is a function: wrap it as lineax.FunctionLinearOperator(function, input_structure)")
    if isinstance(value, tuple | list | dict) and any(map(_is_linear, jax.tree.leaves(value, _is_linear))):
        return _from_blocks(value, name)
    matrix = value if isinstance(value, jax.Array) else (np if concrete(value) else jnp).asarray(value)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or a lineax operator, but has shape {matrix.shape}")
    require_finite(name, matrix)
    return matrix.astype(jnp.promote_types(matrix.dtype, "float32") if tree.is_floating(matrix) else float, copy=False)


def domain(linear: Linear) -> PyTree:
    if isinstance(linear, lx.AbstractLinearOperator):
        return linear.in_structure()
    return jax.ShapeDtypeStruct(linear.shape[1:], jax.dtypes.canonicalize_dtype(linear.dtype))


def codomain(linear: Linear) -> PyTree:
    if isinstance(linear, lx.AbstractLinearOperator):
        return linear.out_structure()
    return jax.ShapeDtypeStruct(linear.shape[:1], jax.dtypes.canonicalize_dtype(linear.dtype))


def _through(action: Action, x: PyTree, space: PyTree) -> PyTree:
    """An operator's `action` on `space`, in the precision of `x`. It takes the parts of a complex `x` in turn."""
    if tree.is_complex(x) and not tree.is_complex(space):
        real, imaginary = (_through(action, jax.tree.map(part, x), space) for part in (jnp.real, jnp.imag))
        tree.require_real("the point", x if tree.is_complex(real) else None, "the linear map takes real ones")
        return jax.tree.map(jax.lax.complex, real, imaginary)
    with jax.default_matmul_precision("highest"):
        image = action(tree.cast(x, space, "the point"))
    return jax.tree.map(lambda leaf: tree.in_precision(leaf, tree.dtype(x)), image)


def require_input(x: PyTree, space: PyTree) -> None:
    given, wanted = (jax.tree.map(lambda leaf: leaf.shape, t) for t in (x, space))
    if given != wanted:
        raise ValueError(f"the linear map acts on points of shape {wanted}, but was given one of shape {given}")
    if not tree.is_complex(x):
        advice = "the point is real: start from a complex point, or give a lineax operator whose input is real"
        tree.require_real("the linear map", space, advice)


def apply(linear: Linear, x: PyTree) -> PyTree:
    """`linear @ x`, in the precision of `x`."""
    require_input(x, domain(linear))
    if isinstance(linear, lx.AbstractLinearOperator):
        return _through(linear.mv, x, domain(linear))
    return tree.matmul(jnp.asarray(linear, x.dtype), x)


def apply_transpose(linear: Linear, y: PyTree) -> PyTree:
    """The adjoint, which for a complex map conjugates too."""
    require_input(y, space := codomain(linear))
    if not isinstance(linear, lx.AbstractLinearOperator):
        return tree.conj(tree.matmul(tree.conj(y), jnp.asarray(linear, y.dtype)))
    if (known := structure(linear)) is not None:
        return _through(known.adjoint, y, space)
    if not tree.is_complex((domain(linear), space)):
        return _through(linear.T.mv, y, space)
    return tree.conj(_through(lambda y: jax.linear_transpose(linear.mv, domain(linear))(y)[0], tree.conj(y), space))


def gram(linear: Linear, weights: PyTree, like: PyTree) -> Float[Array, "n n"]:
    """`linear^T diag(weights) linear`, as it acts on `ravel(like)`."""
    if not tree.is_complex(like):
        if not isinstance(linear, lx.AbstractLinearOperator):
            return tree.matmul((entries := jnp.asarray(linear, like.dtype)).T * weights, entries)
        if isinstance(known := structure(linear), Product):
            matrix = known.gram(jnp.broadcast_to(weights, codomain(linear).shape).astype(like.dtype))
            if matrix is not None:
                return matrix
    return matrix_of(lambda x: apply_transpose(linear, tree.scale(weights, apply(linear, x))), like)


def matrix_of(action: Action, like: PyTree) -> Float[Array, "rows columns"]:
    flat, unravel = tree.ravel(tree.zeros(like))
    return jax.vmap(lambda e: tree.ravel(action(unravel(e)))[0], out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))


def linear_part(affine: Action, like: PyTree) -> Action:
    """Of an affine map, without the rounding of taking its offset away."""
    return jax.linearize(affine, tree.zeros(like))[1]
