"""Inner solves: what a prox or a resolvent does when it has no closed form."""

import equinox as eqx
from jaxtyping import PyTree

from . import tree
from .anderson import Anderson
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
