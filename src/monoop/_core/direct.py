"""Resolvents of affine operators. XLA does not move a factorisation out of a loop, so maps keep theirs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, Inexact, PyTree

from . import linear, system, tree
from .linear import Linear

_INVERTED = 64  # Up to this size an inverse is cheap, and its product much faster than triangular solves.


class Direct(eqx.Module):
    """`x -> x - gain @ (matrix @ x + offset)`, or `x - gain @ x - offset` without a matrix."""

    matrix: Inexact[Array, "rows n"] | None
    offset: Array
    gain: Inexact[Array, "n _"]

    def __call__(self, x: PyTree) -> Inexact[Array, " n"]:
        if self.matrix is None:
            return x - linear.apply(self.gain, x) - tree.cast(self.offset, x, "the offset")
        return x - linear.apply(self.gain, linear.apply(self.matrix, x) + tree.cast(self.offset, x, "b"))

    @staticmethod
    def of(matrix: Linear, offset: PyTree, step: PyTree) -> "Direct | None":
        """The resolvent of `x -> matrix @ x + offset`, if the matrix is an array."""
        if isinstance(matrix, lx.AbstractLinearOperator):
            return None
        matrix = _beside(jnp.asarray(matrix), offset)
        space = linear.domain(matrix)
        step, offset = (
            jnp.broadcast_to(tree.spread(v, space, n), space.shape) for n, v in (("step", step), ("offset", offset))
        )
        scaled = step[:, None] * jnp.column_stack([matrix, offset])
        both = jnp.linalg.solve(jnp.eye(len(matrix), dtype=matrix.dtype) + scaled[:, :-1], scaled)
        return Direct(None, both[:, -1], both[:, :-1])

    @staticmethod
    def of_least_squares(A: Inexact[Array, "rows n"], b: PyTree, step: Array) -> "Direct | None":
        """The prox of `|A x - b|² / 2`, by a system of the smaller of the two sizes."""
        A = _beside(A, b)
        b = jnp.broadcast_to(tree.spread(b, linear.codomain(A), "b"), A.shape[:1])
        if A.shape[0] >= A.shape[1]:
            return Direct.of(tree.matmul(A.conj().T, A), tree.matmul(-b, A.conj()), step)
        scaled = A * tree.as_step(step, A[0])
        system = tree.matmul(scaled, A.conj().T) + jnp.eye(len(A), dtype=A.dtype)
        return Direct(A, -b, jnp.linalg.solve(system, scaled).conj().T)


class Cholesky(eqx.Module):
    """Solves a positive definite system, up to a ridge that keeps rounding from making it indefinite."""

    shrink: Array
    factor: Array

    def __init__(self, matrix: Float[Array, "n n"]) -> None:
        self.shrink, eye = jax.lax.rsqrt(jnp.diag(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)
        scaled = self.shrink[:, None] * matrix * self.shrink + 16 * len(eye) ** 0.5 * tree.epsilon(eye) * eye
        lower = jax.lax.linalg.cholesky(scaled, symmetrize_input=False)
        self.factor = jax.scipy.linalg.cho_solve((lower, True), eye) if len(eye) <= _INVERTED else lower

    def solve(self, b: Float[Array, " n"]) -> Float[Array, " n"]:
        if len(b) <= _INVERTED:
            return self.shrink * tree.matmul(self.factor, self.shrink * b)
        return self.shrink * jax.scipy.linalg.cho_solve((self.factor, True), self.shrink * b)


def _beside(matrix: Array, data: PyTree) -> Array:
    """The matrix, made complex if its data are."""
    return matrix.astype(tree.as_complex(matrix).dtype) if tree.is_complex(data) else matrix


def solve_shifted(matrix: Linear, offset: PyTree, x: PyTree, step: PyTree, *, symmetric: bool) -> PyTree:
    """The resolvent of `p -> matrix @ p + offset` at one point."""
    linear.require_input(x, linear.domain(matrix))
    if isinstance(matrix, lx.AbstractLinearOperator):
        return system.resolve((system.Term(matrix),), offset, x, step, symmetric=symmetric)
    wide, (back, b) = tree.widened(x).dtype, system.shifted(offset, x, step)
    return jnp.linalg.solve(jnp.asarray(matrix, wide) + jnp.eye(x.size, dtype=wide) * back, b).astype(x.dtype)
