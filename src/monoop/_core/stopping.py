"""When a fixed-point iteration is over, and why."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from . import tree

_PATIENCE = 25  # Checks without a new smallest residual, close to rounding, before giving up.
_LONGEST_WAIT = 250  # The same, while waiting longer could still show that the tolerance is met.
_UNKNOWN_GAIN = 1e3  # Error per residual that is assumed until the residual has halved.


class RESULTS(eqx.Enumeration):
    """How a solve ended. `RESULTS[solution.result]` is the message."""

    successful = ""
    max_steps_reached = (
        "the iteration did not converge within max_steps. Raise max_steps, loosen tol, try an accelerator, "
        "or check that the problem has a solution. With throw=False the last iterate is returned."
    )
    nonfinite = (
        "the iteration produced NaN or infinity. Check the inputs for NaN, and that the steps are safe. "
        "With throw=False the last iterate is returned."
    )
    precision_reached = (
        "tol cannot be reached in this precision: rounding error dominates the residual. Loosen tol, or replace "
        "float32 by float64 with jax.config.update('jax_enable_x64', True)."
    )


class Progress(NamedTuple):
    """The residuals so far. All but `first` are relative to the size of the iterate."""

    first: Scalar
    residual: Scalar
    least: Scalar
    stale: Scalar  # Checks since `least` fell.

    @staticmethod
    def start(z: PyTree) -> "Progress":
        unknown = jnp.full((), jnp.inf, tree.dtype(z))
        return Progress(unknown, unknown, unknown, jnp.array(0))

    def after(self, length: Scalar, size: Scalar) -> "Progress":
        first = jnp.where(jnp.isinf(self.first), length, self.first)
        # Nothing is small relative to a solution of zero, so the first step sets a least scale.
        residual = tree.quotient(length, jnp.maximum(size, 1e-3 * first))
        residual = jnp.where(jnp.isfinite(length + size), residual, jnp.nan)
        stale = jnp.where(residual < self.least, 0, self.stale + 1)
        return Progress(first, residual, jnp.minimum(self.least, residual), stale)

    def jitters(self, eps: float) -> Array:
        return (self.residual <= 300 * eps) & (self.stale >= _PATIENCE)

    def at_rounding(self, eps: float) -> Array:
        return (self.residual <= eps / 2) | self.jitters(eps)

    def worth_waiting(self, error: Scalar, tol: ArrayLike, eps: float) -> Array:
        """Whether a gauge's `error`, which at best falls as `1 / stale` while the iterate jitters, can reach `tol`."""
        return self.jitters(eps) & (error * self.stale <= tol * _LONGEST_WAIT)


class Gauge(NamedTuple):
    """Estimates the error of a watched quantity from how far it moved while the residual fell.

    If the error is `gain * residual`, then between an earlier mark and now the quantity has moved by
    `gain * (marked residual - residual)`. Two marks are kept, a fall by a factor of three apart.
    """

    older: PyTree
    older_length: Scalar
    newer: PyTree
    newer_length: Scalar

    @staticmethod
    def start(watched: PyTree, like: PyTree) -> "Gauge":
        unknown = jnp.full((), jnp.inf, tree.dtype(like))
        return Gauge(tree.zeros(watched), unknown, tree.zeros(watched), unknown)

    def after(self, watched: PyTree, length: Scalar, progress: Progress, eps: float) -> tuple["Gauge", Scalar]:
        """The new gauge, and the estimated relative error of `watched`, after a move of this `length`."""
        fresh = Gauge(watched, length, watched, length)
        shifted = Gauge(self.newer, self.newer_length, watched, length)
        gauge = tree.where(3 * length <= self.newer_length, shifted, self)
        gauge = tree.where(jnp.isinf(self.newer_length), fresh, gauge)
        moved = tree.quotient(tree.norm(tree.sub(watched, gauge.older)), tree.norm(watched)).astype(length.dtype)
        fall, residual = gauge.older_length - length, progress.residual
        # A start at the solution shows no fall. Its residual is rounding noise, of which only steady drift is error.
        drift = jnp.where(
            progress.jitters(eps), jnp.minimum(moved / jnp.maximum(progress.stale, 1), residual), residual
        )
        error = jnp.where(fall > length, moved * tree.quotient(length, fall), _UNKNOWN_GAIN * drift)
        return gauge, jnp.maximum(jnp.where(residual <= 4 * eps, jnp.minimum(error, 4 * residual), error), eps)
