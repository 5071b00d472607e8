"""When a fixed-point iteration is over, and why."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from . import tree

PATIENCE = 25  # Checks without a new smallest residual, close to rounding, before giving up.
JITTER = 300  # In rounding units: the residual below which a stall is put down to rounding.
# Nothing is small relative to a solution of zero, so the first move sets a least scale: this share of it, ...
DEEP_FLOOR = 1e-15
SHALLOW_FLOOR = 1e-3  # ... or this one once the iteration can go no further.
_SHORT_OF_DOUBLE = 1.9  # Later moves say nothing of the growth: the limit itself may lie just beyond the double.
_KEEPS_PACE = 0.85  # Moves that grow in proportion to the iterate give 1, and those of momentum alone 0.71.


class RESULTS(eqx.Enumeration):
    """How a solve ended. `RESULTS[solution.result]` is the message."""

    successful = ""
    max_steps_reached = (
        "the iteration did not converge within max_steps. Check that the problem has a solution, or raise "
        "max_steps. With throw=False the last iterate is returned."
    )
    nonfinite = (
        "the iteration produced NaN or infinity. Check the inputs for NaN, and that the steps are safe. "
        "With throw=False the last iterate is returned, and a failed inner solve ends so too."
    )
    precision_reached = (
        "tol cannot be reached in this precision: rounding error dominates the residual. Loosen tol, or replace "
        "float32 by float64 with jax.config.update('jax_enable_x64', True)."
    )
    diverged = (
        "the iterate ran away: it grew until rounding hid its moves, which had not shrunk. Check that the problem has "
        "a solution, so that it is feasible and bounded. With throw=False the last iterate is returned."
    )
    infeasible = "the problem is infeasible: no point meets all constraints. With throw=False, read `certificate`."
    unbounded = "the problem is unbounded: its objective falls without end. With throw=False, read `certificate`."


class Certificate(NamedTuple):
    """Why `min f(x) + g(K x)` has no solution. Each part has length 1, or is NaN if it proves nothing.

    Attributes:
        direction: Along it, feasible points stay so while the objective falls linearly.
        multiplier: Farkas's: the combination of the constraints that no point can meet.
    """

    direction: PyTree
    multiplier: PyTree


class Optimality(NamedTuple):
    """The residuals of the optimality conditions of `min f(x) + g(K x)`, each relative to the size of its own terms.

    Attributes:
        primal: For each row, how far `K x` is from a point at which `g` has the multiplier as its slope.
        dual: For each unknown, how far the slope of `f` is from balancing the multipliers.
        gap: The duality gap.
    """

    primal: PyTree
    dual: PyTree
    gap: Array


class Findings(NamedTuple):
    optimality: Optimality
    certificate: Certificate


class Verdict(NamedTuple):
    """What a method that knows its problem makes of a state."""

    error: Scalar
    infeasible: Array
    unbounded: Array
    findings: Findings
    again: Array  # Whether to begin again, ...
    state: PyTree  # ... from this state. Else it is the same.


def blur(eps: float) -> float:
    """The relative length below which a move cannot be told from the rounding of a step: 24 units in float32."""
    return eps**0.8


class Progress(NamedTuple):
    """The residuals so far. All but `first` are relative to the size of the iterate."""

    first: Scalar
    residual: Scalar
    least: Scalar
    stale: Scalar  # Checks since `least` fell.

    @staticmethod
    def start(unknown: Scalar) -> "Progress":
        return Progress(unknown, unknown, unknown, jnp.array(0))

    def after(self, length: Scalar, size: Scalar, final: Array) -> "Progress":
        first = jnp.where(jnp.isinf(self.first), length, self.first)
        shallow, deep = (tree.quotient(length, jnp.maximum(size, f * first)) for f in (SHALLOW_FLOOR, DEEP_FLOOR))
        stale = jnp.where(shallow < self.least, 0, self.stale + 1)
        residual = jnp.where(final | (stale >= PATIENCE), shallow, deep)
        residual = jnp.where(jnp.isfinite(length) & jnp.isfinite(size), residual, jnp.nan)
        return Progress(first, residual, jnp.minimum(self.least, shallow), stale)

    def jitters(self, eps: float) -> Array:
        return (self.residual <= JITTER * eps) & (self.stale >= PATIENCE)

    def at_rounding(self, eps: float) -> Array:
        return (self.residual <= eps / 2) | self.jitters(eps)


class Growth(NamedTuple):
    """Tells an iterate that settles from one that runs away, whose moves are small only beside its growing size.

    Each time the size doubles, the moves must halve again, from a length that rounding at the new size does not hide.
    """

    mark: Scalar  # The least size since the last doubling.
    shortest: Scalar  # The least move since then.
    pace: Scalar  # Their ratio, in the span before that.
    bar: Scalar  # The move to halve: infinite until the size has doubled.
    size: Scalar
    former_mark: Scalar
    former_bar: Scalar  # It holds again if the size falls back there, as after an accelerator's failed jump.

    @staticmethod
    def start(unknown: Scalar) -> "Growth":
        return Growth(unknown, unknown, unknown, unknown, unknown, jnp.zeros_like(unknown), unknown)

    def after(self, length: Scalar, size: Scalar, eps: float, new_metric: Array) -> "Growth":
        unit = jnp.where(new_metric & (size > 0) & jnp.isfinite(self.size), tree.quotient(size, self.size, 1.0), 1)
        mark, shortest, _, bar, _, former_mark, former_bar = (unit * each for each in self)
        pace, bar = (
            tree.quotient(shortest, mark, jnp.inf),
            jnp.where(size < _SHORT_OF_DOUBLE * former_mark, former_bar, bar),
        )
        # Leaving an unstable point is no running away, so its short first moves are forgotten.
        leaving = (pace >= _KEEPS_PACE * self.pace) & (pace * pace > blur(eps))  # Rounding can fake a slower growth.
        earlier = jnp.where(leaving, shortest, jnp.minimum(bar, shortest))
        doubled = size, length, pace, jnp.minimum(earlier, jnp.maximum(length, 4 * blur(eps) * size)), size, mark, bar
        shortest = jnp.where(size > _SHORT_OF_DOUBLE * mark, shortest, jnp.minimum(shortest, length))
        same = jnp.minimum(mark, size), shortest, self.pace, bar, size, former_mark, former_bar
        return Growth._make(tree.where(size > 2 * mark, doubled, same))

    def allows(self, length: ArrayLike, eps: float) -> Array:
        """Whether a move of this length is a sign of settling."""
        return 2 * jnp.maximum(length, blur(eps) * self.size) <= self.bar
