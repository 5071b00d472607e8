"""Data as an inverse problem."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...game._game import Game
from ...problem._checks import as_count, as_field, require_shape
from ...problem._grid import Grid, cell_count, fit_bytes
from ...problem._limits import require_memory
from ...problem._observations import Observations
from .._tracks import span_text

_COUNTING_BYTES = 300  # For each cell and step: the counts, doors and velocities of two halves, and their copies.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """Data as an inverse problem: `invert(scene.game, scene.observations)`. Print it to see how it was made.

    Attributes:
        game: It starts at the first snapshot and has the last as its target. Its time 0 is the window's start.
            `entropy = 0.01 / horizon` sets the scale of the mobility. A film's target binds, and `invert` fits both its
            ends anew. From tracks `terminal = 1`, unless the scene is a `Study`'s, and those who enter or leave are
            its source.
        observations: The snapshots. From tracks they are in agents per unit volume, and velocities come with them.
        window: The first and last time, in the data's own unit.
        notes: What was done to the data.
        agents: How many agents the window holds. With `hold=True`, or without ids, each snapshot has so many.
            This and the following counts are 0 for gridded data.
        entering: How many tracks begin inside the window.
        leaving: How many end inside it.
        absent: How many lie wholly outside the window, and are left out.
        outside: How many are outside the bounds at the time of some snapshot, or were when last or first seen.
    """

    game: Game
    observations: Observations
    window: tuple[float, float]
    notes: tuple[str, ...]
    agents: int = 0
    entering: int = 0
    leaving: int = 0
    absent: int = 0
    outside: int = 0

    def __str__(self) -> str:
        return "\n".join([*self.notes, describe(self.game.grid, self.observations.labels)])


def describe(grid: Grid, labels: dict[str, str]) -> str:
    length, time = (f" {labels[key]}" if key in labels else "" for key in ("length", "time"))
    box = " x ".join(f"[{span_text(low, high, 4, ', ')}]" for low, high in grid.bounds)
    cells = " x ".join(map(str, grid.shape))
    steps = f"{grid.steps} time steps over {grid.horizon:.4g}{time}"
    joined = " and ".join(axis for axis, wraps in zip("xyz", grid.periodic, strict=False) if wraps)
    joined = joined and f", periodic in {joined}"
    return f"Grid: {cells} cells on {box}{length}{joined}, {steps}; scheme of order {grid.order}"


def check_window(times: np.ndarray, window: Any) -> tuple[float, float]:
    first, last = float(times.min()), float(times.max())
    if first == last:
        raise ValueError(f"the data have only one time, {first:.10g}, so they say nothing of movement")
    span = as_field("window", (first, last) if window is None else window)
    require_shape("window", span, (2,), "a start and an end, so shape")
    start, end = map(float, span)
    if not first <= start < end <= last:
        raise ValueError(
            f"window must run forward within the data's times, {first:.10g} to {last:.10g}, "
            f"but is {start:.10g} to {end:.10g}"
        )
    return start, end


def sides_of(bounds: Any, ndim: int) -> np.ndarray:
    """The lengths of a box, which is checked as a grid's is."""
    return np.diff(Grid([1] * ndim, 1, bounds).bounds)[:, 0]


def grid_in(
    bounds: Any,
    ndim: int,
    cells: Any,
    steps: Any,
    horizon: float,
    order: Any,
    *,
    periodic: Any = False,
    to_fit: bool = False,
) -> Grid:
    """A grid with `cells` along the longest side, and cells of about that width along the others.

    `to_fit` refuses now what would be refused only after the counting.
    """
    sides = sides_of(bounds, ndim)
    shape = [max(round(as_count("cells", cells) * side / sides.max()), 1) for side in sides]
    grid = Grid(shape, steps, bounds, horizon, order=order, periodic=periodic)
    if to_fit and jax.default_backend() == "cpu":
        require_memory("a fit on this grid", fit_bytes(grid), "use fewer cells or steps")
    require_memory("this grid", _COUNTING_BYTES * cell_count(grid), "use fewer cells or steps")
    return grid


def usual_entropy(grid: Grid) -> float:
    """It is only the unit of the mobility: their product is fitted."""
    return 0.01 / grid.horizon


def usual_game(grid: Grid, initial: np.ndarray, target: np.ndarray, **given: Any) -> Game:
    return Game(grid, initial, target, **{"entropy": usual_entropy(grid), "terminal": 1.0} | given)
