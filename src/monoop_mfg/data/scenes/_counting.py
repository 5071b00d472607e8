"""Turning tracks into a game and its observations."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...problem._checks import require, require_nonnegative
from ...problem._grid import Grid
from ...problem._observations import Observations, Vectors
from ...terms._reach import StrandedError
from .._deposit import deposit, rounding_error, smooth, traffic
from .._paths import follow
from .._torus import limits
from .._tracks import Tracks, require_tracks
from ._resolution import box_around, resolution_for, width_for
from ._samples import Sample, gather_points, hold_in_place
from ._scene import Scene, grid_in, usual_game
from ._walls import wall_cells
from ._window import clock, window_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """The arguments of `from_tracks`, with the window as two numbers. `unit` is that of time, if others set it."""

    window: tuple[float, float]
    bounds: Any
    cells: int
    steps: int
    smoothing: int | float | None = None
    walls: Any = None
    order: int = 2
    background: float = 0.02
    hold: bool = False
    periodic: Any = False
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.smoothing is not None:
            require_nonnegative("smoothing", self.smoothing)
        require("background", self.background, lambda share: (share > 0) & (share < 1), "above 0 and below 1")
        grid_in(None, 1, self.cells, self.steps, 1.0, self.order)  # Refuses absurd sizes before any work.


class _Census(NamedTuple):
    """
    Attributes:
        halves: The numbers of the even and of the odd agents in each cell of each snapshot.
        doors: Likewise, of those who enter and who leave in each step. `None` if nobody does.
    """

    halves: list[np.ndarray]
    doors: list[np.ndarray] | None
    velocities: Vectors | None
    notes: list[str]


def _closed(sample: Sample, grid: Grid, outside: int) -> _Census:
    weights = sample.counts["agents"] / np.bincount(sample.snapshot)
    shares = (weights[sample.snapshot] * (sample.owner % 2 == half) for half in (0, 1))
    halves = [deposit(grid, len(sample.moments), sample.snapshot, sample.points, share) for share in shares]
    notes = [*sample.notes, *[f"Outside the bounds, and counted in the nearest cell: {outside}"] * bool(outside)]
    return _Census(halves, None, None, notes)


def _open(tracks: Tracks, sample: Sample, grid: Grid) -> _Census:
    paths, strays = follow(tracks._paths, sample.moments, grid)
    halves = [traffic(paths.rows(paths.agent % 2 == half), sample.moments, grid) for half in (0, 1)]
    present, doors, staying, moved = map(np.add, *halves)
    if not present.any():
        raise ValueError("no agent is inside the bounds at the time of any snapshot: use more steps")
    means = moved / grid.time_step / np.where(staying > 0, staying, 1)[:, None]
    velocities = Vectors(grid.times[1:] - grid.time_step / 2, means, staying) if staying.any() else None
    sizes = present.reshape(len(present), -1).sum(1)
    notes = [
        sample.notes[0],
        "Tracks that begin inside the window: {entering}; that end inside it: {leaving}".format(**sample.counts),
        f"Present in a snapshot: {sizes.min():.0f} to {sizes.max():.0f}",
        *[f"Outside the bounds at times, and absent then: {len(strays)}"] * bool(len(strays)),
    ]
    doors = [half.doors for half in halves] if doors.any() else None
    return _Census([half.present for half in halves], doors, velocities, notes)


def scene_of(tracks: Tracks, layout: Layout) -> Scene:
    moments, closed = np.linspace(*layout.window, layout.steps + 1), layout.hold or tracks.ids is None
    sample = (gather_points if tracks.ids is None else hold_in_place)(tracks, moments)
    start, end, share = float(sample.moments[0]), float(sample.moments[-1]), layout.background
    unit, labels = clock(tracks, start, end - start, layout.unit)
    if (bounds := layout.bounds) is None:
        between = tracks.positions[(tracks.times >= start) & (tracks.times <= end) & (not closed)]
        bounds = box_around(np.concatenate([sample.points, between]))
    grid = grid_in(
        bounds,
        tracks.positions.shape[1],
        layout.cells,
        layout.steps,
        (end - start) / unit,
        layout.order,
        periodic=layout.periodic,
    )
    low, high = limits(grid)
    strays = np.any((sample.points < low) | (sample.points > high), axis=1)
    if closed and strays.all():
        raise ValueError(f"no agent is ever inside bounds {grid.bounds}")
    outside = len(np.unique(sample.owner[strays]))
    census = _closed(sample, grid, outside) if closed else _open(tracks, sample, grid)
    counts = np.add(*census.halves)
    walls, wall_notes = wall_cells(grid, layout.walls, counts.sum(0), tracks.labels)
    free = np.ones(grid.shape) if walls is None else ~walls

    def smoothed(counts: np.ndarray, width: float) -> np.ndarray:
        return (1 - share) * smooth(counts, width, walls, grid) / grid.cell_volume

    width = width_for(census.halves, smoothed) if layout.smoothing is None else float(layout.smoothing)
    densities, source = smoothed(counts, width) + share * counts.mean() * free / free.mean() / grid.cell_volume, None
    if census.doors is not None:  # A door stays where it is, so all steps together show how narrow it is.
        narrow = width_for([half.sum(1) for half in census.doors], smoothed) if layout.smoothing is None else width
        source = smoothed(np.subtract(*np.add(*census.doors)), min(narrow, width)) / grid.time_step
    details = dict(labels=tracks.labels | labels, counted=not layout.hold, velocities=census.velocities)
    accuracy, span = rounding_error(grid, counts.sum() / len(counts), width), f"Window: {start:.10g} to {end:.10g}"
    try:
        game = usual_game(grid, densities[0], densities[-1], walls=walls, source=source)
    except StrandedError as error:
        if walls is None or source is None:
            raise
        cause = "the walls make the target unreachable, since agents cross them on this grid: use more cells"
        raise ValueError(f"{cause}, or leave a wider gap ({error})") from error
    return Scene(
        game=game,
        observations=Observations((sample.moments - start) / unit, densities, accuracy=accuracy, **details),
        window=(start, end),
        notes=(
            f"{span} {tracks.labels.get('time', '')}".strip(),
            *census.notes,
            *wall_notes,
            f"Smoothing: {width:.2g} cells",
        ),
        outside=outside,
        **sample.counts,
    )


def from_tracks(
    tracks: Tracks,
    *,
    window: Any = None,
    bounds: Any = None,
    cells: int | None = 32,
    steps: int | None = 16,
    smoothing: int | float | None = 1.3,
    background: float = 0.02,
    walls: Any = None,
    order: int = 2,
    hold: bool = False,
    periodic: Any = False,
) -> Scene:
    """Count agents on a grid at equally spaced times, and measure their velocities from every sighting.

    A snapshot holds those who are present. Those who enter or leave are the game's source. Positions between sightings
    are interpolated linearly. Points without ids give no velocities, and snapshots of equal mass.

    Args:
        tracks: The tracks.
        window: The first and last time, in the tracks' own unit or as ISO timestamps. By default all.
        bounds: `(low, high)` for each axis. By default the agents' extent in the window, with a margin of 10 %.
        cells: The number of cells along the longest side. The other sides get cells of about that width.
            With `None`, it follows from the number of agents.
        steps: The number of time steps. `None` is as for the cells.
        smoothing: The standard deviation of the counts' Gaussian smoothing, in cells. It reflects at bounds and walls.
            With `None`, it follows from how well half of the agents predict the others.
        background: The share of the mean mass that is spread evenly.
        walls: A list of boxes, each written like `bounds`, or a boolean map. Or polygons: WKT, a shapely geometry, or
            the path of WKT, GeoJSON, an image or a file of JuPedSim.
        order: That of the grid's scheme. 1 is the paper's, which is far less accurate.
        hold: Hold every agent in place before and after its track, so that all snapshots have one mass, and observe
            nothing else. Agents then pile up at the exits.
        periodic: As in `Grid`. It needs `bounds`. Between two sightings an agent takes the shortest way round.

    >>> import monoop_mfg as mfg
    >>> tracks = mfg.Tracks(ids=[1, 1, 2, 2], times=[0, 5, 0, 5], positions=[[0, 0], [4, 1], [0, 2], [4, 2]])
    >>> scene = mfg.from_tracks(tracks, steps=4)
    >>> (scene.observations.densities.sum((1, 2)) * scene.game.grid.cell_volume).round(9).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    tracks = require_tracks(tracks)._on(bounds, periodic)
    window = window_of(tracks, window)
    given: dict[str, Any] = dict(cells=cells, steps=steps, smoothing=smoothing, background=background, walls=walls)
    if cells is None or steps is None:
        present = tracks._during(window)
        given |= resolution_for([present], box_around(present.positions) if bounds is None else bounds, cells, steps)
    return scene_of(tracks, Layout(window=window, bounds=bounds, order=order, hold=hold, periodic=periodic, **given))
