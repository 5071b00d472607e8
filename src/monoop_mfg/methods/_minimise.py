"""Descending at a fixed prior and temperature, by quasi-Newton steps that start from the curvature.

The curvature only steers: where the descent ends is decided by error-controlled gradients.
"""

from collections.abc import Callable

import numpy as np

from ._fine import Steering
from ._state import LINEAR, Problem, State

_ROUND_STEPS = 30  # After so many steps the curvature is likely to be worth building again.
_LONGEST = 1.0  # The most that a step may change a field, and so the mobility's logarithm, in any cell.
_BACKTRACKS = 8
_ARMIJO = 1e-4
_BEND = 0.1  # A step teaches the curvature only if the slope along it rose by this share of what was predicted.
_UNTOLD = 0.15  # In standard deviations: a move by so much in each informed direction is one that no data can tell.
_FEW = 16  # Directions. Ends that are fitted too leave most of the map's error in about so many.
_NEARLY = 0.02  # A descent may leave this share of its fall to the next round.
_THOROUGH = 0.2  # A descent stops at this share of what ends the fit, since its forecasts fall short.


def negligible_fall(state: State, problem: Problem) -> float:
    """A fall of the objective that says nothing new about the map."""
    informed = float(state.posterior(state.temperature).learnt().sum())
    informed = min(informed, _FEW) if problem.fits_ends else informed
    return _UNTOLD**2 / 2 * max(informed, 1) * state.inflation**0.5


def quasi_newton(
    inverse: Callable[..., np.ndarray], slope: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The L-BFGS step, from a first `inverse` curvature."""
    weights = []
    for step, change in reversed(pairs):
        weights.append(step @ slope / (step @ change))
        slope = slope - weights[-1] * change
    direction = inverse(slope)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return -direction


def objective(state: State) -> float:
    whole = state.but(size=state.extent)
    return state.point.loss / state.temperature + float(np.sum(whole.coordinates**2 / whole.variances)) / 2


def _slope(state: State) -> np.ndarray:
    whole = state.but(size=state.extent)
    return whole.gradient / state.temperature + whole.coordinates / whole.variances


def _recorded(state: State) -> State:
    loss = state.point.loss / state.point.residuals.entries
    best = state.point.fields if loss < state.history[:, 0].min(initial=np.inf) else state.best
    return state.but(history=np.vstack([state.history, (loss, objective(state), state.round, state.extent)]), best=best)


def _backtrack(
    state: State, problem: Problem, step: np.ndarray, share: float, least: float
) -> tuple[State, float] | None:
    """Shorten the `share` of `step` until the objective falls. Return the new state and the share, if it does.

    It gives up once the slope promises a fall of less than `least`.
    """
    start, rate, point = objective(state), float(_slope(state) @ step), state.point
    for _ in range(_BACKTRACKS):
        theta = state.basis.moved(state.theta, share * step)
        found = problem.evaluate(state.basis.field(theta), point.solved, point.detail, state.tol)
        trial = state.but(theta=theta, point=found, steps=state.steps + 1) if found else None
        rise = objective(trial) - start if trial else np.inf
        if trial and rise <= _ARMIJO * share * rate:
            return trial, share
        share *= float(np.clip(-share * rate / (2 * (rise - share * rate)), 0.1, 0.5))  # The parabola's minimum.
        if -share * rate < least:
            break
    return None


def descend(state: State, problem: Problem) -> State:
    first = state = _recorded(state)
    steering, negligible = Steering(state), negligible_fall(state, problem)
    pairs, settled = [], False
    for _ in range(min(_ROUND_STEPS, problem.max_steps - state.steps)):
        slope = _slope(state)
        step = quasi_newton(steering, slope, pairs)
        (change,), promise = state.basis.push(state.theta, step[None]), -float(slope @ step) / 2
        # After a large fall there is another round in any case, at a better prior.
        nearly = (
            promise < _NEARLY * (objective(first) - objective(state)) and problem.distance(change) < _THOROUGH * LINEAR
        )
        if (
            settled := nearly
            or promise < _THOROUGH * negligible
            or problem.distance(change) < _THOROUGH**2 * problem.tol
        ):
            break
        share = min(1.0, _LONGEST / float(np.abs(change).max()))
        found = _backtrack(state, problem, step, share, _THOROUGH * negligible)
        if found is None:
            # The objective has kinks, where a cell empties or a flux turns. One near the minimum will do.
            settled = promise < max(negligible, state.inflation) or problem.distance(change) < problem.tol
            break
        state, share = _recorded(found[0]), found[1]
        problem.progress.step(state.steps, state.history[-1, 0])
        if problem.hopeless and problem.hopeless(state.point):
            break
        if step @ (_slope(state) - slope) > _BEND * share * 2 * promise:
            pairs.append((share * step, _slope(state) - slope))
    fall, moved = objective(first) - objective(state), problem.distance(state.point.fields - first.point.fields)
    return state.but(settled=bool(settled), fall=fall, moved=moved)
