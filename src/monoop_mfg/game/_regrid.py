"""The same game on a finer or a coarser grid of the same box."""

import dataclasses

from ..problem._grid import Grid
from ..problem._resample import Regridding
from ..terms._parameters import MAP, MAPS
from ._game import Game, form_of, parameters, with_values


def regridding(game: Game, grid: Grid) -> Regridding:
    return Regridding(game.grid, grid, form_of(game).closed)


def regrid(game: Game, grid: Grid) -> Game:
    """Each map moves by its own rule. With closed cells the grid must be finer."""
    change, given = regridding(game, grid), [each for each in parameters(game).values() if each.value is not None]
    maps = [each for each in given if each.kind(game.grid) in (MAP, MAPS)]
    return with_values(game, {each.name: each.spec.regrid(change, each.value) for each in maps}, grid)


def follows(game: Game) -> bool:
    """Whether it can be stated on another grid. A formula cannot if it holds a map that is no parameter."""
    if not form_of(game).formulas:
        return True
    finer = dataclasses.replace(game.grid, shape=[n + 1 for n in game.grid.shape], steps=game.grid.steps + 1)
    try:
        form_of(regrid(game, finer))
    except (TypeError, ValueError):
        return False
    return True
