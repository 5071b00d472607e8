"""The game that assumes only what a film shows."""

from typing import Any

import numpy as np

from ...game._game import Game
from ...problem._grain import looks_counted
from ...problem._grid import Grid
from ...problem._observations import Observations, with_ends
from ...terms._reach import rooms
from ...unknowns._ends import ENDS, noise_of, shown
from ._scene import usual_game


def _balanced(target: np.ndarray, initial: np.ndarray, walls: np.ndarray | None, grid: Grid) -> np.ndarray:
    """With the initial mass in each region that the walls close off."""
    room = rooms(walls, grid)
    have, want = (np.bincount(room.ravel(), end.ravel()) for end in (target, initial))
    return target * (want / np.where(have > 0, have, 1))[room]


def game_of_film(
    grid: Grid,
    times: np.ndarray,
    densities: np.ndarray,
    walls: np.ndarray | None,
    stated: dict[str, Any],
    labels: dict[str, str],
) -> tuple[Game, Observations, list[str]]:
    """The game, the observations and some notes. What is `stated` of the game is kept.

    Whatever draws a crowd at the end, its path is that of the game whose last density binds.
    """
    mask, inside = ~np.isnan(densities), np.ones(grid.shape, bool) if walls is None else ~walls
    if not np.any(mask & inside):
        raise ValueError("the film has no observed mass: choose another window")
    counted = looks_counted(densities, mask & inside)
    seen = Observations(times, densities, mask, labels=labels, counted=counted)
    level, ends = noise_of(seen, walls), {}
    for name in (name for name in ENDS if name not in stated):
        if (found := shown(name, seen, walls, grid, level)) is None:
            raise ValueError(f"the {name} snapshot has no observed mass: choose another window")
        ends[name] = found.density
    given = ends | stated
    if "target" in ends and np.isinf(given.setdefault("terminal", np.inf)):
        given["target"] = ends["target"] = _balanced(ends["target"], given["initial"], walls, grid)
    notes = [f"Noise: {level:.2g}" + " at the mean density, and like that of counts" * counted] * bool(level)
    return usual_game(grid, **given, walls=walls), with_ends(seen, ends), notes
