"""One field in one pair of axes, in physical units."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.ticker import MaxNLocator

from ..problem._earth import Plane
from ._subject import Course, Subject

_ENDS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
GREY = "0.6"
_ALONG = 64  # Points of a side, between which its degrees are interpolated.
PLAIN: Any = {"parse_math": False, "usetex": False}  # Names come from files, where a dollar sign is just that.


def scale_of(*maps: np.ndarray) -> Normalize:
    low, high = min(np.nanmin(m) for m in maps), max(np.nanmax(m) for m in maps)
    return LogNorm(low, high) if low > 0 and high > 10 * low else Normalize(low, high)


def density_scale(*densities: np.ndarray) -> Normalize:
    """On a linear scale, one tall peak would leave the rest of the crowd black."""
    low, high = min(np.nanmin(d) for d in densities), max(np.nanmax(d) for d in densities)
    return PowerNorm(0.5 if high > 10 * np.nanmean(densities[0]) else 1.0, low, high)


class Painter:
    """Draws a curve in one dimension, an image in two, and the middle z-slice in three. Walls are left grey."""

    def __init__(self, subject: Subject | Course) -> None:
        self.grid, self.walls = subject.grid, subject.walls
        labels = subject.seen.labels if isinstance(subject, Subject) else {}
        self.labels = {key: text.encode(errors="replace").decode() for key, text in labels.items()}
        length, time = self.labels.get("length"), self.labels.get("time")
        time = time and time.replace("days", "day").replace("frames", "frame")
        self.density_name = "density" + (f" (per {length}{('', '²', '³')[self.grid.ndim - 1]})" if length else "")
        self.mobility_unit = f"{length}²/{time}" if length and time else ""
        self.rate_unit = f"1/{time}" if time else ""

    def moment(self, time: Any) -> str:
        return f"t = {time:.4g} {self.labels.get('time', '')}".strip()

    def _axis(self, axis: str) -> str:
        return self.labels.get(axis, axis) + (f" ({self.labels['length']})" if "length" in self.labels else "")

    def visible(self, field: np.ndarray) -> np.ndarray:
        field = field if self.walls is None else np.where(self.walls, np.nan, field)
        return (field if self.grid.ndim < 3 else field[:, :, self.grid.shape[2] // 2]).T

    def draw(self, axes: Any, field: np.ndarray, title: str, **style: Any) -> Any:
        axes.set_title(title + (" (middle z)" if self.grid.ndim == 3 else ""), **PLAIN)
        axes.set_xlabel(self._axis("x"), **PLAIN)
        if self.grid.ndim == 1:
            return axes.plot(self.grid.centres[0], self.visible(field))[0]
        axes.set_ylabel(self._axis("y"), **PLAIN)
        axes.set_facecolor(GREY)
        return axes.imshow(self.visible(field), origin="lower", extent=np.ravel(self.grid.bounds[:2]), **style)

    def add_degrees(self, axes: Any) -> None:
        """Longitudes along the lower side and latitudes along the left, in place of lengths, if the data had them."""
        if (plane := Plane.of(self.labels)) is None or self.grid.ndim != 2:
            return
        (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
        sides = [np.linspace((left, low), end, _ALONG) for end in ((right, low), (left, high))]
        for k, (axis, side, name) in enumerate(
            zip((axes.xaxis, axes.yaxis), sides, ("longitude", "latitude"), strict=True)
        ):
            degrees = np.unwrap(plane.degrees(side)[k], period=360)
            if (np.diff(degrees) > 0).all():  # Round a pole they are not.
                ticks = MaxNLocator(3 + k).tick_values(degrees[0], degrees[-1])
                ticks = ticks[(ticks >= degrees[0]) & (ticks <= degrees[-1])]
                axis.set_ticks(np.interp(ticks, degrees, side[:, k]), [f"{(t + 180) % 360 - 180:.8g}°" for t in ticks])
                axis.set_label_text(name)

    def add_scale(self, axes: Any, drawn: Any, label: str, **options: Any) -> None:
        first = np.ravel(axes)[0]
        if self.grid.ndim == 1:
            first.set_ylabel(label, **PLAIN)
        else:
            first.figure.colorbar(drawn, ax=axes, shrink=0.85, **options).set_label(label, **PLAIN)

    def draw_with_scale(self, axes: Any, field: np.ndarray, title: str, unit: str, norm: Any, **style: Any) -> None:
        ends = _ENDS[bool(np.nanmin(field) < norm.vmin), bool(np.nanmax(field) > norm.vmax)]
        self.add_scale(axes, self.draw(axes, field, title, norm=norm, **style), unit, extend=ends)
