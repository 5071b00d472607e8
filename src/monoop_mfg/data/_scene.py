"""Turning tracks into smoothed densities of equal mass."""

import dataclasses
from typing import Any

import numpy as np
import scipy.ndimage

from ..inverse._observations import Observations
from ..problem._checks import as_count, as_field, require, require_nonnegative, require_shape
from ..problem._game import Game
from ..problem._grid import Grid
from ._tracks import Tracks


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """Tracks as an inverse problem: `invert(scene.game, scene.observations)`.

    Attributes:
        game: It starts at the first snapshot and has the last as its target. Its time 0 is the window's start.
        observations: A snapshot at each slice, in agents per unit volume.
        window: The first and last time, in the tracks' own unit.
        agents: How many agents make up each snapshot.
        entering: How many tracks begin inside the window. Until then they wait at their first position.
        leaving: How many end inside it. From then on they stay at their last position.
        absent: How many lie wholly outside the window, and are left out.
        outside: How many are outside the bounds in some snapshot. They count in the nearest cell.
    """

    game: Game
    observations: Observations
    window: tuple[float, float]
    agents: int
    entering: int
    leaving: int
    absent: int
    outside: int


def _window(tracks: Tracks, window: Any) -> tuple[float, float]:
    first, last = float(tracks.times.min()), float(tracks.times.max())
    span = as_field("window", (first, last) if window is None else window)
    require_shape("window", span, (2,), "a start and an end, so shape")
    start, end = map(float, span)
    if not first <= start < end <= last:
        raise ValueError(
            f"window must run forward within the tracks' times, {first:g} to {last:g}, but is {start:g} to {end:g}"
        )
    return start, end


def _bounds(positions: np.ndarray) -> np.ndarray:
    low, high = positions.min((0, 1)), positions.max((0, 1))
    if not (high > low).any():
        raise ValueError("all agents stay at one point, so the tracks say nothing of movement")
    margin = 0.1 * (high - low).max()
    return np.stack([low - margin, high + margin], 1)


def _deposit(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """The number of agents in each cell at each time."""
    cells = np.floor((positions - np.array(grid.bounds)[:, 0]) / grid.spacing)
    cells = np.clip(cells, 0, np.array(grid.shape) - 1).astype(int)
    counts = np.zeros((grid.steps + 1, *grid.shape))
    np.add.at(counts, (np.arange(grid.steps + 1), *np.moveaxis(cells, -1, 0)), 1)
    return counts


def from_tracks(
    tracks: Tracks,
    *,
    window: Any = None,
    bounds: Any = None,
    cells: int = 32,
    steps: int = 16,
    smoothing: int | float = 1.3,
    background: float = 0.02,
) -> Scene:
    """Count agents on a grid at equally spaced times, and smooth the counts.

    Positions between sightings are interpolated linearly. Every snapshot has the same mass: the number of agents.
    The game's weights are `terminal = 1` and `entropy = 0.01 / horizon`, and they set the scale of the mobility.

    Args:
        tracks: The tracks.
        window: The first and last time. By default all.
        bounds: `(low, high)` for each axis. By default the agents' extent in the window, with a margin of 10 %.
        cells: The number of cells along the longest side. The other sides get cells of about that width.
        steps: The number of time steps.
        smoothing: The standard deviation of the Gaussian smoothing, in cells. It reflects at the bounds.
        background: The share of the mass that is spread evenly.

    >>> import monoop_mfg as mfg
    >>> tracks = mfg.Tracks(ids=[1, 1, 2, 2], times=[0, 5, 0, 5], positions=[[0, 0], [4, 1], [0, 2], [4, 2]])
    >>> scene = mfg.from_tracks(tracks, steps=4)
    >>> (scene.observations.densities.sum((1, 2)) * scene.game.grid.cell_volume).round(9).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    if not isinstance(tracks, Tracks):
        raise TypeError(f"tracks must be Tracks, as read_tracks returns, not {type(tracks).__name__}")
    cells, steps = as_count("cells", cells), as_count("steps", steps)
    require_nonnegative("smoothing", smoothing)
    require("background", background, lambda share: (share > 0) & (share < 1), "above 0 and below 1")
    start, end = _window(tracks, window)
    everyone = tracks.each()
    present = [(times, points) for times, points in everyone if times[0] <= end and times[-1] >= start]
    if not present:
        raise ValueError(f"no track overlaps the window {start:g} to {end:g}")
    moments = np.linspace(start, end, steps + 1)
    positions = np.array([np.stack([np.interp(moments, t, axis) for axis in points.T], 1) for t, points in present])

    box = np.array(Grid([1] * positions.shape[2], 1, _bounds(positions) if bounds is None else bounds).bounds)
    sides = box[:, 1] - box[:, 0]
    grid = Grid([max(round(cells * side / sides.max()), 1) for side in sides], steps, box, end - start)
    strays: Any = np.any((positions < box[:, 0]) | (positions > box[:, 1]), axis=2)
    if strays.all():
        raise ValueError(f"no agent is ever inside bounds {box.tolist()}")
    counts = scipy.ndimage.gaussian_filter(_deposit(grid, positions), (0, *[smoothing] * grid.ndim), mode="reflect")
    densities = ((1 - background) * counts + background * counts.mean()) / grid.cell_volume
    return Scene(
        game=Game(grid, densities[0], densities[-1], entropy=0.01 / grid.horizon, terminal=1.0),
        observations=Observations(grid.times, densities),
        window=(start, end),
        agents=len(present),
        entering=int(sum(times[0] > start for times, _ in present)),
        leaving=int(sum(times[-1] < end for times, _ in present)),
        absent=len(everyone) - len(present),
        outside=int(strays.any(1).sum()),
    )
