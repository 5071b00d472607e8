"""Tracks of agents, and reading them from a table."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..problem._checks import as_field, require, require_shape

_NAMES = {
    "id": ("id", "agent", "track", "track_id", "name"),
    "time": ("time", "t", "frame"),
    "x": ("x",),
    "y": ("y",),
}


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Tracks:
    """Where agents were, one row a sighting, in any order.

    Attributes:
        ids: Which agent each row belongs to.
        times: When, in any one unit.
        positions: Where, with shape `(rows, ndim)`.
    """

    ids: np.ndarray
    times: np.ndarray
    positions: np.ndarray

    def __init__(self, ids: Any, times: Any, positions: Any) -> None:
        ids, times = np.asarray(ids), np.asarray(as_field("times", times), float)
        positions = np.asarray(as_field("positions", positions), float)
        positions = positions[:, None] if positions.ndim == 1 else positions
        if positions.ndim != 2 or not len(positions) or not 1 <= positions.shape[1] <= 3:
            raise ValueError(
                f"positions must have at least one row and 1 to 3 columns, but has shape {positions.shape}"
            )
        for name, column in (("ids", ids), ("times", times)):
            require_shape(name, column, positions.shape[:1], "one entry a row of positions, so shape")
        for name, value in (("times", times), ("positions", positions)):
            require(name, value, np.isfinite, "finite")
        for name, value in (("ids", ids), ("times", times), ("positions", positions)):
            object.__setattr__(self, name, value)

    def each(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each agent's times, in order, and its positions at them."""
        names, agents = np.unique(self.ids, return_inverse=True)
        order = np.lexsort((self.times, agents))
        agents, times, positions = agents[order], self.times[order], self.positions[order]
        clash = (np.diff(agents) == 0) & (np.diff(times) == 0) & np.diff(positions, axis=0).any(1)
        if clash.any():
            row = int(np.argmax(clash))
            raise ValueError(f"agent {names[agents[row]]} is in two places at time {times[row]:g}")
        cuts = np.flatnonzero(np.diff(agents)) + 1
        return list(zip(np.split(times, cuts), np.split(positions, cuts), strict=True))


def read_tracks(path: str | os.PathLike) -> Tracks:
    """Read a CSV file with a header and the columns `id`, `time` (or `frame`), `x` and `y`.

    Letter case does not matter. Without `y` the tracks have one dimension. Other columns, such as a height `z`,
    are ignored. A row that cannot be read is an error, never skipped.
    """
    import pandas as pd

    path = Path(path)
    try:
        table: Any = pd.read_csv(path, dtype=str, keep_default_na=False, skipinitialspace=True, encoding="utf-8-sig")
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not a UTF-8 CSV file: {error}") from error
    if not isinstance(table.index, pd.RangeIndex):
        raise ValueError(f"{path} has more fields in its rows than names in its header")
    if table.empty:
        raise ValueError(f"{path} has no rows")
    header = {str(name).strip().lower(): name for name in table.columns}
    found = {role: next((header[n] for n in names if n in header), None) for role, names in _NAMES.items()}
    for role in ("id", "time", "x"):
        if found[role] is None:
            raise ValueError(
                f"{path} has no {role} column: it needs one of {_NAMES[role]}, but has {list(table.columns)}"
            )

    def read(role: str) -> np.ndarray:
        text = table[found[role]].fillna("").str.strip()
        values: Any = text if role == "id" else pd.to_numeric(text, errors="coerce")
        bad = np.asarray(text == "") if role == "id" else ~np.isfinite(np.asarray(values, float))
        if bad.any():
            row, wanted = int(np.argmax(bad)), "an id" if role == "id" else "a finite number"
            raise ValueError(
                f"{path}, data row {row + 1}: column {found[role]!r} holds {text.iloc[row]!r}, not {wanted}"
            )
        return np.asarray(values, str if role == "id" else float)

    return Tracks(read("id"), read("time"), np.stack([read(axis) for axis in "xy" if found[axis] is not None], 1))
