"""Tracks of agents."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..problem._checks import as_field, require, require_positive, require_shape
from ..problem._grid import Grid, as_flags
from ._paths import Paths
from ._populations import by_heading
from ._torus import Torus


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Tracks:
    """Where agents were, one row a sighting, in any order.

    Attributes:
        ids: Which agent each row belongs to, or `None` for points without ids.
        times: When, in any one unit.
        positions: Where, with shape `(rows, ndim)`.
        start: The `datetime` from which `times` count seconds, or `None`.
        frame_rate: Frames a second, if `times` are frames at a known rate.
        labels: As in `Observations`.
        notes: How the source was read, and what was skipped.
        groups: Which population each row belongs to, or `None`.
    """

    ids: np.ndarray | None
    times: np.ndarray
    positions: np.ndarray
    start: Any
    frame_rate: float | None
    labels: dict[str, str]
    notes: tuple[str, ...]
    groups: np.ndarray | None
    _clash = None  # A reader's account of an agent who is in two places at once, which names the lines.
    _torus = None  # The box, if the agents cross its seams.

    def __init__(
        self,
        ids: Any,
        times: Any,
        positions: Any,
        *,
        start: Any = None,
        frame_rate: Any = None,
        labels: Any = None,
        notes: Any = (),
        groups: Any = None,
    ) -> None:
        ids, times = None if ids is None else np.asarray(ids), np.asarray(as_field("times", times), float)
        positions = np.asarray(as_field("positions", positions), float)
        positions = positions[:, None] if positions.ndim == 1 else positions
        if positions.ndim != 2 or not len(positions) or not 1 <= positions.shape[1] <= 3:
            raise ValueError(
                f"positions must have at least one row and 1 to 3 columns, but has shape {positions.shape}"
            )
        groups = None if groups is None else np.asarray(groups)
        for name, column in (("ids", ids), ("times", times), ("groups", groups)):
            column = times if column is None else column
            require_shape(name, column, positions.shape[:1], "one entry a row of positions, so shape")
        for name, value in (("times", times), ("positions", positions)):
            require(name, value, np.isfinite, "finite")
        if frame_rate is not None:
            require_positive("frame_rate", frame_rate := float(frame_rate))
        fields = dict(ids=ids, times=times, positions=positions, start=start, frame_rate=frame_rate, groups=groups)
        for name, value in (fields | dict(labels=dict(labels or {}), notes=tuple(notes))).items():
            object.__setattr__(self, name, value)

    @functools.cached_property
    def _paths(self) -> Paths:
        """One for each agent, without repeated rows."""
        names, agents = np.unique(np.asarray(self.ids), return_inverse=True)
        order = np.lexsort((self.times, agents))
        agents, times, positions = agents[order], self.times[order], self.positions[order]
        repeated = (np.diff(agents) == 0) & (np.diff(times) == 0)
        clash = repeated & np.diff(positions, axis=0).any(1)
        if clash.any():
            row = int(np.argmax(clash))
            raise ValueError(self._clash or f"agent {names[agents[row]]} is in two places at time {times[row]:.10g}")
        positions = positions if self._torus is None else self._torus.unwound(positions, agents)
        return Paths(agents, agents, times, positions).rows(np.r_[True, ~repeated])

    def _but(self, **changes: Any) -> "Tracks":
        changed = Tracks(**{field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | changes)
        for name in ("_clash", "_torus"):
            object.__setattr__(changed, name, getattr(self, name))
        return changed

    def _on(self, bounds: Any, periodic: Any) -> "Tracks":
        """In a box that may be periodic."""
        if not any(as_flags(periodic, ndim := self.positions.shape[1])):
            return self
        if bounds is None:
            raise ValueError("periodic sides need bounds, since the tracks do not tell the period")
        object.__setattr__(changed := self._but(), "_torus", Torus.of(Grid([1] * ndim, 1, bounds, periodic=periodic)))
        return changed

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        return points if self._torus is None else self._torus.wrapped(points)

    def _rows(self, which: np.ndarray) -> "Tracks":
        columns = {name: getattr(self, name) for name in ("ids", "times", "positions", "groups")}
        return self._but(**{name: column[which] for name, column in columns.items() if column is not None})

    def _during(self, window: tuple[float, float]) -> "Tracks":
        """The whole tracks that overlap the window, or the points in it."""
        if self.ids is None:
            kept = (self.times >= window[0]) & (self.times <= window[1])
            if not kept.any():
                raise ValueError(f"the window {window[0]:.10g} to {window[1]:.10g} holds no points")
        else:
            kept = self._overlapping(window)[np.unique(self.ids, return_inverse=True)[1]]
        return self if kept.all() else self._rows(kept)

    def _overlapping(self, window: Any) -> np.ndarray:
        """For each agent, whether its track overlaps the window."""
        first, last = (self._paths.times[rows] for rows in self._paths.ends)
        if not (present := (first <= window[1]) & (last >= window[0])).any():
            raise ValueError(f"no track overlaps the window {window[0]:.10g} to {window[1]:.10g}")
        return present

    @property
    def _agents(self) -> int:
        """Without ids, the points at one time, or in one of sixteen spans of time."""
        if self.ids is None:
            return -(-len(self.times) // min(len(np.unique(self.times)), 16))
        return int(self._paths.agent[-1]) + 1

    def split(self) -> list["Tracks"]:
        """One crowd cannot walk both ways, so give the tracks of each: by `groups`, or else by where they head.

        Without groups, agents are parted only if their flows cross or oppose, into at most four crowds.

        >>> ids, age = np.divmod(np.arange(400), 10)  # One agent enters a corridor at each time, from either end.
        >>> len(Tracks(ids, ids + age, np.where(ids % 2, age, 9 - age)).split())
        2
        """
        if self.groups is not None:
            crowds = self.groups
        elif self.ids is None:
            return [self]
        else:
            crowds = by_heading(self._paths, self._wrapped(self._paths.points))[
                np.unique(self.ids, return_inverse=True)[1]
            ]
        return [self._rows(crowds == name) for name in names] if len(names := np.unique(crowds)) > 1 else [self]

    def __str__(self) -> str:
        length, unit = (f" {self.labels[key]}" if key in self.labels else "" for key in ("length", "time"))
        who = "points without ids" if self.ids is None else f"sightings of {len(np.unique(self.ids))} agents"
        span = f"{self.times.min():.10g} to {self.times.max():.10g}{unit or ' (plain numbers, of no stated unit)'}"
        span += "" if self.start is None else f" after {self.start.isoformat(' ')}"
        span += "" if self.frame_rate is None else f", at {self.frame_rate:g} a second"
        edges = zip("xyz", self.positions.min(0), self.positions.max(0), strict=False)
        box = ", ".join(
            f"{self.labels.get(axis, axis)} {span_text(low, high, 6, ' to ')}{length}" for axis, low, high in edges
        )
        return "\n".join([*self.notes, f"Rows: {len(self.times)} {who}", f"Time: {span}", f"Bounds: {box}"])


def span_text(low: float, high: float, digits: int, between: str) -> str:
    """With more digits far from the origin, as in UTM, so that the span keeps as many."""
    digits += int(np.log10(max(max(-low, high) / (high - low), 1))) if high > low else 0
    return f"{low:.{digits}g}{between}{high:.{digits}g}"


def require_tracks(tracks: Any) -> Tracks:
    if not isinstance(tracks, Tracks):
        raise TypeError(f"tracks must be Tracks, as read_tracks returns, not {type(tracks).__name__}")
    return tracks
