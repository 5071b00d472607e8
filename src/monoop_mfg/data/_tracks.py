"""Tracks of agents."""

import dataclasses
from typing import Any

import numpy as np

from ..problem._checks import as_field, require, require_positive, require_shape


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
    """

    ids: np.ndarray | None
    times: np.ndarray
    positions: np.ndarray
    start: Any
    frame_rate: float | None
    labels: dict[str, str]
    notes: tuple[str, ...]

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
    ) -> None:
        ids, times = None if ids is None else np.asarray(ids), np.asarray(as_field("times", times), float)
        positions = np.asarray(as_field("positions", positions), float)
        positions = positions[:, None] if positions.ndim == 1 else positions
        if positions.ndim != 2 or not len(positions) or not 1 <= positions.shape[1] <= 3:
            raise ValueError(
                f"positions must have at least one row and 1 to 3 columns, but has shape {positions.shape}"
            )
        for name, column in (("ids", times if ids is None else ids), ("times", times)):
            require_shape(name, column, positions.shape[:1], "one entry a row of positions, so shape")
        for name, value in (("times", times), ("positions", positions)):
            require(name, value, np.isfinite, "finite")
        if frame_rate is not None:
            require_positive("frame_rate", frame_rate := float(frame_rate))
        fields = dict(ids=ids, times=times, positions=positions, start=start, frame_rate=frame_rate)
        for name, value in (fields | dict(labels=dict(labels or {}), notes=tuple(notes))).items():
            object.__setattr__(self, name, value)

    def _each(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each agent's times, in order, and its positions at them."""
        names, agents = np.unique(np.asarray(self.ids), return_inverse=True)
        order = np.lexsort((self.times, agents))
        agents, times, positions = agents[order], self.times[order], self.positions[order]
        clash = (np.diff(agents) == 0) & (np.diff(times) == 0) & np.diff(positions, axis=0).any(1)
        if clash.any():
            row = int(np.argmax(clash))
            raise ValueError(f"agent {names[agents[row]]} is in two places at time {times[row]:.10g}")
        cuts = np.flatnonzero(np.diff(agents)) + 1
        return list(zip(np.split(times, cuts), np.split(positions, cuts), strict=True))

    def __str__(self) -> str:
        length, unit = (f" {self.labels[key]}" if key in self.labels else "" for key in ("length", "time"))
        who = "points without ids" if self.ids is None else f"sightings of {len(np.unique(self.ids))} agents"
        span = f"{self.times.min():.10g} to {self.times.max():.10g}{unit or ' (plain numbers, of no stated unit)'}"
        span += "" if self.start is None else f" after {self.start.isoformat(' ')}"
        span += "" if self.frame_rate is None else f", at {self.frame_rate:g} a second"
        edges = zip("xyz", self.positions.min(0), self.positions.max(0), strict=False)
        box = ", ".join(f"{self.labels.get(axis, axis)} {low:.6g} to {high:.6g}{length}" for axis, low, high in edges)
        return "\n".join([*self.notes, f"Rows: {len(self.times)} {who}", f"Time: {span}", f"Bounds: {box}"])
