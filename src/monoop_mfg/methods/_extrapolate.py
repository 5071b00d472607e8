"""The stage that makes a fit at order 2 stand for the continuous game, and what it leaves of the grid's error."""

import numpy as np

from ..likelihood._adequacy import UNEXPLAINED
from ..likelihood._correction import Source, best_source, grid_errors, resized, with_corrections
from ..problem._resample import blurred
from ._fine import learnt
from ._state import LINEAR, Problem, State

# The share of the grid's error that a correction leaves and the map can absorb. It is treated as further noise.
_REMAINDER = {Source.FINER: 0.06, Source.COARSER: 0.24, Source.NONE: 1.0}
_SOLVED = 0.02  # Of the grid's error, once its size is known: what solves may add to the remainder.
_DOUBTED = 0.1  # Of the grid's temperature, for the map at which it is estimated. Less risks feedback, more a bias.
_MOST_CORRECTIONS = 4  # More gain nothing measurable, and would let any feedback grow.
_OUTDATED = 0.005  # The root mean square change of that map that calls for a new estimate.
_SOFTENED = 1.5  # In cells: the blur of a map with edges for that estimate. At an edge itself it would do harm.
_MINOR = 0.2  # The share of all errors' variance below which the grid's is minor, and its estimate may be older.


def grid_temperature(state: State) -> float:
    """That of the error which the correction leaves."""
    return _REMAINDER[Source(state.source)] ** 2 * state.point.residuals.grid_temperature()


def within_grid_error(state: State) -> bool:
    """Whether the residuals are no larger than the error which the correction leaves."""
    residuals = state.point.residuals
    return bool(residuals.square < _REMAINDER[Source(state.source)] ** 2 * residuals.corrected)


def sure_fields(state: State) -> np.ndarray:
    """The fields without the detail that an error as large as the grid's could have made.

    The grid's error is large in just such detail, so a correction that included it would feed on itself.
    """
    fitted = state.as_fitted()
    temperature = max(state.temperature * state.inflation, _DOUBTED * state.point.residuals.grid_temperature())
    posterior, curvature = fitted.posterior(temperature), state.curvature / temperature

    def shrunk(
        coordinates: np.ndarray,
    ) -> np.ndarray:  # By the share f that the data would determine of each direction.
        return posterior.solve(curvature @ coordinates)

    # The step 3 f² - 2 f³ keeps what is well determined almost whole, where f alone would flatten it.
    twice = shrunk(shrunk(fitted.coordinates))
    share, whole = learnt(fitted, temperature), state.basis.coordinates(state.theta, fitted.extent)
    kept = np.concatenate([3 * twice - 2 * shrunk(twice), share**2 * (3 - 2 * share) * whole[fitted.size :]])
    return state.basis.field(state.basis.moved(state.theta, kept - whole))


def correct_for_grid(state: State, problem: Problem) -> State:
    """Estimate the grid's error once the fit is near its map, and again whenever it has moved on.

    On a large grid a rough estimate will do, for as long as what it leaves is minor beside the noise.
    """
    if not problem.correct or state.moved >= LINEAR:
        return state
    point, fields = state.point, sure_fields(state)
    if state.basis.sharp:
        fields[0] = blurred(fields[0], _SOFTENED, problem.likelihood.games[0].grid.periodic)
    weight = min(grid_temperature(state) / (_MINOR * state.temperature * state.inflation), 1)
    rough = not state.corrections or (state.source == Source.COARSER and weight < 1)
    too_rough = not rough and state.source == Source.COARSER > best_source(problem.likelihood)
    outdated = not state.corrections or problem.distance(fields - state.corrected) * weight**0.5 >= _OUTDATED
    if not (too_rough or (outdated and state.corrections < _MOST_CORRECTIONS)):
        return state
    problem.progress.doing("estimating the grid's error")
    tol = max(state.tol, _SOLVED * float(np.sqrt(point.residuals.corrected / point.residuals.signal)))
    sure = problem.evaluate(fields, point.solved, point.detail, tol) or point
    errors, source = grid_errors(problem.likelihood, sure, tol, rough=rough)
    found = problem.evaluate(point.fields, with_corrections(problem.likelihood, point, errors), point.detail, state.tol)
    source = int(source if found else Source.NONE)
    count = 1 if source < state.source else state.corrections + 1
    return state.but(point=found or point, corrected=fields, corrections=count, source=source)


def grid_bias(state: State, problem: Problem) -> np.ndarray:
    """As rows of errors of the coordinates: the remainder's share of how far the correction has moved them.

    Taken as noise, the remainder would average out of a number that all cells tell of, such as a drift.
    """
    point, none = state.point, np.zeros((0, state.size))
    if state.source == Source.NONE:
        return none
    starts = with_corrections(problem.likelihood, point, [own and own.correction for own in problem.likelihood.cold()])
    if (plain := problem.evaluate(point.fields, starts, point.detail, state.tol)) is None:
        return none
    pull = state.basis.pull(state.theta, plain.gradient - point.gradient, state.size) / state.temperature
    return _REMAINDER[Source(state.source)] * state.posterior(state.temperature).solve(pull)[None]


def what_limits(state: State, problem: Problem) -> str:
    """Whether the noise or the grid limits the map. It is empty if the grid's error was not looked for."""
    if not state.corrections:
        return ""
    if state.source == Source.NONE:
        return (
            "The grid's error could not be estimated, for lack of memory, of a second solve that converges, "
            "or of a way to move a map that a cost closes over."
        )
    caveat = " The grid's error was estimated from a coarser grid, since a finer one would not fit in memory."
    caveat *= state.source == Source.COARSER == best_source(problem.likelihood)
    grid, residuals = grid_temperature(state), state.point.residuals
    noisy = residuals.square > UNEXPLAINED**2 * residuals.corrected
    noise = state.temperature * state.inflation - grid if noisy else 0.0
    if grid <= noise:
        return "The noise limits the map, not the grid." + caveat
    # What the correction leaves is of fourth order, so its variance falls as the eighth power of the cells' width.
    finer = resized(problem.likelihood.games[0].grid, 1.5 if grid < 1.5**8 * noise else 2)
    cells = " x ".join(map(str, finer.shape))
    return f"The grid limits the map, not the noise: {cells} cells and {finer.steps} steps would help." + caveat
