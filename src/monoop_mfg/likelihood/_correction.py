"""The grid's error at order 2, by Richardson's extrapolation from a second grid.

The map would absorb that error and leave no residual, so nothing but another solve can reveal it.
"""

import dataclasses
import enum
import math

import jax
import numpy as np

from ..discrete._moments import locate
from ..discrete._regrid import cell_means
from ..forward._matched import Detail
from ..problem._game import Game
from ..problem._grid import Grid, solve_bytes
from ..problem._limits import MOST_CELLS, machine_memory
from ._likelihood import Likelihood, Point, Solved
from ._solving import Posed

_MEMORY_SHARE = 0.6  # Of the machine's, for the finer solve. The fit and the system need the rest.
_FEWEST_CELLS = 8  # Along the longest side of a coarser grid. With fewer, its error says nothing of ours.


class Source(enum.IntEnum):
    """Where an estimate of the grid's error comes from, from the best down."""

    FINER = 0
    COARSER = 1
    NONE = 2


def source_for(game: Game) -> Source:
    grid, growth = game.grid, 2 ** (game.grid.ndim + 1)
    if grid.order == 1:
        return Source.NONE
    room = jax.default_backend() != "cpu" or growth * solve_bytes(grid) <= _MEMORY_SHARE * machine_memory()
    if room and growth * grid.steps * math.prod(grid.shape) <= MOST_CELLS:
        return Source.FINER
    return Source.COARSER if game.walls is None and max(grid.shape) >= 2 * _FEWEST_CELLS else Source.NONE


def resized(grid: Grid, factor: int | float) -> Grid:
    shape, steps = [math.ceil(n * factor) for n in grid.shape], math.ceil(grid.steps * factor)
    return dataclasses.replace(grid, shape=shape, steps=steps)


def grid_error(posed: Posed, density: np.ndarray, source: Source, tol: float, detail: Detail) -> np.ndarray | None:
    """What the slices `density` after the initial one lack of the continuous game's. `None` if the solve fails."""
    grid, factor = posed.game.grid, 2 if source == Source.FINER else 0.5
    other = posed.on(resized(grid, factor))
    if (found := other.solve(tol, detail, whole=False)) is None:
        return None
    shape = min(grid.shape, other.game.grid.shape)
    slices = np.concatenate([cell_means(other.game.initial[None], shape), cell_means(found, shape)])
    gap = cell_means(density, shape) - locate(other.game.grid, grid.times[1:]).of(slices)
    return cell_means(gap, grid.shape) / (factor**-2 - 1)


def grid_errors(likelihood: Likelihood, point: Point, tol: float) -> tuple[list[np.ndarray], Source]:
    """Each instance's at this point, and the worst source among those of order 2. Where it is unknown it is 0."""

    def work(index: int) -> list[np.ndarray]:
        game, own = likelihood.games[index], np.asarray(point.solved[index].z[0].density)
        if (source := source_for(game)) != Source.NONE:
            with likelihood.devices.using(index):
                error = grid_error(Posed(game, likelihood.unknowns, point.fields), own, source, tol, point.detail)
            if error is not None:
                return [error, np.asarray(int(source))]
        return [np.zeros(own.shape), np.asarray(int(Source.NONE if game.grid.order == 2 else Source.FINER))]

    errors, sources = zip(*likelihood.each(work), strict=True)
    return list(errors), Source(int(max(sources)))


def with_corrections(likelihood: Likelihood, point: Point, corrections: list[np.ndarray]) -> list[Solved | None]:
    pairs = enumerate(zip(point.solved, corrections, strict=True))
    return [own and own._replace(correction=likelihood.devices.place(k, new)) for k, (own, new) in pairs]
