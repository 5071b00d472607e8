"""The span of time that a scene covers, and its unit."""

import datetime
from typing import Any

import numpy as np

from .._clocks import unit_for
from .._tracks import Tracks
from ._scene import check_window


def in_own_unit(window: Any, origin: Any, unit: int, times: np.ndarray) -> Any:
    """A window's timestamps as `times`, which count so many seconds from `origin`."""
    if window is None or origin is None or np.ndim(window) != 1:
        return window
    import pandas as pd

    def counted(edge: Any) -> float:
        if isinstance(edge, int | float | np.integer | np.floating):
            return float(edge)
        parsed = pd.to_datetime(edge, utc=True, format="ISO8601", errors="coerce")
        if pd.isna(parsed):
            raise ValueError(f"window must hold numbers, or timestamps like 2024-01-31T12:30, not {edge!r}")
        return (parsed - pd.to_datetime(str(origin), utc=True)).total_seconds() / unit

    start, end = map(counted, window)  # A date can hardly be expected to name the first sighting's second.
    return (max(start, times.min()), min(end, times.max())) if start < times.max() and end > 0 else (start, end)


def clock(tracks: Tracks, start: float, span: float, unit: str | None = None) -> tuple[float, dict[str, str]]:
    """How many of the tracks' units of time make one of the game's, and the labels that say so."""
    if tracks.start is None:
        labels = {"start": f"{start:.10g} {tracks.labels.get('time', '')}".strip()}
        return (1.0, labels) if tracks.frame_rate is None else (tracks.frame_rate, labels | {"time": "s"})
    name, size = unit_for(span, unit)
    return float(size), {"start": (tracks.start + datetime.timedelta(seconds=start)).isoformat(" "), "time": name}


def window_of(tracks: Tracks, window: Any) -> tuple[float, float]:
    return check_window(tracks.times, in_own_unit(window, tracks.start, 1, tracks.times))
