"""Linear maps, given as a matrix or as a lineax operator."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, PyTree

from . import tree
from .constants import Number, concrete, number, require_finite, sqrt

Linear = Float[Array, "_ _"] | Float[np.ndarray, "_ _"] | lx.AbstractLinearOperator
Action = Callable[[PyTree], PyTree]

DENSE_SIZE = 512  # Up to this size, spectra come from dense algebra and are exact.
_LANCZOS_STEPS = 48
_MARGIN = contextvars.ContextVar("margin", default=1.01)  # Lanczos approaches an eigenvalue from below.


def _is_linear(value: Any) -> bool:
    return isinstance(value, lx.AbstractLinearOperator) or getattr(value, "ndim", 0) == 2


def as_linear(value: Any, name: str = "the linear map") -> Linear:
    if isinstance(value, lx.MatrixLinearOperator):
        value = value.matrix
    if isinstance(value, lx.AbstractLinearOperator):
        for side, space in (("input", value.in_structure()), ("output", value.out_structure())):
            tree.require_real(f"the {side} of {name}", [np.zeros((), leaf.dtype) for leaf in jax.tree.leaves(space)])
        return value
    if callable(value):
        raise TypeError(f"{name} is a function: wrap it as lineax.FunctionLinearOperator(function, input_structure)")
    if hasattr(value, "todense"):
        raise TypeError(f"{name} is sparse: make it dense, or wrap its JAX product in a lineax.FunctionLinearOperator")
    if isinstance(value, tuple | list | dict) and any(map(_is_linear, jax.tree.leaves(value, _is_linear))):
        raise ValueError(
            f"{name} holds several linear maps, but must be one. Stack matrices by jnp.vstack, or wrap "
            "lambda x: (A @ x, B @ x) in a lineax.FunctionLinearOperator, whose parts functions.SeparableSum takes."
        )
    matrix = value if isinstance(value, jax.Array) else (np if concrete(value) else jnp).asarray(value)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or a lineax operator, but has shape {matrix.shape}")
    require_finite(name, matrix)
    return matrix.astype(tree.wide(matrix) if tree.is_floating(matrix) else float, copy=False)


def domain(linear: Linear) -> PyTree:
    if isinstance(linear, lx.AbstractLinearOperator):
        return linear.in_structure()
    return jax.ShapeDtypeStruct(linear.shape[1:], jax.dtypes.canonicalize_dtype(linear.dtype))


def codomain(linear: Linear) -> PyTree:
    if isinstance(linear, lx.AbstractLinearOperator):
        return linear.out_structure()
    return jax.ShapeDtypeStruct(linear.shape[:1], jax.dtypes.canonicalize_dtype(linear.dtype))


def require_member(x: PyTree, space: PyTree) -> None:
    given, wanted = (jax.tree.map(lambda leaf: leaf.shape, t) for t in (x, space))
    if given != wanted:
        raise ValueError(f"the linear map acts on points of shape {wanted}, but was given one of shape {given}")


def apply(linear: Linear, x: PyTree) -> PyTree:
    """`linear @ x`, in the precision of `x`."""
    require_member(x, domain(linear))
    if isinstance(linear, lx.AbstractLinearOperator):
        with jax.default_matmul_precision("highest"):
            image = tree.require_real("what the linear map returns", linear.mv(tree.cast(x, domain(linear))))
        return jax.tree.map(lambda leaf: leaf.astype(tree.dtype(x)), image)
    return tree.matmul(jnp.asarray(linear, x.dtype), x)


def apply_transpose(linear: Linear, y: PyTree) -> PyTree:
    if isinstance(linear, lx.AbstractLinearOperator):
        return apply(linear.T, y)
    require_member(y, codomain(linear))
    return tree.matmul(y, jnp.asarray(linear, y.dtype))


def eagerly(*inputs: PyTree) -> contextlib.AbstractContextManager:
    """Compute at once if `inputs` are concrete, even under `jit`, so that checks cost the compiled program nothing."""
    return jax.ensure_compile_time_eval() if concrete(inputs) else contextlib.nullcontext()


def matrix_of(action: Action, like: PyTree) -> Float[Array, "rows columns"]:
    flat, unravel = tree.ravel(tree.zeros(like))
    return jax.vmap(lambda e: tree.ravel(action(unravel(e)))[0], out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))


def dense(linear: Linear) -> np.ndarray | None:
    """The entries, if they are concrete and few."""
    if not concrete(linear) or max(tree.size(domain(linear)), tree.size(codomain(linear))) > DENSE_SIZE:
        return None
    if isinstance(linear, lx.AbstractLinearOperator):
        with eagerly(linear):
            linear = matrix_of(linear.mv, domain(linear))
    return np.asarray(linear, float) if concrete(linear) else None


def largest_eigenvalue(action: Action, like: PyTree, weight: Action = lambda x: x) -> Number:
    """A Lanczos estimate, from below, for `weight @ action`. Both are symmetric and positive semidefinite."""
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, tree.wide(leaf)), like)
    nothing = jnp.zeros((), tree.dtype(zero))

    def step(carry: tuple[PyTree, PyTree, Array], _: None) -> tuple[tuple[PyTree, PyTree, Array], tuple[Array, Array]]:
        previous, direction, size = carry
        weighted = weight(direction)
        length = tree.norm(direction, weighted)
        # What is left after an invariant subspace is rounding noise, and would yield false eigenvalues.
        length = jnp.where(length > 100 * tree.epsilon(zero) * size, length, 0)
        shrink = tree.quotient(jnp.ones_like(length), length)
        current, weighted = tree.scale(shrink, direction), tree.scale(shrink, weighted)
        image = tree.axpy(-length, previous, action(weighted))
        diagonal = tree.dot(image, weighted)
        return (current, tree.axpy(-diagonal, current, image), jnp.maximum(size, diagonal)), (diagonal, length)

    start = zero, tree.noise(zero), nothing
    diagonal, beside = jax.lax.stop_gradient(jax.lax.scan(step, start, length=_LANCZOS_STEPS)[1])
    return number(jnp.linalg.eigvalsh(jnp.diag(diagonal) + jnp.diag(beside[1:], 1) + jnp.diag(beside[1:], -1))[-1])


@contextlib.contextmanager
def without_margin() -> Iterator[None]:
    """Estimate norms from below. A default step needs the margin, but a check must not refuse a step that is safe."""
    token = _MARGIN.set(1.0)
    try:
        yield
    finally:
        _MARGIN.reset(token)


@eqx.filter_jit
def _estimated_norm(linear: Linear) -> tuple[Array, Array]:
    """A unit near the norm, whose square may be out of range, and the square in that unit."""
    gain = tree.unit(apply(linear, tree.noise(domain(linear))))

    def gram(x: PyTree) -> PyTree:
        return tree.scale(1 / gain, apply_transpose(linear, tree.scale(1 / gain, apply(linear, x))))

    return gain, jnp.asarray(largest_eigenvalue(gram, domain(linear)))


def norm(linear: Linear) -> Number:
    """The spectral norm: exact for a small concrete map, else a matrix-free estimate with a margin of 1 %."""
    entries = dense(linear)
    if entries is not None:
        return float(np.linalg.norm(entries, 2))
    return estimated_norm(linear)


def estimated_norm(linear: Linear) -> Number:
    with eagerly(linear):
        gain, square = _estimated_norm(linear)
    return _MARGIN.get() * number(gain) * sqrt(number(square))


def least_singular_value(entries: np.ndarray) -> float:
    """The largest `s` with `|entries @ x| >= s |x|`, or 0 if that is lost in rounding."""
    values = np.linalg.svd(entries, compute_uv=False)
    return float(values[-1]) if len(values) == entries.shape[1] and values[-1] > 1e-7 * values[0] else 0.0


def if_rounding(least: float) -> str:
    """How to go on with a matrix whose least eigenvalue is too small."""
    shift = f"{-1.01 * least:.3g} times" if least < 0 else "a small multiple of"
    return f"If that is rounding in the data, add {shift} the identity."


def require_definite(name: str, matrix: Linear, *, strictly: bool) -> None:
    """Refuse a small concrete matrix that is not symmetric and positive (semi)definite."""
    entries = dense(matrix)
    if entries is None:
        return
    rounding = tree.epsilon(domain(matrix)) ** 0.6 * np.linalg.norm(entries)
    if entries.shape[0] != entries.shape[1] or np.abs(entries - entries.T).max() > rounding:
        raise ValueError(f"{name} must be square and symmetric. If it is so up to rounding, pass (A + A.T) / 2.")
    least = np.linalg.eigvalsh(entries)[0]
    if not (least > 0 if strictly else least >= -rounding):
        kind = "definite" if strictly else "semidefinite"
        raise ValueError(f"{name} must be positive {kind}, but has the eigenvalue {least:.6g}. {if_rounding(least)}")
