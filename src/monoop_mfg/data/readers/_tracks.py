"""`read_tracks`."""

import contextlib
import gc
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...problem._checks import require_positive
from ...problem._earth import AZIMUTHAL, Plane
from .._tracks import Tracks
from ._apart import apart
from ._archives import open_source
from ._formats import GRIDS, format_of
from ._source import Source, is_path
from .tables._choice import assign
from .tables._columns import AXES, check_choice, split_unit
from .tables._csv import read_csv
from .tables._dates import is_compact_date, timestamps
from .tables._excel import read_excel
from .tables._gpx import read_gpx
from .tables._json import read_json
from .tables._juelich import read_juelich
from .tables._jupedsim import read_jupedsim
from .tables._numbers import is_missing, looks_numeric, numbers
from .tables._objects import read_object
from .tables._parquet import read_parquet
from .tables._programs import adapt
from .tables._repeats import merge
from .tables._sheet import Sheet, Table, as_names, codes_of

_FINAL_MARK = re.compile(r"(?<=[a-z0-9])[^a-z0-9]$|(?<=\d)\.0+$")
_EPOCH_SECONDS = 1e9  # A larger number is a reading of a clock, and no count of frames.
_SMALL_PLACE = (
    0.02  # An extent below this share of the distance from the origin is likelier in degrees than on a plane.
)
_SLOW_DEGREES = 1e-3  # An extent a second: 100 m in degrees, and a millimetre in metres.


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Python's collector would walk through all rows again and again while they pile up, and find no garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _sheet(source: Source, chosen: dict[str, Any], encoding: str | None, decimal: str | None) -> Sheet:
    readers = {
        "text": lambda source: read_csv(source, chosen, encoding, decimal),
        "json": lambda source: read_json(source, encoding),
        "excel": lambda source: read_excel(source, chosen),
        "parquet": read_parquet,
        "gpx": read_gpx,
        "sqlite": read_jupedsim,
        "juelich": lambda source: apart(read_juelich, source, libraries=("h5py", "pandas")),
    }
    if (kind := format_of(source)) not in readers:
        advice = "read it by from_snapshots" if kind in GRIDS else "it can serve as the walls"
        raise ValueError(f"{source} holds {GRIDS.get(kind, 'an image')}, and no tracks: {advice}")
    with _uncollected():
        sheet = readers[kind](source)
    sheet.notes[:0] = source.notes
    return sheet


def _names(table: Table, role: str) -> tuple[np.ndarray, list[str]]:
    """For each row, an index into the distinct names."""
    codes, spellings = as_names(table[role])
    needed = f"but every row needs a{'n' * (role == 'id')} {role}"
    table.complain(
        role, (codes < 0) if all(spellings[:-1]) else np.array([not name for name in spellings])[codes], needed
    )
    if "\n" in "".join(spellings):
        table.complain(
            role, np.array(["\n" in name for name in spellings])[codes], "where a quotation mark is not closed"
        )
    numbering: dict[str, int] = {}
    merged = [numbering.setdefault(unicodedata.normalize("NFKC", name), len(numbering)) for name in spellings[:-1]]
    return codes if len(numbering) == len(merged) else np.array(merged)[codes], list(numbering)


def _check_ids(table: Table, agents: np.ndarray, names: list[str]) -> None:
    """One name typed in two ways would silently split an agent, so names that nearly agree are pointed out."""
    if (
        names[agents[-1]].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average")
        and table.sheet.place == "line"
    ):
        table.complain("id", np.arange(len(agents)) == len(agents) - 1, "so this is a row of totals: delete it")
    seen = {}
    for name in names:
        core = " ".join(name.casefold().split())
        core = core if core[-1].isalnum() and "." not in core else _FINAL_MARK.sub("", core)
        if seen.setdefault(core, name) != name:
            table.sheet.warnings.append(
                f"WARNING: the ids {seen[core]!r} and {name!r} look alike, but count as two agents"
            )
            break


def _drop_gaps(table: Table, axes: list[str]) -> None:
    gaps, sheet = np.all([is_missing(table[axis]) for axis in axes], axis=0), table.sheet
    if gaps.all():
        raise ValueError(f"{sheet.source} has no row with a position: column {table.name(axes[0])!r} is empty")
    if gaps.any():
        sheet.warnings.append(
            f"Left out: {gaps.sum()} row(s) without a position, first {sheet.place} {sheet.lines[gaps][0]}"
        )
        sheet.keep(~gaps)


