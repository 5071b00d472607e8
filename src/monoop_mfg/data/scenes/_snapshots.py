"""Gridded snapshots as an inverse problem."""

import datetime
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ...problem._checks import as_count, as_field, require
from ...problem._grid import Grid
from ...problem._resample import cell_means, nearest_outside
from ...unknowns._ends import ENDS
from .._deposit import out_of_walls
from ..readers._snapshots import read_snapshots
from ..readers._walls import is_outline
from ._film import game_of_film
from ._scene import Scene, check_window
from ._walls import wall_cells
from ._window import in_own_unit


def restrict(densities: Any, shape: Any) -> Float[np.ndarray, "..."]:
    """Average the last axes of `densities` onto a coarser grid of the same box, which keeps the mass.

    The cell counts need not divide. NaN marks an unobserved cell: a coarse cell is the mean of its observed part,
    or NaN if that is less than half of it.

    >>> restrict([1.0, 2.0, 6.0], (2,)).round(3).tolist()
    [1.333, 4.667]
    """
    fine, shape = np.asarray(as_field("densities", densities), float), [as_count("shape", n) for n in np.ravel(shape)]
    if len(shape) > fine.ndim or any(np.greater(shape, fine.shape[fine.ndim - len(shape) :])):
        raise ValueError(f"shape {tuple(shape)} must be no finer than the last axes of densities, {fine.shape}")
    require("densities", fine, lambda value: ~np.isinf(value), "finite or NaN")
    both = cell_means(np.stack([np.nan_to_num(fine), ~np.isnan(fine)]), tuple(shape), reach=2)
    return np.where(both[1] > 0.5 - 1e-9, both[0] / np.maximum(both[1], 0.25), np.nan)


def box_of(settings: dict[str, Any], shape: tuple[int, ...]) -> Any:
    """The bounds as given, or from the cells' centres, or else for square cells in a box whose longest side is 1."""
    if "bounds" in settings:
        edges = np.asarray(as_field("bounds", settings["bounds"]))
        return edges.reshape(-1, 2) if edges.size == 2 * len(shape) else edges
    box = [(-n / 2 / max(shape), n / 2 / max(shape)) for n in shape]
    for k, (axis, count) in enumerate(zip("xyz", shape, strict=False)):
        if np.ndim(settings.get(axis, 0)) == 1:
            gaps = np.diff(centres := np.asarray(as_field(axis, settings[axis])))
            if len(centres) != count or count < 2 or gaps.min() <= 0 or np.ptp(gaps) > 1e-3 * gaps.mean():
                raise ValueError(
                    f"{axis} must hold the {count} evenly rising centres of its axis: check axes, or pass bounds"
                )
            box[k] = centres[0] - gaps.mean() / 2, centres[-1] + gaps.mean() / 2
    return box


def _complete(name: str, snapshot: np.ndarray, walls: np.ndarray | None, grid: Grid, notes: list[str]) -> np.ndarray:
    """An end that the file states. The game needs a density in every cell."""
    unseen = np.isnan(snapshot)
    if not np.nansum(snapshot) > 0:
        raise ValueError(f"the {name} snapshot has no observed mass: choose another window")
    filled = snapshot[nearest_outside(unseen if walls is None else unseen | walls, grid)]
    if unseen.any() or (snapshot < 0).any():
        notes.append(
            f"The game's {name} density: {unseen.sum()} unobserved cells take the nearest observed value, "
            f"and {(snapshot < 0).sum()} negative ones are 0"
        )
    return np.maximum(filled, 0) * (1 if walls is None else ~walls)


def _summary(times: np.ndarray, densities: np.ndarray, grid: Grid) -> list[str]:
    unseen = np.isnan(densities).mean()
    notes = [f"Snapshots: {len(times)} from time {times[0]:.10g} to {times[-1]:.10g}; {unseen:.1%} unobserved"]
    masses = [d.sum() * grid.cell_volume for d in densities if not np.isnan(d).any()]
    if masses and np.ptp(masses) > 0.05 * np.mean(masses):
        notes.append(f"WARNING: the mass varies from {min(masses):.4g} to {max(masses):.4g}, but the game conserves it")
    return notes


def _start(time: float, clock: Any) -> str:
    if clock is None:
        return f"{time:.10g}"
    start = clock[0].astype("M8[us]").item() if isinstance(clock[0], np.datetime64) else clock[0]
    return str(start + datetime.timedelta(seconds=float(time * clock[1])))


