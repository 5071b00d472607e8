"""The stages of a round of Gauss-Newton. Each takes a state and returns the next.

`benchmarks/heuristics.py` measures what each of the rules here is worth.
"""

import functools
import logging

import numpy as np

from ..likelihood._curvature import curvature
from ..unknowns._posterior import likeliest_settings
from ._edges import follow_edges, renew_prior
from ._extrapolate import correct_for_grid, grid_temperature, within_grid_error
from ._fine import learnt, stiffness
from ._minimise import descend, negligible_fall
from ._state import LINEAR, LOOSEST_TOL, Problem, State

_log = logging.getLogger("monoop_mfg")

_FREE_ROUNDS = 8  # At one size. After them the noise and the prior stay as they are, so that the rounds must end.
_PRIOR_ROUNDS = 2  # The same for the prior of a map at rest. With an inexact curvature, more choices can cycle.
_SHARPER = 10.0  # After such a fall of the temperature it is chosen anew, or its own bias would pass for noise.
_COOLING = 300.0  # The most that the temperature falls in a round. Less avoids poor minima, but takes more rounds.
_HOPE = 0.03  # The share of a film's squared residuals that only a fresh curvature may promise to remove.
_NEARLY_COOL = 3.0  # The factor above its goal within which the temperature counts as final.
_CORRELATION_POWER = 0.3  # Of the residuals' inflation, for the fit. More flattens the map, and less roughens it.
_UNBALANCED = 2.0  # The factor by which a kind's weight must be off to be worth a new curvature.
_MOST_BALANCES = 6  # So that the rounds must end.
_CLEANEST = 1e-9  # No data are taken to be more exact than this, relative to the density.
_SOLVER_ERROR = 0.1  # The share of a negligible fall of the objective that the solver's error may amount to.
_FINEST = 0.25  # The share of the coordinates, from the last, that stands for those not yet in use.
_INFORMED = 0.1  # The data's precision over the prior's, below which a coordinate is not worth its cost.
_MATTERS = 0.05  # The share of a typical cell's variance, or of `tol²`, that the coordinates out of use may add.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 3.0  # Less is not worth a new curvature. More outruns what the prior can foresee.
_WORTHWHILE = 0.01  # The share of the loss that a refinement must gain, for there to be another.
_SIGNIFICANT = 5.0  # In standard deviations: the pull on a coordinate out of use that shows a hidden pattern.


def balance_kinds(state: State, problem: Problem) -> State:
    """Weigh each further kind of observation so that its noise has the temperature of the first's."""
    point, kinds = state.point, state.point.residuals.kinds
    if len(kinds) == 1 or state.balances >= _MOST_BALANCES:
        return state
    heats = np.array(
        [max(k.misfit.square, _CLEANEST**2 * k.signal) / k.entries * k.inflation() ** _CORRELATION_POWER for k in kinds]
    )
    factors = (problem.noise or heats[0]) / heats[1:]
    if np.all(np.abs(np.log(factors)) < np.log(_UNBALANCED)):
        return state
    by_kind = dict(zip(problem.likelihood.kinds, [1.0, *factors], strict=True))
    starts = problem.likelihood.rebalanced(point, lambda _, kind, old: old * by_kind[kind])
    if (found := problem.evaluate(point.fields, starts, point.detail, state.tol)) is None:
        return state
    return state.but(point=found, balances=state.balances + 1, curvature=np.zeros((0, 0)), coarser_loss=np.inf)


def _credible(state: State, problem: Problem) -> bool:
    """With a film's ends some directions are so soft that a slightly old curvature promises false gains."""
    return bool(not problem.fits_ends or _dispersion(state) > (1 - _HOPE) * state.point.residuals.heat)


