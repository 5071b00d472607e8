"""The loop that runs every map, for a fixed budget or to a tolerance."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from . import lengths, progress_bar, state, tree
from .accelerator import AbstractAccelerator, Move
from .gauge import Gauge
from .leaves import LAG, MOST_LAG, Leaves, norms, within_rounding
from .linear import Action
from .stopping import JITTER, RESULTS, Findings, Growth, Progress, Verdict, blur

WhileLoop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]

_STALLED = 5  # Verdicts without a new least error, close to rounding, before giving up.


class Stepper(NamedTuple):
    """The step to take, the action of its metric, and the step by which it is judged if that is another."""

    step: Action
    weigh: Action | None = None
    equation: Action | None = None
    error: Callable[[PyTree], Scalar | None] = lambda z: None  # How far a state is from optimal.
    verdict: Verdict | None = None  # On the state for which it was built. It then stands in for the moves.
    lasts: ArrayLike | None = None  # Steps until the next rebuild, if it has a schedule of its own.


Source = Callable[[PyTree, Scalar], Stepper]  # From the state and its relative residual.


class Rule(NamedTuple):
    """The arguments of `fixed_point` that shape the loop.

    An inner solve gives a point as `like`: the size of its inputs, below whose rounding its answer cannot be known.
    """

    tol: ArrayLike
    max_steps: Any  # It may be traced, unless there is a history to hold.
    stride: int = 1
    accelerator: AbstractAccelerator | None = None
    error_in: Action | None = None
    record: bool | Action = False
    like: PyTree = None
    stop: Action | None = None
    progress: bool = False


class Run(NamedTuple):
    z: PyTree
    steps: Array
    done: Array
    result: RESULTS
    progress: Progress
    growth: Growth
    judge: Gauge | Leaves | None
    memory: PyTree
    history: PyTree
    findings: Findings | None = None
    closed: Array | None = None  # Whether they are those of the last state.


def repeat(step: Action, z: PyTree, count: ArrayLike) -> PyTree:
    """Apply `step` `count` times. Reverse-mode derivatives need a concrete `count`."""
    return jax.lax.fori_loop(0, count, lambda _, z: step(z), z)


def _watched(rule: Rule, z: PyTree) -> PyTree:
    return state.measured(jax.tree.map(jnp.asarray, z if rule.error_in is None else rule.error_in(z)))


def _kept(rule: Rule, z: PyTree, progress: Progress) -> PyTree:
    """One entry of the history."""
    return rule.record(z) if callable(rule.record) else progress.residual.astype(tree.dtype(state.measured(z)))


def _stops(rule: Rule, z: PyTree) -> Array:
    verdict = jnp.asarray(rule.stop(z) if rule.stop else False)
    if verdict.shape or verdict.dtype != bool:
        raise TypeError(f"stop must return one True or False, not {verdict.dtype} of shape {verdict.shape}")
    return verdict


def _first(z: PyTree, rule: Rule) -> Run:
    numbers = jax.lax.stop_gradient(state.measured(z))
    unknown, judge, history = jnp.full((), jnp.inf, tree.wide(numbers)), None, None
    if rule.error_in is not None:
        judge = Gauge.start(jax.eval_shape(lambda z: _watched(rule, z), z), z, unknown)
    elif len(jax.tree.leaves(z)) > 1:
        judge = Leaves.start(norms(numbers))
    progress = Progress.start(unknown)
    if rule.record is not False:
        history = jax.tree.map(
            lambda entry: jnp.full(
                (rule.max_steps // rule.stride, *entry.shape),
                jnp.nan if jnp.issubdtype(entry.dtype, jnp.inexact) else 0,
                entry.dtype,
            ),
            jax.eval_shape(lambda z: _kept(rule, z, progress), z),
        )
    going = jnp.array(0), jnp.array(False), RESULTS.max_steps_reached
    return Run(z, *going, progress, Growth.start(unknown), judge, None, history)


def _outcome(final: Array, *cases: tuple[RESULTS, Array]) -> tuple[RESULTS, Array]:
    """That of the last case that has happened, and whether the run is over."""
    result, done = RESULTS.max_steps_reached, final
    for outcome, happened in cases:
        result, done = RESULTS.where(happened, outcome, result), done | happened
    return result, done


def _judged(run: Run, image: PyTree, move: Move, stepper: Stepper, rule: Rule, new_metric: Array) -> Run:
    """The run after a stride to `image`, with its verdict."""
    eps, steps, weigh = tree.epsilon(move.image), run.steps + rule.stride, stepper.weigh
    weighted = move.image if weigh is None else jax.lax.stop_gradient(weigh(move.image))
    final = steps + rule.stride > rule.max_steps
    size = lengths.length(move.image, None if weigh is None else weighted)
    size = size if rule.like is None else jnp.maximum(size, lengths.length(rule.like).astype(size.dtype))
    progress, growth = (
        run.progress.after(move.length, size, final),
        run.growth.after(move.length, size, eps, new_metric),
    )
    judge, stuck = run.judge, progress.at_rounding(eps)
    if isinstance(judge, Gauge):
        judge, error, own = judge.after(jax.lax.stop_gradient(_watched(rule, image)), move.length, progress, eps)
        stuck &= ~judge.worth_waiting(progress, error, rule.tol, eps) & (own <= eps)
        settling = growth.allows(0.0, eps)
    else:
        # A start that meets the tolerance may still be adrift: its moves must shrink, or else be rounding.
        shrunk = (move.length + 4 * eps * size < progress.first) | (progress.residual <= blur(eps))
        error = jnp.where(shrunk | stuck | final & (run.steps == 0), jnp.maximum(progress.residual, eps / 2), jnp.inf)
        settling = growth.allows(move.length, eps)
    if isinstance(judge, Leaves):
        sizes = norms(move.image) if rule.like is None else jnp.maximum(norms(move.image), norms(rule.like))
        excused = weigh is not None and within_rounding(move.weighted, weighted, eps)
        judge = judge.after(norms(move.residual), sizes.astype(size.dtype), eps, excused)
        lag = judge.residual.max() / jnp.where(final, MOST_LAG, LAG)
        error, stuck = jnp.maximum(error, lag), stuck & (lag <= eps)
    if (known := stepper.error(image)) is not None:
        error, stuck, settling = jnp.maximum(error, known), stuck & (known <= JITTER * eps), True

    result, done = _outcome(
        final,
        (RESULTS.precision_reached, stuck),
        (RESULTS.diverged, progress.at_rounding(eps) & ~jnp.asarray(settling)),
        (RESULTS.successful, (error <= rule.tol) & settling),
        (RESULTS.successful, _stops(rule, image)),
        (RESULTS.nonfinite, jnp.isnan(progress.residual)),
    )
    return run._replace(steps=steps, done=done, result=result, progress=progress, growth=growth, judge=judge)


def _by_moves(stepper: Stepper, rule: Rule) -> bool:
    return stepper.verdict is None or rule.error_in is not None


def _examined(run: Run, verdict: Verdict, rule: Rule) -> Run:
    """The run once a verdict on its state is in."""
    error, progress, own = verdict.error.astype(run.progress.least.dtype), run.progress, rule.error_in is None
    if own:
        stale = jnp.where(error < progress.least, 0, progress.stale + 1)
        progress = progress._replace(residual=error, least=jnp.minimum(progress.least, error), stale=stale)
    eps = tree.epsilon(verdict.error)
    result, done = _outcome(
        run.steps + rule.stride > rule.max_steps,
        (RESULTS.precision_reached, own & (error <= JITTER * eps) & (progress.stale >= _STALLED)),
        (RESULTS.successful, own & (jnp.maximum(error, eps / 2) <= rule.tol)),
        (RESULTS.nonfinite, jnp.isnan(error)),
        (run.result, run.done & (run.result != RESULTS.max_steps_reached)),
        (RESULTS.unbounded, verdict.unbounded),
        (RESULTS.infeasible, verdict.infeasible),
    )
    if rule.progress:
        progress_bar.show(jnp.array(0), run.steps, rule.max_steps, error, done)
    z = tree.where(done, run.z, verdict.state)
    return run._replace(z=z, done=done, result=result, progress=progress, findings=verdict.findings, closed=done)


def _check(run: Run, stepper: Stepper, rule: Rule, new_metric: Array) -> Run:
    """Take one stride, and judge it."""
    step, weigh, equation, *_ = stepper
    z, place = step(run.z) if rule.stride == 1 else repeat(step, run.z, rule.stride), run.steps // rule.stride
    before, after = map(state.measured, (run.z, z) if equation is None else (z, equation(z)))
    move = Move.between(before, after, weigh)
    if _by_moves(stepper, rule):
        run = _judged(run, jax.lax.stop_gradient(z), jax.lax.stop_gradient(move), stepper, rule, new_metric)
    else:
        steps = run.steps + rule.stride
        result, done = _outcome(steps + rule.stride > rule.max_steps, (RESULTS.successful, _stops(rule, z)))
        run = run._replace(steps=steps, done=done, result=result)
    history, memory = run.history, run.memory
    if rule.record is not False:
        history = jax.tree.map(lambda rows, entry: rows.at[place].set(entry), history, _kept(rule, z, run.progress))
    if rule.progress and stepper.verdict is None:
        progress_bar.show(place, run.steps, rule.max_steps, run.progress.residual, run.done)
    if rule.accelerator is not None:
        proposal, memory = rule.accelerator._propose(memory, move)
        z = state.carrying(tree.where(run.done, move.image, proposal), z)
    return run._replace(z=z, memory=memory, history=history)


def _unfinished(rule: Rule, run: Run) -> Array:
    """The steps add nothing to `done`. But XLA copies and studies, many times over, the whole body of a loop whose
    condition reads only one number, in the hope of counting its trips."""
    return ~(run.done if run.closed is None else run.closed) & (run.steps <= rule.max_steps)


def settle(
    source: Source,
    z: PyTree,
    rule: Rule,
    *,
    rebuild: bool = False,
    findings: Findings | None = None,
    while_loop: WhileLoop = jax.lax.while_loop,
) -> Run:
    """Iterate from `z` until `rule` is met or the iteration fails.

    With `rebuild`, `source` is asked again whenever the step count has grown by a third or the residual has fallen
    thirtyfold. The metric thus changes only logarithmically often, and between changes the theory of a
    fixed metric applies. `findings` have the form of those in the steppers' verdicts.
    """

    def epoch(run: Run, end: ArrayLike) -> Run:
        numbers, begun = state.measured(run.z), run.steps
        stepper = source(run.z, jnp.minimum(run.progress.residual, 1).astype(tree.dtype(numbers)))
        run = run._replace(memory=None if rule.accelerator is None else rule.accelerator._start(numbers))
        goal = jnp.minimum(run.progress.least, 1) / 30 if rebuild else -1
        last, least = (end, goal) if stepper.lasts is None else (run.steps + stepper.lasts, -1)
        if stepper.verdict is not None:
            run, last = _examined(run, stepper.verdict, rule), jnp.where(stepper.verdict.again, 0, last)

        def going(run: Run) -> Array:
            return ~run.done & (run.steps < last) & ~(run.progress.least < least)

        run = while_loop(going, lambda run: _check(run, stepper, rule, run.steps == begun), run)
        return run._replace(memory=None)

    run = _first(z, rule)._replace(findings=findings, closed=None if findings is None else jnp.array(False))
    if not rebuild:
        return epoch(run, rule.max_steps)
    return jax.lax.while_loop(
        functools.partial(_unfinished, rule), lambda run: epoch(run, run.steps + 1 + run.steps // 3), run
    )
