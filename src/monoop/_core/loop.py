"""The loop that runs every map, for a fixed budget or to a tolerance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from . import tree
from .accelerator import AbstractAccelerator, Move
from .linear import Action
from .stopping import RESULTS, Gauge, Progress

WhileLoop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
# Given the state and its relative residual: the step to take, and the action of its metric.
Source = Callable[[PyTree, Scalar], tuple[Action, Action]]


class Rule(NamedTuple):
    """The arguments of `fixed_point` that shape the loop."""

    tol: ArrayLike
    max_steps: int
    stride: int = 1
    accelerator: AbstractAccelerator | None = None
    error_in: Action | None = None
    record: bool = False


class Run(NamedTuple):
    z: PyTree
    steps: Array
    done: Array
    result: RESULTS
    progress: Progress
    error: Scalar
    gauge: Gauge | None
    memory: PyTree
    history: Array | None


def repeat(step: Action, z: PyTree, count: ArrayLike) -> PyTree:
    """Apply `step` `count` times. Reverse-mode derivatives need a concrete `count`."""
    return jax.lax.fori_loop(0, count, lambda _, z: step(z), z)


def _check(run: Run, step: Action, weigh: Action, rule: Rule) -> Run:
    """Take one stride, and judge it."""
    eps = tree.epsilon(run.z)
    last = Move.between(run.z, step(run.z) if rule.stride == 1 else repeat(step, run.z, rule.stride), weigh)
    image = jax.lax.stop_gradient(last.image)
    progress = run.progress.after(last.length, tree.root(jax.lax.stop_gradient(tree.dot(image, weigh(image)))))
    gauge, stuck = run.gauge, progress.at_rounding(eps)
    if gauge is None or rule.error_in is None:
        # A map that drifts at a steady pace has a residual that shrinks only relative to the iterate.
        trusted = (run.steps == 0) | (2 * last.length <= progress.first) | (progress.first <= 0)
        error = jnp.where(trusted, jnp.maximum(progress.residual, eps / 2), jnp.inf)
    else:
        gauge, error = gauge.after(jax.lax.stop_gradient(rule.error_in(image)), last.length, progress, eps)
        stuck &= ~progress.worth_waiting(error, rule.tol, eps)

    steps = run.steps + rule.stride
    result, done = RESULTS.max_steps_reached, steps + rule.stride > rule.max_steps
    for outcome, happened in (
        (RESULTS.precision_reached, stuck),
        (RESULTS.successful, error <= rule.tol),
        (RESULTS.nonfinite, jnp.isnan(progress.residual)),
    ):
        result, done = RESULTS.where(happened, outcome, result), done | happened

    z, memory = last.image, run.memory
    if rule.accelerator is not None:
        proposal, memory = rule.accelerator._propose(memory, last)
        z = tree.where(done, z, proposal)
    history = None if run.history is None else run.history.at[run.steps // rule.stride].set(progress.residual)
    return Run(z, steps, done, result, progress, error, gauge, memory, history)


def settle(
    source: Source, z: PyTree, rule: Rule, *, rebuild: bool = False, while_loop: WhileLoop = jax.lax.while_loop
) -> Run:
    """Iterate from `z` until `rule` is met or the iteration fails.

    With `rebuild`, `source` is asked again whenever the step count has grown by a third or the residual has fallen
    thirtyfold. The metric thus changes only logarithmically often, and between changes the theory of a
    fixed metric applies.
    """
    progress = Progress.start(z)
    watch = rule.error_in
    gauge = None if watch is None else Gauge.start(jax.eval_shape(lambda z: watch(z), z), z)
    history = jnp.full(rule.max_steps // rule.stride, jnp.nan, tree.dtype(z)) if rule.record else None
    run = Run(
        z, jnp.array(0), jnp.array(False), RESULTS.max_steps_reached, progress, progress.residual, gauge, None, history
    )

    def epoch(run: Run, end: ArrayLike) -> Run:
        step, weigh = source(run.z, jnp.minimum(run.progress.residual, 1))
        run = run._replace(memory=None if rule.accelerator is None else rule.accelerator._start(run.z))
        goal = jnp.minimum(run.progress.least, 1) / 30 if rebuild else -1

        def going(run: Run) -> Array:
            return ~run.done & (run.steps < end) & ~(run.progress.least < goal)

        run = while_loop(going, lambda run: _check(run, step, weigh, rule), run)
        return run._replace(memory=None)

    if not rebuild:
        return epoch(run, rule.max_steps)
    return jax.lax.while_loop(lambda run: ~run.done, lambda run: epoch(run, run.steps + 1 + run.steps // 3), run)