def update_curvature(state: State, problem: Problem) -> State:
    """Build it if there are new coordinates, the map has moved, or it could not steer the last descent to its end."""
    moved = problem.distance(state.point.fields - state.basis.field(state.built))
    # With fine coordinates a descent takes many steps whatever the curvature, so one that went on downhill is no sign.
    near = moved <= LINEAR and (state.settled or (state.fine > 0 and state.fall > 0))
    if len(state.curvature) == state.size and (not moved or (near and _credible(state, problem))):
        return state
    problem.progress.doing(f"curvature in {state.size} coordinates")
    basis = state.basis.centred(state.theta)
    push = functools.partial(basis.push, state.theta)
    found = curvature(problem.likelihood, state.point, push, state.size, basis.waves(state.size), problem.jacobians)
    return state.but(basis=basis, built=state.theta, curvature=found, stiffness=np.zeros(0))


def update_stiffness(state: State, problem: Problem) -> State:
    return state if len(state.stiffness) == state.fine else state.but(stiffness=stiffness(state, problem))


def _dispersion(state: State) -> float:
    """The mean square residual that a linearised fit would leave, for each degree of freedom that it leaves."""
    residuals, gradient = state.point.residuals, state.gradient
    square, least = residuals.square, _CLEANEST**2 * residuals.signal / residuals.entries
    found = max(residuals.heat, least)
    for _ in range(2):  # The dispersion sets the fit, and the fit the dispersion.
        posterior = state.posterior(found)
        step = -posterior.solve(gradient / found + state.coordinates / state.variances)
        left = max(square + step @ (2 * gradient + state.curvature @ step), square / _COOLING)
        found = max(left / max(residuals.entries - posterior.learnt().sum() - learnt(state, found).sum(), 1), least)
    return float(found)


def _fixed(state: State) -> bool:
    return state.rounds_at_size >= _FREE_ROUNDS and not state.cooling


def choose_noise(state: State, problem: Problem) -> State:
    """Cool towards the temperature of the noise and the grid's error, from one at which all residuals are noise."""
    if _fixed(state):
        return state
    residuals, grid = state.point.residuals, grid_temperature(state)
    dispersion, inflation = (problem.noise, 1.0) if problem.noise else (_dispersion(state), residuals.inflation())
    goal = dispersion * inflation**_CORRELATION_POWER + grid
    hottest = residuals.inflation() * residuals.heat
    temperature = float(max(goal, min(state.temperature, hottest) / (_COOLING if state.settled else 1)))
    rest = max(float(dispersion * inflation + grid) / temperature, 1.0)
    cooling = bool(temperature > _NEARLY_COOL * goal)
    return state.but(dispersion=dispersion, temperature=temperature, inflation=rest, cooling=cooling)


def choose_prior(state: State, problem: Problem) -> State:
    """By the marginal likelihood of the linearised fit, which at the starting map says too little."""
    chosen = min(state.rounds_at_size, state.round - 1) >= _PRIOR_ROUNDS and state.moved < LINEAR and not state.cooling
    if (chosen and state.prior_temperature < _SHARPER * state.temperature) or _fixed(state) or not state.round:
        return state
    curvature, gradient = state.curvature / state.temperature, state.gradient / state.temperature
    prior = likeliest_settings(state.basis.prior, state.prior, curvature, gradient, state.coordinates)
    return state.but(prior=prior, prior_temperature=state.temperature)


def tighten(state: State, problem: Problem) -> State:
    """Solve as accurately as this temperature can tell."""
    point = state.point
    tol = _SOLVER_ERROR * min(negligible_fall(state, problem), 1) * np.sqrt(state.temperature / point.residuals.signal)
    tol = float(np.clip(tol, 1e-12, LOOSEST_TOL))
    if not tol < state.tol / 2:
        return state
    return state.but(tol=tol, point=problem.evaluate(point.fields, point.solved, point.detail, tol) or point)


def _finest(state: State) -> np.ndarray:
    asked = np.flatnonzero(state.basis.asked(state.size))
    return asked[int((1 - _FINEST) * len(asked)) :]


