"""The picture of a fit."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..problem._resample import blurred
from ._panels import GREY, PLAIN, Painter, density_scale, scale_of
from ._subject import Subject

_SNAPSHOTS = 4
_TRACK_COLOURS = ("white", "orangered", "black", "deepskyblue")


def _informed(fit: Subject) -> np.ndarray:
    """Where movement was seen, or beside it. From densities alone, where the crowd comes and the interval is narrow."""
    if fit.passed is not None and fit.passed.any():
        return blurred(fit.passed, 0.7, fit.grid.periodic) >= 0.02 * fit.passed[fit.passed > 0].mean()
    low, high = fit.interval or (fit.mobility, fit.mobility)
    visits = fit.predict(fit.grid.times).max(0)
    informed = (np.log(high / low) <= max(np.median(np.log(high / low)), 3.0)) & (visits >= 0.1 * visits.mean())
    return informed | (not informed.any())


def _draw_maps(panel: Any, painter: Painter, fit: Subject, truth: np.ndarray | None) -> None:
    grid, uncertain = fit.grid, fit.interval is not None
    extra = [truth is not None, uncertain, *(1 + (each.width is not None) for each in fit.others)]
    axes = iter(panel.subplots(1, 2 + sum(extra)))
    informed, (low, high) = _informed(fit), fit.interval or (fit.mobility, fit.mobility)

    def shown(field: np.ndarray) -> np.ndarray:
        return field if fit.passed is None else np.where(informed, field, np.nan)

    norm = scale_of(fit.mobility[informed], *([] if truth is None else [truth]))
    if truth is not None:
        painter.draw_with_scale(next(axes), truth, "True mobility", painter.mobility_unit, norm)
    painter.draw_with_scale(main := next(axes), shown(fit.mobility), "Mobility", painter.mobility_unit, norm)
    for points, colour in zip(fit.tracks if grid.ndim == 2 else (), itertools.cycle(_TRACK_COLOURS), strict=False):
        main.plot(*points.T, color=colour, linewidth=0.3, alpha=0.5, scalex=False, scaley=False)
    if grid.ndim == 2:
        points = np.concatenate([*fit.tracks, np.transpose(grid.bounds)])
        main.set(**dict(zip(("xlim", "ylim"), np.stack([np.nanmin(points, 0), np.nanmax(points, 0)], 1), strict=True)))
    if uncertain:
        if grid.ndim == 1:
            main.fill_between(grid.centres[0], shown(low), shown(high), alpha=0.25)
        painter.draw_with_scale(
            next(axes), shown(high / low), "90 % interval: high / low", "", scale_of(shown(high / low)), cmap="Purples"
        )
    for title, values, width, cost in fit.others:
        norm, unit = Normalize(values[informed].min(), values[informed].max()), painter.rate_unit * cost
        painter.draw_with_scale(next(axes), shown(values), title, unit, norm, cmap="cividis")
        if width is not None:
            painter.draw_with_scale(next(axes), width, "90 % interval: width", unit, scale_of(width), cmap="Purples")
    for each in panel.axes:
        if each.images:
            painter.add_degrees(each)
    loss = next(axes)
    loss.plot(fit.loss)
    loss.set(title="Loss", xlabel="iterate", yscale="log" if (fit.loss > 0).all() else "linear")
    loss.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_snapshots(panel: Any, painter: Painter, fit: Subject) -> None:
    seen = fit.seen
    later = [k for k in np.argsort(seen.times) if seen.times[k] > 0 and seen.mask[k].any()]
    chosen = [later[k] for k in np.unique(np.linspace(0, len(later) - 1, _SNAPSHOTS).round().astype(int))]
    observed = np.where(seen.mask[chosen], seen.densities[chosen], np.nan)
    predicted = fit.predict(seen.times[chosen]) * fit.gains[chosen].reshape(-1, *[1] * fit.grid.ndim)
    densities, reach = density_scale(np.stack([observed, predicted])), np.nanmax(np.abs(observed - predicted)) or 1.0
    rows = [(observed, densities, "magma"), (predicted, densities, "magma")]
    rows.append((observed - predicted, Normalize(-reach, reach), "RdBu_r"))
    axes, drawn = panel.subplots(3, len(chosen), squeeze=False, sharex=True, sharey="row"), {}
    for (row, column), cell in np.ndenumerate(axes):
        (fields, norm, colours), time = rows[row], seen.times[chosen[column]]
        imposed = fit.imposed and np.isclose(time / fit.grid.horizon, 1)
        name = ("Observed", "Imposed" if imposed else "Predicted", "Residual")[row]
        drawn[row] = painter.draw(cell, fields[column], f"{name}, {painter.moment(time)}", norm=norm, cmap=colours)
        cell.label_outer()
    painter.add_scale(axes[:2], drawn[1], painter.density_name)
    painter.add_scale(axes[2:], drawn[2], "observed - predicted")


def _greys(fit: Subject) -> list[str]:
    causes = {
        "a wall": fit.walls is not None and fit.walls.any(),
        "too few agents passed there to tell the map": fit.passed is not None and not _informed(fit).all(),
        "not observed": not fit.seen.mask.all(),
    }
    return [cause for cause, holds in causes.items() if holds]


def plot_fit(fit: Subject, truth: np.ndarray | None = None) -> Figure:
    figure, painter = Figure(figsize=(14, 13), layout="constrained"), Painter(fit)
    if np.any(fit.seen.mask[fit.seen.times > 0]):
        top, bottom = figure.subfigures(2, 1, height_ratios=(4, 9) if fit.tracks else (1, 3))  # pyright: ignore
        _draw_maps(top, painter, fit, truth)
        _draw_snapshots(bottom, painter, fit)
    else:
        figure.set_figheight(4)
        _draw_maps(figure, painter, fit, truth)
    if fit.grid.ndim > 1 and (causes := _greys(fit)):
        figure.legend([Patch(color=GREY)], [", or ".join(causes)], loc="outside lower center", frameon=False)
    alarms = [
        textwrap.fill(text, 130) for text in (fit.warning, fit.trouble and f"Not converged: {fit.trouble}") if text
    ]
    if lines := [*filter(None, [painter.labels.get("source")]), *alarms]:
        figure.suptitle("\n".join(lines), color="firebrick" if alarms else "black", **PLAIN)
    return figure
