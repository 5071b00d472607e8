"""Matrix-free linear solves, judged by their true residual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree, Scalar

from . import failure, lengths, tree
from .leaves import MOST_LAG, norms
from .linear import Action


def _unsolved(x: PyTree, residual: PyTree, b: PyTree, rtol: float) -> PyTree:
    """The residual, or once it meets `rtol` as a whole, those of its leaves that larger ones had hidden."""
    leaves, structure = jax.tree.flatten(residual)
    left = [lengths.length(residual) > rtol * lengths.length(b)] * len(leaves)
    if len(leaves) > 1:
        sizes = jnp.maximum(norms(b), norms(x) * tree.quotient(lengths.length(b), lengths.length(x)))
        left = left[0] | (norms(residual) > MOST_LAG * rtol * sizes) & (norms(b) > 0)
    return structure.unflatten([jnp.where(left[k], leaf, 0) for k, leaf in enumerate(leaves)])


def refine(
    action: Action, b: PyTree, correction: Action, rtol: float, rounds: int, guess: Action | None = None
) -> tuple[PyTree, Scalar]:
    """Solve `action(x) = b` by repeated corrections. Return `x` and its relative residual, which are NaN if `b` is.

    lineax's tolerances apply entry by entry and are met by any tiny right-hand side, so each correction
    is asked for a residual of length one, and the residual is recomputed from `x`. `guess(b)` is the first `x`.
    """
    unit = tree.unit(b)
    b = tree.scale(1 / unit, b)

    def unfinished(carry: tuple) -> Array:
        _, left, _, before, count = carry
        return (lengths.length(left) > 0) & (lengths.length(left) < before) & (count < rounds)

    def improve(carry: tuple) -> tuple:
        x, left, error, _, count = carry
        length = lengths.length(left)
        new = tree.axpy(length, correction(tree.scale(tree.quotient(jnp.ones_like(length), length), left)), x)
        missed = lengths.length(residual := tree.sub(b, action(new)))
        better = missed <= jnp.maximum(error, rtol * lengths.length(b))  # Not after a breakdown.
        # Work on hidden leaves may be chasing rounding, so it goes on only while it gains quickly.
        bar = jnp.where(error > rtol * lengths.length(b), length, length / 2)
        return *tree.where(better, (new, _unsolved(new, residual, b, rtol), missed), (x, left, error)), bar, count + 1

    x = tree.zeros(b) if guess is None else guess(b)
    error = lengths.length(residual := b if guess is None else tree.sub(b, action(x)))
    start = x, _unsolved(x, residual, b, rtol), error, jnp.full_like(error, jnp.inf), jnp.array(0)
    x, _, error, _, _ = jax.lax.while_loop(unfinished, improve, start)
    return tree.spoil(tree.scale(unit, x), ~jnp.isfinite(error)), tree.quotient(error, lengths.length(b))


def gmres_cycle(action: Action, b: PyTree, restart: int) -> PyTree:
    """One cycle of GMRES. lineax spends its first step on the initial residual, hence two."""
    flat, unravel = tree.ravel(b)
    shape = jax.ShapeDtypeStruct(flat.shape, flat.dtype)
    operator = lx.FunctionLinearOperator(lambda v: tree.ravel(action(unravel(v)))[0], shape)
    solver = lx.GMRES(0.0, tree.epsilon(b), max_steps=2, restart=restart)
    return unravel(lx.linear_solve(operator, flat, solver, throw=False).value)


def on_leaves(
    action: Action, b: PyTree, solver: Callable[..., Any], symmetric: bool = False, mirrored: Any = None
) -> PyTree:
    """The `x` that `solver(action, b)` finds, with implicit derivatives. It serves the transpose too, or `mirrored`."""
    # One flat vector: JAX cannot transpose a solve in which some leaves of the right side are known zeros.
    flat, unravel = tree.ravel(b)

    def by(solver: Any) -> Callable[..., Array]:  # On the leaves again, so that XLA drops the copies in between.
        return lambda action, b: tree.ravel(solver(lambda x: unravel(action(tree.ravel(x)[0])), unravel(b)))[0]

    solvers = by(solver), by(mirrored or solver)
    return unravel(jax.lax.custom_linear_solve(lambda v: tree.ravel(action(unravel(v)))[0], flat, *solvers, symmetric))


def iterated(action: Action, b: PyTree, symmetric: bool) -> PyTree:
    """`solve` without its derivatives."""
    eps, limit = tree.epsilon(b), 10 * tree.size(b) + 20
    gain = tree.unit(action(tree.scale(1 / tree.unit(b), b)))  # The solvers' tests for a breakdown are absolute.

    def plain(x: PyTree) -> PyTree:
        return tree.scale(1 / gain, action(x))

    def correction(r: PyTree) -> PyTree:
        # lineax's CG gives up when the Rayleigh quotient is below `200 eps n`, as on any large float32 problem.
        cg = jax.scipy.sparse.linalg.cg
        return cg(plain, r, tol=eps**0.45, maxiter=limit)[0] if symmetric else gmres_cycle(plain, r, 40)

    x, error = refine(plain, b, correction, 50 * eps, 10 if symmetric else 1000)
    message = (
        "an inner linear solve failed: its operator holds NaN, is not monotone, or is too ill-conditioned for this "
        "precision. Check the operator, shorten the step, or use float64."
    )
    return failure.report(tree.scale(1 / gain, x), error > eps**0.5, message)


def solve(action: Action, b: PyTree, *, symmetric: bool) -> PyTree:
    """Solve a system whose symmetric part is positive definite, to near rounding, with implicit derivatives."""
    tree.require_single(b, "a matrix-free solve")
    return failure.plainly(on_leaves, action, b, lambda action, b: iterated(action, b, symmetric), symmetric)
