"""Adding up agents in the cells of a grid."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ..problem._grid import Grid
from ..problem._resample import nearest_outside, side_rules
from ._paths import Paths


def deposit(grid: Grid, slots: int, slot: np.ndarray, points: np.ndarray, weights: Any = None) -> np.ndarray:
    """The sum of the points' weights in each `slot` and cell. A point outside the box counts in the nearest cell."""
    cells = np.floor((points - np.array(grid.bounds)[:, 0]) / grid.spacing)
    cells, shape = np.where(grid.periodic, cells % grid.shape, cells), (slots, *grid.shape)
    places = np.ravel_multi_index((slot, *np.clip(cells, 0, np.array(grid.shape) - 1).astype(int).T), shape)
    return np.bincount(places, weights, math.prod(shape)).astype(float).reshape(shape)


def out_of_walls(densities: np.ndarray, walls: np.ndarray | None, grid: Grid) -> np.ndarray:
    """Move what lies in a wall to the nearest open cell."""
    if walls is None:
        return densities
    if walls.all():
        raise ValueError("the walls cover every cell")
    moved = np.zeros_like(densities)
    places: Any = (slice(None), *nearest_outside(walls, grid))
    np.add.at(moved, places, np.where(walls, np.nan_to_num(densities), densities))
    return moved


def smooth(counts: np.ndarray, width: float, walls: np.ndarray | None, grid: Grid) -> np.ndarray:
    """Each map, by a Gaussian of this width in cells, which reflects at closed sides and at walls."""
    if walls is None:
        return scipy.ndimage.gaussian_filter(counts, width, mode=side_rules(grid.periodic), axes=range(-grid.ndim, 0))
    counts = out_of_walls(counts, walls, grid)
    rounds = int(np.ceil(4 * width**2))  # Of diffusion between open cells, so that nothing seeps through a wall.
    for axis in list(range(walls.ndim)) * rounds:
        values, free = np.moveaxis(counts, axis + 1, -1), np.moveaxis(~walls, axis, -1)
        flow = (np.roll(values, -1, -1) - values) * (free & np.roll(free, -1, -1)) * (width**2 / 2 / rounds)
        flow[..., -1] *= grid.periodic[axis]
        values += flow - np.roll(flow, 1, -1)
    return counts


def rounding_error(grid: Grid, agents: float, width: float) -> float:
    """The root mean square change of the smoothed density that comes from moving each agent to its cell's centre."""
    if width < 0.5:
        return 0.0
    slope = grid.ndim / (2 * width**2) * (4 * np.pi * width**2) ** (-grid.ndim / 2)  # The kernel's, squared and summed.
    return float(np.sqrt(agents * slope / 12 / np.prod(grid.shape)) / grid.cell_volume)


class Traffic(NamedTuple):
    """Numbers of agents in each cell.

    Attributes:
        present: At each moment.
        doors: Those who enter during each step, and then those who leave.
        staying: The mean number over each step.
        moved: The sum of their displacements during each step, with shape `(steps, ndim, *shape)`.
    """

    present: np.ndarray
    doors: np.ndarray
    staying: np.ndarray
    moved: np.ndarray


def traffic(paths: Paths, moments: np.ndarray, grid: Grid) -> Traffic:
    """`paths` are as `follow` gives them."""
    reached, passed = (np.searchsorted(moments, paths.times, side) for side in ("left", "right"))
    steps, now = len(moments) - 1, reached < passed
    first, last = (rows[: len(now)] for rows in paths.ends)  # There may be no path at all.
    first, last = first[reached[first] > 0], last[passed[last] <= steps]
    entries = deposit(grid, steps, reached[first] - 1, paths.points[first])
    exits = deposit(grid, steps, passed[last] - 1, paths.points[last])
    rows = np.flatnonzero(paths.joined)
    before, after = paths.rows(rows), paths.rows(rows + 1)
    amounts = (after.times - before.times) / (moments[1] - moments[0]), *(after.points - before.points).T
    step, middles = np.minimum(passed[rows], steps) - 1, (before.points + after.points) / 2
    staying, *moved = (deposit(grid, steps, step, middles, amount) for amount in amounts)
    present = deposit(grid, steps + 1, reached[now], paths.points[now])
    return Traffic(present, np.stack([entries, exits]), staying, np.stack(moved, 1))
