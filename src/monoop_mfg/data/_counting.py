"""Turning tracks into smoothed densities of equal mass."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ..problem._checks import as_count, require, require_nonnegative
from ..problem._grid import Grid
from ..problem._limits import require_memory
from ..problem._observations import Observations
from ._scene import Scene, check_window, grid_in, out_of_walls, usual_game, wall_cells
from ._tracks import Tracks

_CLOCKS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


class _Sample(NamedTuple):
    """Who is where in each snapshot."""

    moments: np.ndarray
    snapshot: np.ndarray  # For each point.
    owner: np.ndarray
    points: np.ndarray
    counts: dict[str, int]
    notes: list[str]


def _follow(tracks: Tracks, moments: np.ndarray) -> _Sample:
    start, end, everyone = moments[0], moments[-1], tracks._each()
    present = [(times, points) for times, points in everyone if times[0] <= end and times[-1] >= start]
    if not present:
        raise ValueError(f"no track overlaps the window {start:.10g} to {end:.10g}")
    if len(everyone) == len(tracks.times):
        raise ValueError("no id occurs twice, so the ids name no agents: use columns={'id': None} or --column id=")
    require_memory("following these agents", 150 * len(present) * len(moments), "use fewer steps")
    points = np.concatenate([np.stack([np.interp(moments, t, axis) for axis in p.T], 1) for t, p in present])
    entering, leaving = int(sum(t[0] > start for t, _ in present)), int(sum(t[-1] < end for t, _ in present))
    counts = dict(agents=len(present), entering=entering, leaving=leaving, absent=len(everyone) - len(present))
    notes = [
        f"Agents: {len(present)} in the window; {counts['absent']} seen only outside it are left out",
        f"Held in place: {entering} who enter, until they appear; {leaving} who leave, after they vanish",
    ]
    owner, snapshot = np.divmod(np.arange(len(points)), len(moments))
    return _Sample(moments, snapshot, owner, points, counts, notes)


def _nearest(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def _gather(tracks: Tracks, moments: np.ndarray) -> _Sample:
    """Points without ids. If they come in frames, a snapshot is the nearest frame, and else all nearest points."""
    inside = (tracks.times >= moments[0]) & (tracks.times <= moments[-1])
    frames, sizes = np.unique(tracks.times[inside], return_counts=True)
    if len(frames) < 2:
        raise ValueError(f"the window {moments[0]:.10g} to {moments[-1]:.10g} holds points at fewer than two times")
    if framed := np.median(sizes) >= 5:
        moments = frames[np.unique(_nearest(frames, moments))]
        inside = np.isin(tracks.times, moments)
    used, snapshot, sizes = np.unique(_nearest(moments, tracks.times[inside]), return_inverse=True, return_counts=True)
    if len(used) < 2:
        raise ValueError("all points fall into one snapshot: choose a shorter window")
    rises, agents = np.diff(sizes) * framed, round(sizes.mean())
    counts = dict(agents=agents, entering=int(rises[rises > 0].sum()), leaving=int(-rises[rises < 0].sum()))
    rule = "the nearest frame" if framed else "those nearest in time"
    notes = [
        f"Points: {inside.sum()} of {len(inside)} are used; a snapshot is {rule}",
        f"Snapshots of {sizes.min()} to {sizes.max()} points are all scaled to {agents}",
    ]
    notes += ["At least {entering} enter and {leaving} leave".format(**counts)] * bool(framed)
    return _Sample(moments[used], snapshot, np.arange(len(snapshot)), tracks.positions[inside], counts, notes)


def _bounds(points: np.ndarray) -> np.ndarray:
    low, high = points.min(0), points.max(0)
    if not (high > low).any():
        raise ValueError("all agents stay at one point, so the tracks say nothing of movement")
    margin = 0.1 * (high - low).max()
    return np.stack([low - margin, high + margin], 1)


def _deposit(grid: Grid, sample: _Sample) -> np.ndarray:
    """The number of agents in each cell of each snapshot."""
    cells = np.floor((sample.points - np.array(grid.bounds)[:, 0]) / grid.spacing)
    cells = np.clip(cells, 0, np.array(grid.shape) - 1).astype(int)
    counts = np.zeros((len(sample.moments), *grid.shape))
    weights = sample.counts["agents"] / np.bincount(sample.snapshot)
    np.add.at(counts, (sample.snapshot, *cells.T), weights[sample.snapshot])
    return counts


def _smooth(counts: np.ndarray, width: float, walls: np.ndarray | None) -> np.ndarray:
    if walls is None:
        return scipy.ndimage.gaussian_filter(counts, (0, *[width] * (counts.ndim - 1)), mode="reflect")
    rounds = int(np.ceil(4 * width**2))  # Of diffusion between open cells, so that nothing seeps through a wall.
    for axis in list(range(walls.ndim)) * rounds:
        values, free = np.moveaxis(counts, axis + 1, -1), np.moveaxis(~walls, axis, -1)
        flow = np.diff(values) * (free[..., 1:] & free[..., :-1]) * (width**2 / 2 / rounds)
        values[..., 1:] -= flow
        values[..., :-1] += flow
    return counts


def _rounding_error(grid: Grid, agents: int, width: float) -> float:
    """The root mean square change of the smoothed density that comes from moving each agent to its cell's centre."""
    if width < 0.5:
        return 0.0
    slope = grid.ndim / (2 * width**2) * (4 * np.pi * width**2) ** (-grid.ndim / 2)  # The kernel's, squared and summed.
    return float(np.sqrt(agents * slope / 12 / np.prod(grid.shape)) / grid.cell_volume)