def _flat(
    table: Table, values: dict[str, np.ndarray], axes: list[str], seconds: Any
) -> tuple[np.ndarray, dict[str, str]]:
    units, positions = {table.unit(axis) for axis in axes} - {""}, np.stack([values[axis] for axis in axes], 1)
    if len(units) > 1:
        raise ValueError(
            f"{table.sheet.source} gives its coordinates in different units, {sorted(units)}: convert them"
        )
    if axes == ["x", "y"] and units <= {"deg", "°", "degrees"}:
        low, high = (np.array([extreme(values[axis]) for axis in axes]) for extreme in (np.min, np.max))
        extent, reach = (high - low).max(), np.maximum(-low, high)
        slow = seconds is not None and extent < _SLOW_DEGREES * np.ptp(seconds)
        if (reach <= (180, 90)).all() and (units or slow or 0 < extent < _SMALL_PLACE * reach.max()):
            x, y = map(table.name, axes)
            table.sheet.warnings.append(
                f"WARNING: {x!r} and {y!r} are taken as a plane, but could be degrees. If so, say "
                f"--column lon={x} --column lat={y} (columns={{'lon': {x!r}, 'lat': {y!r}}})"
            )
    names = [re.sub(r"\s*[/(\[].*", "", table.name(axis)) if units else table.name(axis) for axis in axes]
    return positions, dict(zip("xyz", names, strict=False)) | {"length": "".join(units)}


def _projected(table: Table, values: dict[str, np.ndarray], projection: str) -> tuple[np.ndarray, dict[str, str]]:
    table.complain("lon", np.abs(values["lon"] - 90) > 270, "which is not a longitude in degrees")
    table.complain("lat", np.abs(values["lat"]) > 90, "which is not a latitude in degrees")
    plane = Plane.around(values["lon"], values["lat"], projection)
    table.sheet.notes.append(plane.note(positions := plane.flat(values["lon"], values["lat"])))
    return positions, plane.labels


def _check_dates(table: Table, times: np.ndarray) -> None:
    """Plain numbers are not joined to dates, which matters if they begin again each day."""
    import pandas as pd

    spans = np.array(sorted(pd.Series(times).groupby(codes_of(table["date"])[0]).agg(["min", "max"]).values.tolist()))
    if (spans[1:, 0] < spans[:-1, 1]).any():
        table.sheet.warnings.append(
            f"WARNING: the numbers in {table.name('time')!r} overlap between dates, and {table.name('date')!r} is not "
            "added to them: if they are times of day, write them like 12:30:05"
        )


def tracks_from(
    source: Any,
    columns: Any = None,
    frame_rate: Any = None,
    decimal: Any = None,
    dayfirst: Any = None,
    encoding: Any = None,
    projection: str = AZIMUTHAL,
) -> Tracks:
    chosen, file = check_choice(columns), open_source(source) if is_path(source) else None
    sheet = read_object(source) if file is None else _sheet(file, chosen, encoding, decimal)
    adapt(sheet, chosen)
    table = assign(sheet, chosen)
    _drop_gaps(table, axes := [axis for axis in AXES if axis in table])
    counted = looks_numeric(table["time"]) and not is_compact_date(table["time"])
    values = numbers(table, ["time"] * counted + axes, decimal)
    times, start = (values["time"], None) if counted else timestamps(table, dayfirst)
    if counted and "date" in table:
        _check_dates(table, times)
    positions, labels = (
        _projected(table, values, projection)
        if "lon" in axes
        else _flat(table, values, axes, None if start is None else times)
    )
    stem = split_unit(table.name("time"))[0]
    frames = counted and (stem.startswith("fr") or table.unit("time") == "frames" or frame_rate is not None)
    labels["time"] = "frames" if frames else table.unit("time") if counted and stem != "seconds" else "s"
    labels["source"] = "" if file is None else file.path.name
    if frame_rate is not None:
        require_positive("frame_rate", frame_rate)
        if not counted:
            raise ValueError(f"frame_rate was given, but column {table.name('time')!r} holds timestamps, not frames")
    named = {role: _names(table, role) for role in ("group", "id") if role in table}
    spelt, kept, clash = (
        {role: np.array(names).take(codes) for role, (codes, names) in named.items()},
        slice(None),
        None,
    )
    if "id" in named:
        _check_ids(table, *named["id"])
        agents = named["id"][0] + (len(named["id"][1]) * named["group"][0] if "group" in named else 0)
        coarse = not counted or bool(times.min() > _EPOCH_SECONDS)
        kept, positions, clash = merge(sheet, agents, spelt["id"], times, positions, coarse=coarse)
    for note in sheet.warnings:
        warnings.warn(f"read_tracks: {note}", stacklevel=3)
    tracks = Tracks(
        spelt["id"][kept] if "id" in spelt else None,
        times[kept],
        positions[kept],
        start=start,
        frame_rate=frame_rate or (sheet.frame_rate if frames else None),
        labels={key: text for key, text in labels.items() if text},
        notes=[*sheet.notes, *sheet.warnings],
        groups=spelt["group"][kept] if "group" in spelt else None,
    )
    object.__setattr__(tracks, "_clash", clash)
    return tracks


def read_tracks(
    source: Any,
    *,
    columns: dict[str, Any] | None = None,
    frame_rate: int | float | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Tracks:
    """Read tracks from a file or a table. Print the result to see what was read.

    The format, encoding, separator, header, decimal mark and date spelling are detected. What is unreadable or
    ambiguous is an error that names its line. Rows without a position are gaps, and are left out with a warning.

    Args:
        source: A path, a DataFrame, or an object of GeoPandas, PedPy or MovingPandas. The manual lists the formats.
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
    return tracks_from(source, columns, frame_rate, decimal, dayfirst, encoding)
