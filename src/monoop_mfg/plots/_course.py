"""The picture of an equilibrium."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ._panels import PLAIN, Painter, density_scale
from ._subject import Course

_MOMENTS = 5
_ARROWS = 12  # Along the longest side.
_SHOWN = 0.03  # Of a slice's peak. Where the crowd is thinner, its velocity is not drawn.


def _draw_arrows(row: Any, painter: Painter, velocities: np.ndarray) -> None:
    """On one scale, at which the fastest reaches the next arrow."""
    grid = painter.grid
    every = -(-max(grid.shape[:2]) // _ARROWS)
    picked = (slice(every // 2, None, every),) * 2
    x, y = (centres[(..., *[0] * (grid.ndim - 2))].T[picked] for centres in grid.centres[:2])
    parts = np.ma.masked_invalid([[painter.visible(part)[picked] for part in each[:2]] for each in velocities])
    scale = (np.ma.filled(np.hypot(parts[:, 0], parts[:, 1]), 0).max() or 1) / (every * min(grid.spacing[:2]))
    for cell, (u, v) in zip(row, parts, strict=True):
        cell.quiver(x, y, u, v, color="cyan", angles="xy", scale_units="xy", scale=scale, width=0.006, pivot="middle")


def plot_course(course: Course) -> Figure:
    grid, painter, times = course.grid, Painter(course), np.linspace(0, course.grid.horizon, _MOMENTS)
    densities, steps = course.predict(times), np.minimum(times // grid.time_step, grid.steps - 1).astype(int)
    crowded = densities > _SHOWN * densities.max(tuple(range(1, grid.ndim + 1)), keepdims=True)
    velocities, rows = np.where(crowded[:, None], course.velocity[steps], np.nan), 1 + (grid.ndim == 1)
    figure, norm = Figure(figsize=(14, 1.3 + 1.9 * rows), layout="constrained"), density_scale(densities)
    axes = figure.subplots(rows, _MOMENTS, squeeze=False, sharex=True, sharey="row")
    moments = zip(axes[0], densities, times, strict=True)
    drawn = [painter.draw(cell, each, painter.moment(time), norm=norm, cmap="magma") for cell, each, time in moments]
    painter.add_scale(axes[0], drawn[0], painter.density_name)
    if grid.ndim == 1:
        drawn = [painter.draw(cell, each, "") for cell, (each,) in zip(axes[1], velocities, strict=True)]
        painter.add_scale(axes[1], drawn[0], "velocity")
    else:
        _draw_arrows(axes[0], painter, velocities)
    for cell in axes.flat:
        cell.label_outer()
    if course.trouble:
        figure.suptitle(f"Not converged: {course.trouble}", color="firebrick", **PLAIN)
    return figure
