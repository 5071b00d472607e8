"""`read_tracks`."""

import os
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..problem._checks import require_positive
from ._columns import check_choice, split_unit
from ._earth import project
from ._table import Table, from_file, from_frame
from ._tracks import Tracks
from ._values import is_compact_date, is_missing, looks_numeric, numbers, timestamps


def _warn(table: Table, note: str) -> None:
    warnings.warn(f"read_tracks: {note}", stacklevel=4)
    table.notes.append(note)


def _ids(table: Table) -> np.ndarray:
    """One name typed in two ways would silently split an agent, so names that nearly agree are pointed out."""
    table.complain("id", table.cells["id"] == "", "but every row needs an id")
    codes, spellings = table.cells["id"].factorize()
    names, seen = [unicodedata.normalize("NFKC", name) for name in spellings], {}
    for name in names:
        core = re.sub(r"(?<=[a-z0-9])[^a-z0-9]$|(?<=\d)\.0+$", "", " ".join(name.casefold().split()))
        if seen.setdefault(core, name) != name:
            _warn(table, f"WARNING: the ids {seen[core]!r} and {name!r} look alike, but count as two agents")
            break
    return np.array(names)[codes]


def _drop_gaps(table: Table, axes: list[str]) -> None:
    gaps = np.all([is_missing(table.cells[axis]) for axis in axes], axis=0)
    if gaps.all():
        raise ValueError(f"{table.source} has no row with a position: column {table.names[axes[0]]!r} is empty")
    if gaps.any():
        _warn(table, f"Left out: {gaps.sum()} row(s) without a position, first {table.place} {table.lines[gaps][0]}")
        table.keep(~gaps)


def _positions(table: Table, values: dict[str, np.ndarray], axes: list[str]) -> tuple[np.ndarray, dict[str, str]]:
    if "lon" not in axes:
        units = {table.units[axis] for axis in axes} - {""}
        if len(units) > 1:
            raise ValueError(f"{table.source} gives its coordinates in different units, {sorted(units)}: convert them")
        names = {axis: re.sub(r"\s*[/(\[].*", "", table.names[axis]) if units else table.names[axis] for axis in axes}
        return np.stack([values[axis] for axis in axes], 1), dict(zip("xyz", names.values(), strict=False)) | {
            "length": "".join(units)
        }
    table.complain("lon", np.abs(values["lon"] - 90) > 270, "which is not a longitude in degrees")
    table.complain("lat", np.abs(values["lat"]) > 90, "which is not a latitude in degrees")
    metres, (lon, lat), stretch = project(values["lon"], values["lat"])
    unit, size = ("km", 1000) if np.abs(metres).max() > 2000 else ("m", 1)
    centre = f"longitude {lon}, latitude {lat}"
    table.notes.append(
        f"Projected to {unit} east and north of {centre}; distances are stretched by up to {stretch:.1%}"
    )
    return metres / size, {"x": "east", "y": "north", "length": unit, "centre": centre}


def _frame_rate(table: Table) -> float | None:
    stated = re.search(r"(?i)(?:frame ?rate|fps)\W{0,3}(\d+(?:[.,]\d+)?)", table.preamble)
    return float(stated[1].replace(",", ".")) or None if stated else None


def read_tracks(
    source: Any,
    *,
    columns: dict[str, Any] | None = None,
    frame_rate: int | float | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Tracks:
    """Read tracks from CSV, TSV or PeTrack text, or from a pandas DataFrame. Print the result to see what was read.

    The encoding, separator, header, decimal mark and date spelling are detected. What is unreadable or ambiguous
    is an error that names its line. Rows without a position are gaps, and are left out with a warning.

    Args:
        source: A path or a DataFrame.
        columns: Names, or numbers from 1, for columns whose names are not the usual ones. The keys are `"id"`,
            `"time"`, `"date"`, `"x"`, `"y"`, `"z"`, `"lon"`, `"lat"` and `"group"`.
            `None` as a name ignores that column.
        frame_rate: Frames a second, if the times are frames and the file does not say.
        decimal: `"."` or `","`, if numbers like 1,234 leave it open.
        dayfirst: Whether 01/02/2024 is in February, if the dates leave it open.
        encoding: The file's encoding, if the guess misspells its names.

    >>> import pandas as pd, monoop_mfg as mfg
    >>> table = pd.DataFrame({"bee": [7, 7], "Time (s)": [0, 2], "x": [0.5, 1.5], "y": [1, 1]})
    >>> mfg.read_tracks(table, columns={"id": "bee"}).positions.tolist()
    [[0.5, 1.0], [1.5, 1.0]]
    """
    import pandas as pd

    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise TypeError(f"source must be a path or a pandas DataFrame, not {type(source).__name__}")
    chosen, path = check_choice(columns), None if isinstance(source, pd.DataFrame) else Path(source)
    table = from_frame(source, chosen) if path is None else from_file(path, chosen, encoding)
    axes = [axis for axis in ("x", "y", "z", "lon", "lat") if axis in table.cells]
    _drop_gaps(table, axes)
    counted = looks_numeric(table.cells["time"]) and not is_compact_date(table.cells["time"])
    values = numbers(table, ["time"] * counted + axes, decimal)
    times, start = (values["time"], None) if counted else timestamps(table, dayfirst)
    positions, labels = _positions(table, values, axes)
    stem = split_unit(table.names["time"])[0]
    frames = counted and (stem.startswith("fr") or frame_rate is not None)
    labels["time"] = "frames" if frames else table.units["time"] if counted and stem != "seconds" else "s"
    labels["source"] = "" if path is None else path.name
    if frame_rate is not None:
        require_positive("frame_rate", frame_rate)
        if not counted:
            raise ValueError(f"frame_rate was given, but column {table.names['time']!r} holds timestamps, not frames")
    if "group" in table.cells:
        table.complain("group", table.cells["group"] == "", "but every row needs a group")
    ids = _ids(table) if "id" in table.cells else None
    return Tracks(
        ids,
        times,
        positions,
        start=start,
        frame_rate=frame_rate or (_frame_rate(table) if frames else None),
        labels={key: text for key, text in labels.items() if text},
        notes=table.notes,
        groups=np.array(table.cells["group"], str) if "group" in table.cells else None,
    )