def from_snapshots(
    source: Any,
    *,
    times: Any = None,
    bounds: Any = None,
    variable: str | None = None,
    axes: str | None = None,
    window: Any = None,
    cells: int | None = None,
    steps: int | None = None,
    walls: Any = None,
    order: int = 2,
    periodic: Any = False,
) -> Scene:
    """Make a scene of gridded densities, in which NaN marks a cell that was not observed.

    Besides the densities, a file may hold `times`, `bounds` (or the cells' centres `x`, `y`, `z`), `walls`, and
    the game's `initial`, `target`, `entropy` and `terminal`. Arguments take precedence.

    Args:
        source: An array, an xarray object, or the path of a NumPy, MATLAB, NetCDF or TIFF file.
        times: When each snapshot was taken. By default evenly from 0 to 1.
        bounds: `(low, high)` for each axis. By default the cells are square, and the longest side is 1.
        variable: The name of the densities in the file, if it has several candidates.
        axes: Their order, such as `"yxt"`. By default `"txy"`, or `"xyt"` if only that fits the times.
        window: The first and last time to use, as ISO timestamps if the times are dates. By default all.
        cells: Restrict to this many cells along the axis that has most.
        steps: The number of time steps. By default a whole number to each interval and at least 16, but at most 64.
        walls: As in `from_tracks`.
        order: That of the grid's scheme. 1 is the paper's, which is far less accurate.
        periodic: As in `Grid`.

    >>> scene = from_snapshots([[3.0, 1.0, 0.0, 0.0], [1.0, float("nan"), 1.0, 0.0], [0.0, 0.0, 1.0, 3.0]], cells=2)
    >>> scene.observations.densities.tolist()
    [[2.0, 0.0], [1.0, 0.5], [0.0, 2.0]]
    """
    film = read_snapshots(source, variable, axes, times=times, bounds=bounds)
    fine, times, settings, notes, clock = film.snapshots, film.times, film.settings, film.notes, film.stack.clock
    start, end = check_window(times, window if clock is None else in_own_unit(window, *clock, times))
    chosen = [k for k in np.argsort(times, kind="stable") if start <= times[k] <= end]
    if len(np.unique(times[chosen])) < 2:
        raise ValueError(f"the window {start:.10g} to {end:.10g} holds snapshots at fewer than two times")
    times, gaps, native = times[chosen], len(chosen) - 1, fine.shape[1:]
    ratio = 1 if cells is None else min(as_count("cells", cells) / max(native), 1)
    steps = min(gaps * math.ceil(16 / gaps), 64) if steps is None else steps
    shape = [max(round(n * ratio), 1) for n in native]
    grid = Grid(shape, steps, box_of(settings, native), times[-1] - times[0], order=order, periodic=periodic)
    notes += [f"Restricted from {native} cells"] * (ratio < 1)

    if walls is None and "walls" in settings:
        walls = settings["walls"] != 0
    drawn = any(map(is_outline, walls if isinstance(walls, list | tuple) else [walls]))
    if not drawn and np.asarray(walls).shape == native and np.asarray(walls).dtype == bool:
        walls = restrict(walls, grid.shape) > 0  # A thin wall must not vanish.
    mass = restrict(np.nansum(np.abs(fine[chosen]), 0), grid.shape) if drawn else np.ones(grid.shape)
    walls, wall_notes = wall_cells(grid, walls, mass, film.stack.labels, pictured=film.stack.pictured)

    def on_grid(snapshots: np.ndarray) -> np.ndarray:
        return out_of_walls(restrict(snapshots, grid.shape), walls, grid)

    densities = on_grid(fine[chosen])
    labels = {key: text for key, text in film.stack.labels.items() if text} | {"start": _start(times[0], clock)}
    stated = {
        key: _complete(key, on_grid(settings[key][None])[0], walls, grid, notes) for key in ENDS if key in settings
    }
    stated |= {key: np.squeeze(settings[key]) for key in ("entropy", "terminal") if key in settings}
    game, seen, own_notes = game_of_film(grid, times - times[0], densities, walls, stated, labels)
    return Scene(
        game=game,
        observations=seen,
        window=(float(times[0]), float(times[-1])),
        notes=(*notes, *wall_notes, *_summary(times, densities, grid), *own_notes),
    )
