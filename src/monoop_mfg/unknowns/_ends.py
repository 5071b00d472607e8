"""Ends that are known only from a film. A fit moves them too, though nobody asked for them."""

from typing import Any

import numpy as np

from ..game._game import Game, form_of
from ..problem._grain import count_weights, grain
from ..problem._grid import Grid
from ..problem._observations import Observations
from ..terms._reach import rooms
from ._denoise import Denoised, denoise

ENDS = {"initial": 0.0, "target": 1.0}  # When each is seen, as a share of the horizon.


def _frames(seen: Observations, grid: Grid, name: str) -> np.ndarray:
    return np.isclose(seen.times / grid.horizon, ENDS[name], rtol=0, atol=1e-6)


def noise_of(seen: Observations, walls: Any) -> float:
    mask = seen.mask if walls is None else seen.mask & ~np.asarray(walls)
    return grain(seen.densities, count_weights(seen.densities, mask) if seen.counted else 1.0 * mask).level


def shown(name: str, seen: Observations, walls: np.ndarray | None, grid: Grid, level: float) -> Denoised | None:
    """What the snapshots at this end show. `None` if that is no mass at all."""
    frames = _frames(seen, grid, name)
    times, sums = seen.mask[frames].sum(0), np.where(seen.mask, seen.densities, 0)[frames].sum(0)
    if not np.sum(sums if walls is None else sums * ~walls) > 0:
        return None
    return denoise(sums / np.maximum(times, 1), times > 0, walls, grid, level, seen.counted)


def _same(given: Any, shown: np.ndarray) -> bool:
    return np.shape(given) == shown.shape and np.allclose(given, shown, rtol=1e-6, atol=0)


def filmed(game: Game, seen: Observations) -> dict[str, Denoised]:
    """The ends that `game` took from this very film. Any other is the user's, and is left as it is.

    Walls that close off several regions tie the masses of the two ends in each, and then both are imposed.
    """
    whole, own = form_of(game), seen._ends
    names = [name for name in own if _same(getattr(game, name), own[name])]
    names = [name for name in names if name == "initial" or whole.bound]
    if not names or (whole.bound and rooms(whole.closed, game.grid).max() > 1):
        return {}
    walls = None if game.walls is None else np.asarray(game.walls)
    level = noise_of(seen, walls)
    return {name: found for name in names if (found := shown(name, seen, walls, game.grid, level)) is not None}
