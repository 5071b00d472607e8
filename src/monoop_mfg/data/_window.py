"""The span of time that a scene covers, and its unit."""

import datetime
from typing import Any

import numpy as np

from ._scene import check_window
from ._tracks import Tracks

_CLOCKS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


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


def clock(tracks: Tracks, start: float, span: float) -> tuple[float, dict[str, str]]:
    """How many of the tracks' units of time make one of the game's, and the labels that say so."""
    if tracks.start is None:
        labels = {"start": f"{start:.10g} {tracks.labels.get('time', '')}".strip()}
        return (1.0, labels) if tracks.frame_rate is None else (tracks.frame_rate, labels | {"time": "s"})
    name, size = next((clock for clock in _CLOCKS if span >= 4 * clock[1]), _CLOCKS[-1])
    return float(size), {"start": (tracks.start + datetime.timedelta(seconds=start)).isoformat(" "), "time": name}


def window_of(tracks: Tracks, window: Any) -> tuple[float, float]:
    return check_window(tracks.times, _in_own_unit(tracks, window))
