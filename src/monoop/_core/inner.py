"""Inner solves: what a prox or a resolvent does when it has no closed form."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from . import tree
from .anderson import Anderson
from .constants import Constant, largest
from .derivative import implicit, untaped
from .linear import Action
from .loop import Rule, settle
from .stopping import RESULTS


def fixed_point(step: Action, start: PyTree, what: str) -> PyTree:
    """The fixed point of the contraction `step`, to near rounding, with implicit derivatives."""
    rule = Rule(8 * tree.epsilon(start), 50_000, accelerator=Anderson())
    run = untaped(lambda z: settle(lambda *_: (step, lambda x: x), z, rule), start)
    message = f"the inner solve for {what} did not converge: it is too ill-conditioned, or a declared constant is wrong"
    return implicit(step, eqx.error_if(run.z, run.result == RESULTS.max_steps_reached, message))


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
        return new if symmetric else tree.axpy(short, tree.sub(push, smooth(new)), new)

    answer = fixed_point(advance, guess, "a resolvent")
    return answer if rough is None else backward(answer, smooth(answer))
