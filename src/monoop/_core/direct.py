"""Resolvents of affine operators. XLA does not move a factorisation out of a loop, so maps keep theirs."""

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from . import krylov, linear, tree
from .linear import Linear


class Direct(eqx.Module):
    """`x -> x - gain @ (matrix @ x + offset)`, or `x - gain @ x - offset` without a matrix."""

    matrix: Float[Array, "rows n"] | None
    offset: Array
    gain: Float[Array, "n _"]

    def __call__(self, x: PyTree) -> Float[Array, " n"]:
        if self.matrix is None:
            return x - linear.apply(self.gain, x) - self.offset.astype(x.dtype)
        return x - linear.apply(self.gain, linear.apply(self.matrix, x) + self.offset.astype(x.dtype))

    @staticmethod
    def of(matrix: Linear, offset: PyTree, step: PyTree) -> "Direct | None":
        """The resolvent of `x -> matrix @ x + offset`, if the matrix is an array."""
        if isinstance(matrix, lx.AbstractLinearOperator):
            return None
        matrix = jnp.asarray(matrix)
        space = linear.domain(matrix)
        step, offset = (
            jnp.broadcast_to(tree.spread(v, space, n), space.shape) for n, v in (("step", step), ("offset", offset))
        )
        scaled = step[:, None] * jnp.column_stack([matrix, offset])
        both = jnp.linalg.solve(jnp.eye(len(matrix), dtype=matrix.dtype) + scaled[:, :-1], scaled)
        return Direct(None, both[:, -1], both[:, :-1])

    @staticmethod
    def of_least_squares(A: Float[Array, "rows n"], b: PyTree, step: Array) -> "Direct | None":
        """The prox of `|A x - b|² / 2`, by a system of the smaller of the two sizes."""
        b = jnp.broadcast_to(tree.spread(b, linear.codomain(A), "b"), A.shape[:1])
        if A.shape[0] >= A.shape[1]:
            return Direct.of(tree.matmul(A.T, A), tree.matmul(-b, A), step)
        scaled = A * tree.as_step(step, A[0])
        return Direct(A, -b, jnp.linalg.solve(tree.matmul(scaled, A.T) + jnp.eye(len(A), dtype=A.dtype), scaled).T)


def solve_shifted(matrix: Linear, offset: PyTree, x: PyTree, step: PyTree, *, symmetric: bool) -> PyTree:
    """The resolvent of `p -> matrix @ p + offset` at one point. Dividing by `step` keeps any symmetry."""
    linear.require_member(x, linear.domain(matrix))
    back = tree.reciprocal(step)
    b = tree.sub(tree.scale(back, x), tree.spread(offset, x, "offset"))
    if isinstance(matrix, lx.AbstractLinearOperator):
        return krylov.solve(lambda p: tree.axpy(back, p, linear.apply(matrix, p)), b, symmetric=symmetric)
    wide = tree.wide(x)
    return jnp.linalg.solve(jnp.asarray(matrix, wide) + jnp.eye(x.size, dtype=wide) * back, b).astype(x.dtype)
