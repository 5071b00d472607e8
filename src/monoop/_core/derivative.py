"""Tracing a computation: to reuse it, to cut its derivative, or to attach that of a fixed point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import failure, krylov, lengths, tree
from .linear import Action

_SWEEPS = 4
_DAMPING = 0.9  # Pulls eigenvalues off the unit circle, where a power of one could equal one.
# Sweeps go on alone while the relative residual stays below `_GRACE * _PACE ** count`. Slower than that, GMRES gains
# more than its orthogonalisation costs. The grace lets the residual rise at first, as it can outside the map's metric.
_PACE, _GRACE = 0.85, 4.0


def hoist(function: Callable[..., Any], *arguments: PyTree) -> tuple[Callable[..., Any], list]:
    """Return `pure` and `captured` with `pure(captured, *arguments) == function(*arguments)`.

    `captured` holds every array that the function closes over, so that custom derivative rules can reach them.
    """
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shape)

    def pure(captured: list, *arguments: PyTree) -> PyTree:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(arguments)))  # pyright: ignore

    return pure, list(traced.consts)


def reusing(function: Callable[..., Any], *arguments: Any) -> Any:
    """Reuse a trace and its code, unless an argument holds a plain function, whose closure may change between calls."""
    plain = any(callable(leaf) for leaf in jax.tree.leaves(arguments))
    return (function if plain else eqx.filter_jit(function))(*arguments)


def untaped(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """Call `function` so that no derivative enters it, not even through its closure."""
    pure, captured = hoist(function, *arguments)
    return pure(*jax.lax.stop_gradient((captured, *arguments)))


@jax.custom_jvp
def moving_as(z: PyTree, twin: PyTree) -> PyTree:
    """`z`, with the derivatives of its equal `twin`. A program that takes none then need not compute the twin."""
    return z


@moving_as.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return moving_as(*primals), tangents[1]


def _solve(gap: Action, b: PyTree, rtol: float, restart: int, cycles: int, throw: bool) -> PyTree:
    """Solve `gap(x) = b` for `gap = I - L`: by the iteration `x <- L x + b` while that is fast, and then by GMRES."""

    def sweep(x: PyTree, residual: PyTree) -> tuple[PyTree, PyTree]:
        def advance(_: Any, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            x, residual = carry
            return tree.axpy(_DAMPING, residual, x), tree.axpy(-_DAMPING, gap(residual), residual)

        return jax.lax.fori_loop(0, _SWEEPS, advance, (x, residual))

    def head_start(b: PyTree) -> PyTree:
        size = lengths.length(b)

        def fast(carry: tuple) -> Array:
            length = lengths.length(carry[1])
            return (length > rtol / 2 * size) & (length <= carry[2] * size)

        start = tree.zeros(b), b, jnp.asarray(_GRACE, tree.dtype(b))
        x, residual, _ = jax.lax.while_loop(fast, lambda carry: (*sweep(*carry[:2]), _PACE * carry[2]), start)
        return tree.where(lengths.length(residual) < size, x, tree.zeros(b))

    def cycle(r: PyTree) -> PyTree:  # A sweep is its preconditioner.
        zero = tree.zeros(r)
        return sweep(zero, krylov.gmres_cycle(lambda v: tree.sub(v, sweep(zero, v)[1]), r, restart))[0]

    x, error = krylov.refine(gap, b, cycle, rtol, cycles, head_start)
    message = (
        "the linear solve of the implicit derivative failed: I - dT/dz is singular or ill-conditioned at this point. "
        "Check that the fixed point is isolated and was reached, raise `restart` or `max_steps` in Implicit(...), "
        "loosen its `rtol`, or use Truncated(depth)."
    )
    return failure.report(x, error > rtol, message, throw)


def steady_state(jacobian: Action, source: PyTree, solver: Callable[[Action, PyTree], PyTree]) -> PyTree:
    """The `x = jacobian(x) + source` that `solver(I - jacobian, source)` finds. It serves the transpose too."""
    return krylov.on_leaves(lambda x: tree.sub(x, jacobian(x)), source, solver)


def implicit(
    step: Action, z: PyTree, *, rtol: float | None = None, restart: int = 20, cycles: int = 200, throw: bool = True
) -> PyTree:
    """Return the fixed point `z` of `step`, with derivatives of every order by the implicit function theorem."""
    (pure, captured), throw = hoist(step, z), failure.may_raise(throw)  # The rule below is traced later.
    tolerance = (1e-10 if tree.epsilon(z) < 1e-10 else 1e-4) if rtol is None else rtol

    @eqx.filter_custom_jvp
    def attach(captured: list, z: PyTree) -> PyTree:
        return z

    @attach.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        tree.require_single(primals[1], "an implicit derivative")
        captured, z = primals[0], attach(*primals)
        moving, fixed = eqx.partition(captured, [t is not None for t in tangents[0]])
        _, push = jax.jvp(lambda m: pure(eqx.combine(m, fixed), z), (moving,), (tangents[0],))
        _, jacobian = jax.linearize(lambda z: pure(captured, z), z)
        return z, steady_state(jacobian, push, lambda gap, b: _solve(gap, b, tolerance, restart, cycles, throw))

    return attach(captured, jax.lax.stop_gradient(z))
