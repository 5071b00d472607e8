"""Norms and extreme eigenvalues of linear maps."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, PyTree

from . import lengths, tree
from .constants import Number, as_count, concrete, number, sqrt
from .linear import DENSE_SIZE, Action, Linear, apply, apply_transpose, codomain, domain, matrix_of

_MARGIN = contextvars.ContextVar("margin", default=1.01)  # Lanczos approaches an eigenvalue from below.


def eagerly(*inputs: PyTree) -> contextlib.AbstractContextManager:
    """Compute at once if `inputs` are concrete, even under `jit`, so that checks cost the compiled program nothing."""
    return jax.ensure_compile_time_eval() if concrete(inputs) else contextlib.nullcontext()


def dense(linear: Linear) -> np.ndarray | None:
    """The entries, if they are concrete and few. Those of a complex map act on real and imaginary parts."""
    if not concrete(linear) or max(tree.size(domain(linear)), tree.size(codomain(linear))) > DENSE_SIZE:
        return None
    if isinstance(linear, lx.AbstractLinearOperator) or tree.is_complex(linear):
        with eagerly(linear):
            linear = matrix_of(functools.partial(apply, linear), domain(linear))
    return np.asarray(linear, float) if concrete(linear) else None


def largest_eigenvalue(
    action: Action, like: PyTree, weight: Action = lambda x: x, *, steps: int = 48, spread: PyTree = 1.0
) -> Number:
    """That of `weight @ action`, estimated from below by Lanczos's method, without a derivative.

    Args:
        action: A symmetric linear function.
        like: A point that it takes.
        weight: Another, which is positive semidefinite too, such as a preconditioner.
        steps: How often each is applied.
        spread: The size of the random start's entries, if they are in unlike units.

    >>> import jax.numpy as jnp, monoop as mo
    >>> round(mo.largest_eigenvalue(lambda x: jnp.arange(4.0) * x, jnp.zeros(4)), 3)
    3.0
    """
    zero = tree.widened(tree.zeros(tree.as_point(like) if eqx.is_array_like(like) else like))
    nothing = jnp.zeros((), tree.dtype(zero))

    def step(carry: tuple[PyTree, PyTree, Array], _: None) -> tuple[tuple[PyTree, PyTree, Array], tuple[Array, Array]]:
        previous, direction, size = carry
        weighted = weight(direction)
        length = lengths.norm(direction, weighted)
        # What is left after an invariant subspace is rounding noise, and would yield false eigenvalues.
        length = jnp.where(length > 100 * tree.epsilon(zero) * size, length, 0)
        shrink = tree.quotient(jnp.ones_like(length), length)
        current, weighted = tree.scale(shrink, direction), tree.scale(shrink, weighted)
        image = tree.axpy(-length, previous, action(weighted))
        diagonal = tree.dot(image, weighted)
        return (current, tree.axpy(-diagonal, current, image), jnp.maximum(size, diagonal)), (diagonal, length)

    start = zero, tree.scale(spread, tree.noise(zero)), nothing
    diagonal, beside = jax.lax.stop_gradient(jax.lax.scan(step, start, length=as_count("steps", steps))[1])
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

    def normal(x: PyTree) -> PyTree:
        return tree.scale(1 / gain, apply_transpose(linear, tree.scale(1 / gain, apply(linear, x))))

    return gain, jnp.asarray(largest_eigenvalue(normal, domain(linear)))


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