def _horizon(state: State) -> int:
    """The most coordinates that the next round may have. The fine ones wait until the dense ones are all in use."""
    return state.basis.dense if state.size < state.basis.dense else state.basis.limit


def informed_size(state: State, problem: Problem) -> int:
    """How many coordinates the data would inform, if they told as much of the next as of the finest in use."""
    asked = state.basis.asked(_horizon(state))
    variances = state.basis.prior.variances(state.prior, len(asked)) * asked
    shares = state.posterior(state.temperature).learnt()[_finest(state)]
    precision = np.median(shares / np.maximum(1 - shares, 1e-12) / variances[_finest(state)])
    each = [spread.fitted_variance() for spread in state.spreads(state.errors())]
    uncertainty = np.median([np.resize(own, max(map(np.size, each))) for own in each])
    matters = np.cumsum(variances[::-1])[::-1] > _MATTERS * max(problem.tol**2, uncertainty)
    count = np.sum(((precision * variances > _INFORMED) & matters)[state.extent :])
    return state.extent + int(np.searchsorted(np.cumsum(asked[state.extent :]), count)) + bool(count)


def hidden_pattern(state: State, problem: Problem) -> int | None:
    """The first coordinate out of use that the residuals clearly pull on, as they can beyond a gap in the spectrum."""
    asked = state.basis.asked(_horizon(state))
    pull = (state.basis.pull(state.theta, state.point.gradient, len(asked)) * asked)[state.extent :]
    stiffest = np.diag(state.curvature)[_finest(state)].max()  # Waves along the flow are far stiffer than the others.
    # The densities answer a map's gradient, so the stiffness may grow as the square of the frequency.
    frequency = ((np.cumsum(asked) - 1)[state.extent :] / asked[: state.size].sum()) ** (
        1 / (state.point.fields.ndim - 1)
    )
    least = np.maximum(_SIGNIFICANT * frequency * np.sqrt(stiffest * state.temperature), 2 * problem.tol * stiffest)
    return next((state.extent + int(k) for k in np.flatnonzero(np.abs(pull) > least)), None)


def refine(state: State, problem: Problem) -> State:
    """Add coordinates once the map stands still, unless the last ones gained nothing or the rest is a known error."""
    loss, limit = state.point.loss, _horizon(state)
    paid = state.coarser_loss - loss > max(2 * state.temperature * state.inflation, _WORTHWHILE * loss)
    still = state.settled and state.moved < LINEAR and not state.cooling
    if state.extent == limit or not (still and paid) or within_grid_error(state) or state.point.residuals.accurate:
        return state
    size = min(informed_size(state, problem), int(_MOST_GROWTH * state.extent))
    if size < min(_LEAST_GROWTH * state.extent, limit):
        if (hidden := hidden_pattern(state, problem)) is None:
            return state
        size = min(int(_LEAST_GROWTH * hidden) + 1, limit)
    dense = min(size, state.basis.dense)
    return state.but(size=dense, fine=size - dense, coarser_loss=loss, rounds_at_size=0)


def one_round(state: State, problem: Problem) -> State:
    state = correct_for_grid(state, problem)
    state = follow_edges(balance_kinds(state, problem), problem)
    state = update_stiffness(update_curvature(state, problem), problem)
    problem.progress.doing(f"round {state.round + 1}")
    state = choose_noise(state, problem)
    state = choose_prior(renew_prior(state, problem), problem)
    state = tighten(state, problem)
    state = descend(state, problem)
    facts = (
        state.round,
        state.extent,
        state.steps,
        state.history[-1, 0],
        state.temperature,
        np.exp(state.prior).round(2),
    )
    _log.debug("round %d: %d coordinates, %d steps, loss %.3g, temperature %.3g, prior %s", *facts)
    return refine(state.but(round=state.round + 1, rounds_at_size=state.rounds_at_size + 1), problem)