def _in_own_unit(tracks: Tracks, window: Any) -> Any:
    """A window's timestamps as seconds."""
    if window is None or tracks.start is None or np.ndim(window) != 1:
        return window
    import pandas as pd

    def seconds(edge: Any) -> float:
        if isinstance(edge, int | float | np.integer | np.floating):
            return float(edge)
        parsed = pd.to_datetime(edge, utc=True, format="ISO8601", errors="coerce")
        if pd.isna(parsed):
            raise ValueError(f"window must hold seconds, or timestamps like 2024-01-31T12:30, not {edge!r}")
        return (parsed - pd.to_datetime(tracks.start, utc=True)).total_seconds()

    start, end = map(seconds, window)  # A date can hardly be expected to name the first sighting's second.
    return (
        (max(start, tracks.times.min()), min(end, tracks.times.max()))
        if start < tracks.times.max() and end > 0
        else (start, end)
    )


def _clock(tracks: Tracks, start: float, span: float) -> tuple[float, dict[str, str]]:
    """How many of the tracks' units of time make one of the game's, and the labels that say so."""
    if tracks.start is None:
        labels = {"start": f"{start:.10g} {tracks.labels.get('time', '')}".strip()}
        return (1.0, labels) if tracks.frame_rate is None else (tracks.frame_rate, labels | {"time": "s"})
    name, size = next((clock for clock in _CLOCKS if span >= 4 * clock[1]), _CLOCKS[-1])
    return float(size), {"start": (tracks.start + datetime.timedelta(seconds=start)).isoformat(" "), "time": name}


def from_tracks(
    tracks: Tracks,
    *,
    window: Any = None,
    bounds: Any = None,
    cells: int = 32,
    steps: int = 16,
    smoothing: int | float = 1.3,
    background: float = 0.02,
    walls: Any = None,
    order: int = 2,
) -> Scene:
    """Count agents on a grid at equally spaced times, and smooth the counts.

    Positions between sightings are interpolated linearly. Every snapshot has the same mass: the number of agents.

    Args:
        tracks: The tracks.
        window: The first and last time, in the tracks' own unit or as ISO timestamps. By default all.
        bounds: `(low, high)` for each axis. By default the agents' extent in the window, with a margin of 10 %.
        cells: The number of cells along the longest side. The other sides get cells of about that width.
        steps: The number of time steps.
        smoothing: The standard deviation of the Gaussian smoothing, in cells. It reflects at bounds and walls.
        background: The share of the mass that is spread evenly.
        walls: A list of boxes, each written like `bounds`, or a boolean map.
        order: That of the grid's scheme. 1 is the paper's, which is far less accurate.

    >>> import monoop_mfg as mfg
    >>> tracks = mfg.Tracks(ids=[1, 1, 2, 2], times=[0, 5, 0, 5], positions=[[0, 0], [4, 1], [0, 2], [4, 2]])
    >>> scene = mfg.from_tracks(tracks, steps=4)
    >>> (scene.observations.densities.sum((1, 2)) * scene.game.grid.cell_volume).round(9).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    if not isinstance(tracks, Tracks):
        raise TypeError(f"tracks must be Tracks, as read_tracks returns, not {type(tracks).__name__}")
    require_nonnegative("smoothing", smoothing)
    require("background", background, lambda share: (share > 0) & (share < 1), "above 0 and below 1")
    ndim = tracks.positions.shape[1]
    grid_in(None, 1, cells, steps, 1.0, order)  # Refuses absurd sizes before any work.
    moments = np.linspace(*check_window(tracks.times, _in_own_unit(tracks, window)), as_count("steps", steps) + 1)
    sample = (_gather if tracks.ids is None else _follow)(tracks, moments)
    start, end = float(sample.moments[0]), float(sample.moments[-1])
    unit, labels = _clock(tracks, start, end - start)
    bounds = _bounds(sample.points) if bounds is None else bounds
    grid = grid_in(bounds, ndim, cells, steps, (end - start) / unit, order)
    low, high = np.transpose(grid.bounds)
    strays: Any = np.any((sample.points < low) | (sample.points > high), axis=1)
    if strays.all():
        raise ValueError(f"no agent is ever inside bounds {grid.bounds}")
    outside, walls = len(np.unique(sample.owner[strays])), wall_cells(grid, walls)
    counts = _smooth(out_of_walls(_deposit(grid, sample), walls, grid), float(smoothing), walls)
    free = np.ones(grid.shape) if walls is None else ~walls
    densities = ((1 - background) * counts + background * counts.mean() * free / free.mean()) / grid.cell_volume
    accuracy = _rounding_error(grid, sample.counts["agents"], float(smoothing))
    notes = [f"Window: {start:.10g} to {end:.10g} {tracks.labels.get('time', '')}".strip(), *sample.notes]
    return Scene(
        game=usual_game(grid, densities[0], densities[-1], walls=walls),
        observations=Observations(
            (sample.moments - start) / unit, densities, accuracy=accuracy, labels=tracks.labels | labels
        ),
        window=(start, end),
        notes=(*notes, *[f"Outside the bounds, and counted in the nearest cell: {outside}"] * bool(outside)),
        outside=outside,
        **sample.counts,
    )
