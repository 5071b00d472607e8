"""Inner solves: what a prox or a resolvent does when it has no closed form."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from . import failure, tree
from .anderson import Anderson
from .constants import Constant, Number, inverse, largest
from .derivative import implicit, untaped
from .linear import Action
from .loop import Rule, Stepper, settle
from .stopping import JITTER

_SOLVER: contextvars.ContextVar[Any] = contextvars.ContextVar("solver", default=None)


@contextlib.contextmanager
def replaced(solver: Callable[[Action, PyTree], PyTree]) -> Iterator[None]:
    """Have `solver(step, start)` stand for each inner solve that is traced meanwhile."""
    token = _SOLVER.set(solver)
    try:
        yield
    finally:
        _SOLVER.reset(token)


def fixed_point(step: Action, start: PyTree, like: PyTree, what: str) -> PyTree:
    """The fixed point of the contraction `step`, with implicit derivatives.

    It is found to near its own rounding, or to that of the point `like`, which has the size of what enters a step.
    """
    if (solver := _SOLVER.get()) is not None:
        return solver(step, start)
    eps = tree.epsilon(start)

    def search(z: PyTree, like: PyTree) -> PyTree:
        run = settle(lambda *_: Stepper(step), z, Rule(8 * eps, 50_000, accelerator=Anderson(), like=like))
        message = (
            f"the inner solve for {what} did not converge: it has no solution or is too ill-conditioned, or a declared "
            "constant is wrong. Check the constants, shorten the step, or use float64."
        )
        failed = (run.progress.residual > JITTER * eps) | ~run.growth.allows(0.0, eps) & ~jnp.isnan(run.growth.size)
        return failure.report(run.z, failed, message)

    return implicit(step, failure.plainly(untaped, search, start, like))


def preimage(resolve: Callable[..., Any], strong: Number, y: PyTree, what: str) -> PyTree:
    """Where a strongly monotone operator takes the value `y`, by proximal steps that each contract by 11."""
    step = tree.as_step(jax.lax.stop_gradient(10 * inverse(strong)), y)
    push = tree.scale(step, y)
    return fixed_point(lambda p: resolve(tree.add(push, p), step, p), tree.zeros(y), push, what)


def resolve(
    smooth: Action,
    lipschitz: Constant,
    x: PyTree,
    step: PyTree,
    guess: PyTree,
    *,
    symmetric: bool,
    rough: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None,
) -> PyTree:
    """The resolvent of a Lipschitz operator `smooth`, plus perhaps one whose own resolvent is `rough`."""
    if lipschitz is None:
        raise NotImplementedError(
            "this resolvent or prox is an inner solve, which needs a Lipschitz constant: declare it, "
            "or take forward steps on this term with forward_backward or tseng"
        )
    # The answer p solves 0 in (p - x) + step (smooth + rough) p. Forward-backward steps, of length `inner_step`
    # in the metric 1 / step, contract when `smooth` is a gradient; otherwise Tseng's correction makes them.
    inner_step = (1.9 if symmetric else 0.7) / (jax.lax.stop_gradient(largest(step) * lipschitz) + 1e-3)
    blend = inner_step / (1 + inner_step)
    short = tree.scale(blend, step)

    def backward(p: PyTree, push: PyTree) -> PyTree:
        trial = tree.sub(tree.axpy(blend, tree.sub(x, p), p), tree.scale(short, push))
        return trial if rough is None else rough(trial, short, p)

    def advance(p: PyTree) -> PyTree:
        new = backward(p, push := smooth(p))
        plain = symmetric or _SOLVER.get() is not None  # The correction does not move the fixed point.
        return new if plain else tree.axpy(short, tree.sub(push, smooth(new)), new)

    answer = fixed_point(advance, guess, tree.scale(blend, x), "a resolvent")
    return answer if rough is None else backward(answer, smooth(answer))
