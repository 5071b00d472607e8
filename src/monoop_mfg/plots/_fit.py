"""The picture of a fit."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..inverse._fit import Fit
from ..problem._grid import Grid

_SNAPSHOTS = 4
_ENDS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}


def _norm(*maps: np.ndarray) -> Normalize:
    low, high = min(m.min() for m in maps), max(m.max() for m in maps)
    return LogNorm(low, high) if low > 0 and high > 10 * low else Normalize(low, high)


def _draw(axes: Any, grid: Grid, field: np.ndarray, title: str, **style: Any) -> Any:
    """A curve in one dimension, an image in two, and the middle z-slice in three."""
    axes.set(title=title + (" (middle z)" if grid.ndim == 3 else ""), xlabel="x")
    if grid.ndim == 1:
        axes.plot(grid.centres[0], field)
        return None
    axes.set_ylabel("y")
    plane = field if grid.ndim == 2 else field[:, :, grid.shape[2] // 2]
    return axes.imshow(plane.T, origin="lower", extent=(*grid.bounds[0], *grid.bounds[1]), **style)


def _draw_with_scale(axes: Any, grid: Grid, field: np.ndarray, title: str, **style: Any) -> None:
    image = _draw(axes, grid, field, title, **style)
    if image is not None:
        axes.figure.colorbar(
            image, ax=axes, shrink=0.85, extend=_ENDS[field.min() < image.norm.vmin, field.max() > image.norm.vmax]
        )


def _draw_maps(panel: Any, fit: Fit, truth: np.ndarray | None) -> None:
    grid, has_interval = fit.grid, fit.noise is not None
    axes = iter(panel.subplots(1, 2 + (truth is not None) + has_interval))
    informed = np.ones(grid.shape, bool)
    if has_interval:  # Cells that the data say nothing about must not set the colour scale.
        width = np.log(np.divide(*reversed(fit.interval(0.9))))
        informed = width <= max(np.median(width), 3.0)
    norm = _norm(fit.mobility[informed], *([] if truth is None else [truth]))
    if truth is not None:
        _draw_with_scale(next(axes), grid, truth, "True mobility", norm=norm)
    _draw_with_scale(main := next(axes), grid, fit.mobility, "Mobility", norm=norm)
    if has_interval:
        low, high = fit.interval(0.9)
        if grid.ndim == 1:
            main.fill_between(grid.centres[0], low, high, alpha=0.25)
        ratio = high / low
        _draw_with_scale(next(axes), grid, ratio, "90 % interval: high / low", norm=_norm(ratio), cmap="Greys")
    loss = next(axes)
    loss.plot(fit.history.loss)
    loss.set(title="Loss", xlabel="iterate", yscale="log" if (fit.history.loss > 0).all() else "linear")
    loss.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_snapshots(panel: Any, fit: Fit, instance: int) -> None:
    seen = fit.observations[instance]
    later = [k for k in np.argsort(seen.times) if seen.times[k] > 0 and seen.mask[k].any()]
    chosen = [later[k] for k in np.unique(np.linspace(0, len(later) - 1, _SNAPSHOTS).round().astype(int))]
    observed = np.where(seen.mask[chosen], seen.densities[chosen], np.nan)
    both = np.stack([observed, fit.predict(seen.times[chosen], instance)])
    norm = Normalize(np.nanmin(both), np.nanmax(both))
    axes, image = panel.subplots(2, len(chosen), squeeze=False, sharex=True, sharey=True), None
    for (row, column), cell in np.ndenumerate(axes):
        title = f"{('Observed', 'Predicted')[row]}, t = {seen.times[chosen[column]]:.4g}"
        image = _draw(cell, fit.grid, both[row, column], title, norm=norm, cmap="magma")
        cell.label_outer()
    if image is not None:
        panel.colorbar(image, ax=axes, label="density", shrink=0.85)


def plot_fit(fit: Fit, instance: int = 0, truth: np.ndarray | None = None) -> Figure:
    figure = Figure(figsize=(13, 10.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 2))  # pyright: ignore
    fit.predict(0.0, instance)  # Refuses an instance that does not exist.
    _draw_maps(top, fit, truth)
    _draw_snapshots(bottom, fit, instance)
    if not fit.converged:
        figure.suptitle(f"Not converged: {fit.message}", color="firebrick", wrap=True)
    return figure
