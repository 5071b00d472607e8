"""Finding the rough shape of a large fit's map on a coarser grid, where each step costs a fraction."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..game._game import form_of
from ..likelihood._curvature import coarsest_grid
from ..likelihood._likelihood import Likelihood
from ..problem._grid import Grid
from ..problem._observations import Observations, Vectors, movements
from ..problem._resample import cell_means
from ..unknowns._bases import AbstractBasis
from ..unknowns._joint_basis import Resampled
from ._stages import one_round
from ._state import LINEAR, NoStart, Problem, State, first_state

_MOST_ROUNDS = 6  # A map that has not come to rest by then is better left to the fit's own grid.


def _restricted(seen: Observations, grid: Grid) -> Observations | None:
    """A coarse cell's density counts as observed if all of it was. A scattered mask leaves none."""
    found: dict[str, Any] = {}
    for kind, vectors in movements(seen).items():
        sums, weights = (
            cell_means(a, grid.shape, 2) for a in (vectors.values * vectors.weights[:, None], vectors.weights)
        )
        found[kind] = Vectors(vectors.times, sums / np.where(weights > 0, weights, 1)[:, None], np.maximum(weights, 0))
    if len(seen.times):
        densities, share = cell_means(np.stack([np.where(seen.mask, seen.densities, 0), seen.mask]), grid.shape, 2)
        if (whole := share > 1 - 1e-9).any():
            densities = np.maximum(densities, 0) if seen.counted else densities
            found |= dict(times=seen.times, densities=densities, mask=whole)
    return Observations(**found, counted=seen.counted) if found else None


def _coarser(
    likelihood: Likelihood, observations: list[Observations], misfit: Any, basis: AbstractBasis
) -> Likelihood | None:
    """The same problem on the coarsest grids that resolve every game, if there are such."""
    games, waves = likelihood.games, basis.waves(basis.first_size)
    grids = [
        coarsest_grid(
            game,
            np.stack([end / np.mean(end) for end in form_of(game).ends if np.any(end)] or [np.ones(game.grid.shape)]),
            waves,
        )
        for game in games
    ]
    if (shape := max(grid.shape for grid in grids)) == games[0].grid.shape:
        return None
    steps = (
        max(grid.steps for grid in grids) if np.ndim(likelihood.unknowns.mobility) > len(shape) else None
    )  # They share it.
    fields, grids = (
        basis.field(basis.start),
        [dataclasses.replace(grid, shape=shape, steps=steps or grid.steps) for grid in grids],
    )
    seen = [found for pair in zip(observations, grids, strict=True) if (found := _restricted(*pair)) is not None]
    if len(seen) < len(games):
        return None
    posed = [likelihood.posed(index, fields).on(grid) for index, grid in enumerate(grids)]
    unknowns = dataclasses.replace(
        likelihood.unknowns, games=[each.game for each in posed], mobility=posed[0].posing.mobility
    )
    coarse = Likelihood.of(unknowns, seen, misfit, likelihood.devices)
    pairs = zip(coarse.instances, likelihood.instances, strict=True)
    return coarse if all(set(new.channels) == set(old.channels) for new, old in pairs) else None


def start(problem: Problem, observations: list[Observations], misfit: Any) -> State:
    """The state from which the rounds on the fit's own grid begin."""
    basis = problem.basis(problem.margin)
    if (coarse := _coarser(problem.likelihood, observations, misfit, basis)) is None:
        return first_state(problem)
    shape = (grid := coarse.games[0].grid).shape
    problem.progress.doing(f"starting on {' x '.join(map(str, shape))} cells")
    rough = dataclasses.replace(
        problem, likelihood=coarse, basis=lambda _: Resampled(basis, grid), correct=False, jacobians=None
    )
    try:
        state = first_state(rough)
    except NoStart:
        return first_state(problem)
    while state.round < _MOST_ROUNDS and (state.cooling or state.moved >= LINEAR):
        state = one_round(state, rough)
    problem.progress.doing("compiling for the fit's own grid")
    cells = math.prod(problem.likelihood.games[0].grid.shape) / math.prod(shape)
    found = first_state(problem, theta=state.theta, prior=state.prior, round=1)
    if len(problem.likelihood.kinds) > 1:  # The coarse curvature is that of another balance.
        return found
    return found.but(basis=basis.centred(state.built), built=state.built, curvature=cells * state.curvature)
