"""The habits of the programs that write tables: rows of units, TrackMate, Vadere, and bounding boxes."""

import re
from typing import Any

import numpy as np

from ._columns import AXES, LENGTHS, candidates
from ._numbers import MISSING, is_missing, loosely
from ._sheet import Sheet, as_text

_MOST_HEADERS = 3  # Rows below the names. TrackMate writes so many.
_UNITS = {"micron": "µm", "microns": "µm", "pixel": "px", "sec": "s", "frame": "frames"}
_CORNERS = (("xmin", "ymin", "xmax", "ymax"), ("x1", "y1", "x2", "y2"), ("left", "top", "right", "bottom"))
_SIZES = tuple(tuple(prefix + name for name in ("left", "top", "width", "height")) for prefix in ("bb", "bbox", ""))


def _drop_headers(sheet: Sheet, chosen: dict[str, Any]) -> None:
    """Rows below the names that hold longer names, or units."""
    found = {role: next(iter(ranks.values()))[0] for role, ranks in candidates(sheet.names, chosen).items()}
    place, time, count = found.get("x", found.get("lon")), found.get("time"), 0
    top = [as_text(column.iloc[: min(_MOST_HEADERS, len(column) - 1)]).tolist() for column in sheet.columns]
    for row, cells in enumerate(zip(*top, strict=True) if place is not None and time is not None else ()):
        units = [cell.strip("()[] ").lower() for cell in cells]
        if re.search(r"\d", cells[place or 0] + cells[time or 0]) or units[place or 0] in MISSING:
            break
        count += 1
        if units[place or 0] in (*LENGTHS, *_UNITS, "-") or cells[place or 0][0] in "([":
            sheet.units |= {k: _UNITS.get(unit) or unit for k, unit in enumerate(units) if unit.strip("-")}
            sheet.notes.append(f"{sheet.place.capitalize()} {sheet.lines[row]} gives the units")
        else:
            sheet.notes.append(f"{sheet.place.capitalize()} {sheet.lines[row]} is part of the header")
    if count:
        sheet.keep(np.arange(len(sheet.lines)) >= count)


def _leave_out(sheet: Sheet, rows: np.ndarray, what: str) -> None:
    if rows.any() and not rows.all():
        sheet.warnings.append(f"Left out: {rows.sum()} {what}, first {sheet.place} {sheet.lines[rows][0]}")
        sheet.keep(~rows)


def _trackmate(sheet: Sheet) -> None:
    if found := sheet.find("trackid", "positionx", "positiony", "positiont", "quality"):
        _leave_out(sheet, is_missing(sheet.columns[found[0]]), "spot(s) in no track")
        sheet.roles |= {"id": found[0]}


def _vadere(sheet: Sheet) -> None:
    """A row is a footstep. Its end is a sighting too, unless the next step starts then."""
    import pandas as pd

    own = {re.sub(r"-PID\d+$", "", name.strip()): k for k, name in enumerate(sheet.names)}
    if {"pedestrianId", "timeStep", "x", "y"} <= set(own):
        sheet.roles |= {"id": own["pedestrianId"], "time": own["timeStep"], "x": own["x"], "y": own["y"]}
        sheet.units |= {own["timeStep"]: "frames", own["x"]: "m", own["y"]: "m"}
    pairs = {"time": ("simTime", "endTime"), "x": ("startX", "endX"), "y": ("startY", "endY")}
    if not {"pedestrianId", *sum(pairs.values(), ())} <= set(own):
        return
    starts, ends = (loosely(sheet.columns[own[name]]) for name in pairs["time"])
    order = np.argsort(starts, kind="stable")
    following = pd.Series(starts[order], order).groupby(as_text(sheet.columns[own["pedestrianId"]]).to_numpy()[order])
    kept = ~(following.shift(-1).sort_index().to_numpy() <= ends * (1 + 1e-9)) & (ends > starts)
    later = {own[start]: own[end] for start, end in pairs.values()}
    sheet.columns = [
        pd.concat([c, sheet.columns[later.get(k, k)][kept]], ignore_index=True) for k, c in enumerate(sheet.columns)
    ]
    sheet.lines = np.concatenate([sheet.lines, sheet.lines[kept]])
    sheet.roles |= {"id": own["pedestrianId"]} | {role: own[start] for role, (start, _) in pairs.items()}
    sheet.units |= {own["simTime"]: "s", own["startX"]: "m", own["startY"]: "m"}
    sheet.notes.append(f"Vadere footsteps: their starts, and the {kept.sum()} ends after which none starts at once")


def _is_mot(sheet: Sheet) -> bool:
    """Frame, id, left, top, width, height and a confidence. Then a class and a visibility, or three unused numbers."""
    if sheet.names != [f"column {k + 1}" for k in range(len(sheet.names))] or not 7 <= len(sheet.names) <= 10:
        return False
    frame, agent, _, _, width, height, score, *rest = (loosely(column.iloc[:1000]) for column in sheet.columns)
    last = rest[-1] if rest else score
    whole = (frame % 1 == 0) & (frame >= 0) & (agent % 1 == 0) & (agent >= -1)
    return bool(
        np.all(whole & (width > 0) & (height > 0) & (np.isin(last, (-1, 0)) if len(rest) == 3 else np.abs(last) <= 1))
    )


def _boxes(sheet: Sheet) -> None:
    if {"x", "lon"} & set(candidates(sheet.names, {})):
        return
    corners, sizes = (next(filter(None, (sheet.find(*names) for names in each)), None) for each in (_CORNERS, _SIZES))
    if _is_mot(sheet):
        if len(sheet.names) == 9:
            _leave_out(sheet, loosely(sheet.columns[6]) == 0, "box(es) that are marked to be ignored")
        sizes, sheet.units[0] = [2, 3, 4, 5], "frames"
        sheet.roles |= {"time": 0, "id": None if (loosely(sheet.columns[1]) == -1).all() else 1}
        sheet.notes.append("Read as MOT: frame, id, left, top, width, height")
    for k, axis in enumerate("xy" if corners or sizes else ""):
        low, other = (loosely(sheet.columns[column]) for column in (sizes or corners or [])[k::2])
        unit = sheet.unit((sizes or corners or [])[k]) or ("px" if sizes else "")
        sheet.roles[axis] = sheet.add(f"centre {axis}", low + other / 2 if sizes else (low + other) / 2, unit)


def adapt(sheet: Sheet, chosen: dict[str, Any]) -> None:
    """Whoever names the positions gets those columns as they are."""
    _drop_headers(sheet, chosen)
    if not any(chosen.get(role) for role in AXES):
        for program in (_trackmate, _vadere, _boxes):
            program(sheet)
