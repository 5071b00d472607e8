"""Matrix-free linear solves on lineax, judged by their true residual."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, PyTree

from . import tree
from .linear import Action


def refine(
    action: Action, b: PyTree, correction: Action, rtol: float, rounds: int, guess: Action | None = None
) -> tuple[PyTree, Bool[Array, ""]]:
    """Solve `action(x) = b` by repeated corrections. Return `x` and whether its relative residual is at most `rtol`.

    lineax's tolerances apply entry by entry and are met by any tiny right-hand side, so each correction
    is asked for a residual of length one, and the residual is recomputed from `x`. `guess(b)` is the first `x`.
    """
    peak = jnp.max(jnp.abs(tree.ravel(b)[0]))  # Dividing by it keeps squares from underflowing.
    b = tree.scale(tree.quotient(jnp.ones_like(peak), peak), b)
    goal = rtol * tree.norm(b)

    def unfinished(carry: tuple[PyTree, PyTree, Array, Array]) -> Array:
        _, residual, before, count = carry
        length = tree.norm(residual)
        return (length > goal) & (length < before) & (count < rounds)

    def improve(carry: tuple[PyTree, PyTree, Array, Array]) -> tuple[PyTree, PyTree, Array, Array]:
        x, residual, _, count = carry
        length = tree.norm(residual)
        x = tree.axpy(length, correction(tree.scale(1 / length, residual)), x)
        return x, tree.sub(b, action(x)), length, count + 1

    x = tree.zeros(b) if guess is None else guess(b)
    start = x, b if guess is None else tree.sub(b, action(x)), jnp.full_like(goal, jnp.inf), jnp.array(0)
    x, residual, _, _ = jax.lax.while_loop(unfinished, improve, start)
    return tree.scale(peak, x), tree.norm(residual) <= goal


def _run(action: Action, b: PyTree, solver: lx.AbstractLinearSolver, tags: object = ()) -> PyTree:
    flat, unravel = tree.ravel(b)
    shape = jax.ShapeDtypeStruct(flat.shape, flat.dtype)
    operator = lx.FunctionLinearOperator(lambda v: tree.ravel(action(unravel(v)))[0], shape, tags)
    return unravel(lx.linear_solve(operator, flat, solver, throw=False).value)


def gmres_cycle(action: Action, b: PyTree, restart: int) -> PyTree:
    """One cycle of GMRES. lineax spends its first step on the initial residual, hence two."""
    return _run(action, b, lx.GMRES(0.0, tree.epsilon(b), max_steps=2, restart=restart))


def report(x: PyTree, solved: Array, message: str, throw: bool = True) -> PyTree:
    """Raise `message` unless `solved`; without `throw`, turn `x` into NaN."""
    if throw:
        return eqx.error_if(x, ~solved, message)
    return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), x)


def solve(action: Action, b: PyTree, *, symmetric: bool) -> PyTree:
    """Solve a system whose symmetric part is positive definite, to near rounding, with implicit derivatives."""
    eps = tree.epsilon(b)

    def attempt(action: Action, b: PyTree) -> PyTree:
        if symmetric:
            cg = lx.CG(0.0, eps**0.45, max_steps=10 * tree.size(b) + 20, stabilise_every=None)
            x, _ = refine(action, b, lambda r: _run(action, r, cg, lx.positive_semidefinite_tag), 50 * eps, 10)
        else:
            x, _ = refine(action, b, lambda r: gmres_cycle(action, r, 40), 50 * eps, 1000)
        failed = (tree.norm(tree.sub(b, action(x))) > eps**0.5 * tree.norm(b)) & jnp.isfinite(tree.norm(b))
        return report(x, ~failed, "an inner linear solve failed: the operator is not monotone, or is ill-conditioned")

    flat, unravel = tree.ravel(b)
    return unravel(
        jax.lax.custom_linear_solve(lambda v: tree.ravel(action(unravel(v)))[0], flat, attempt, attempt, symmetric)
    )
