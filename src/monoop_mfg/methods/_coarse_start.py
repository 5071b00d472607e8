"""Finding the rough shape of a large fit's map on a coarser grid, where each step costs a fraction."""

import dataclasses
import math

import numpy as np

from ..discrete._regrid import cell_means
from ..likelihood._curvature import coarsest_grid
from ..likelihood._instances import make_instances
from ..likelihood._likelihood import Likelihood
from ..likelihood._solving import Posed
from ..problem._grid import Grid
from ..problem._observations import Observations
from ..unknowns._bases import AbstractBasis, Resampled
from ._stages import one_round
from ._state import LINEAR, NoStart, Problem, State, first_state

_MOST_ROUNDS = 6  # A map that has not come to rest by then is better left to the fit's own grid.


def _restricted(seen: Observations, grid: Grid) -> Observations | None:
    """A coarse cell counts as observed if all of it was. A scattered mask leaves none."""
    densities, share = cell_means(np.stack([np.where(seen.mask, seen.densities, 0), seen.mask]), grid.shape, reach=2)
    return Observations(seen.times, densities, whole) if (whole := share > 1 - 1e-9).any() else None


def _coarser(likelihood: Likelihood, observations: list[Observations], basis: AbstractBasis) -> Likelihood | None:
    """The same problem on the coarsest grids that resolve every game, if there are such."""
    games, waves = likelihood.games, basis.waves(basis.first_size)
    grids = [coarsest_grid(game, np.stack([game.initial, game.target]), waves) for game in games]
    if (shape := max(grid.shape for grid in grids)) == games[0].grid.shape:
        return None
    fields, grids = basis.field(basis.start), [dataclasses.replace(grid, shape=shape) for grid in grids]
    seen = [found for pair in zip(observations, grids, strict=True) if (found := _restricted(*pair)) is not None]
    if len(seen) < len(games):
        return None
    posed = [Posed(game, likelihood.unknowns, fields).on(grid) for game, grid in zip(games, grids, strict=True)]
    coarse, unknowns = [each.game for each in posed], posed[0].unknowns
    instances = make_instances(coarse, seen, likelihood.instances[0].misfit, unknowns, likelihood.devices)
    usable = all(np.any(instance.mask) for instance in instances)
    return Likelihood(coarse, instances, unknowns, likelihood.devices) if usable else None


def start(problem: Problem, observations: list[Observations]) -> State:
    """The state from which the rounds on the fit's own grid begin."""
    basis = problem.basis(problem.margin)
    if (coarse := _coarser(problem.likelihood, observations, basis)) is None:
        return first_state(problem)
    shape = coarse.games[0].grid.shape
    problem.progress.doing(f"starting on {' x '.join(map(str, shape))} cells")
    rough = dataclasses.replace(problem, likelihood=coarse, basis=lambda _: Resampled(basis, shape), correct=False)
    try:
        state = first_state(rough)
    except NoStart:
        return first_state(problem)
    while state.round < _MOST_ROUNDS and (state.cooling or state.moved >= LINEAR):
        state = one_round(state, rough)
    problem.progress.doing("compiling for the fit's own grid")
    cells = math.prod(problem.likelihood.games[0].grid.shape) / math.prod(shape)
    found = first_state(problem, theta=state.theta, prior=state.prior, moved=state.moved, round=1)
    return found.but(basis=basis.centred(state.built), built=state.built, curvature=cells * state.curvature)
