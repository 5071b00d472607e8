"""Giving columns their roles. Where several are plausible, the data decide, and a note says so."""

import itertools
import re
from typing import Any

import numpy as np

from ....problem._earth import Plane
from ._columns import AXES, USUAL, candidates
from ._numbers import loosely
from ._sheet import Sheet, Table, codes_of

_AGREEMENT = 0.1  # Two honest maps of one region differ by less, once turned and scaled.
_SAMPLE = 20_000  # Rows that are compared.


def _require_all(sheet: Sheet, found: dict[str, Any], chosen: dict[str, Any], axes: tuple[str, ...]) -> None:
    """One error for all that is missing."""
    shown = f"its columns are {[name for name in sheet.names if name.strip()][:60]}"
    faults = [
        f"no column {name!r} for {role}" for role, name in chosen.items() if name is not None and role not in found
    ]
    wanted = [role for role in ("time", *axes, "id") if role not in found and chosen.get(role, "") is not None]
    faults += [
        f"no {role} column" for role in ("time", *axes) if role not in found and role != "y" and not chosen.get(role)
    ]
    if faults:
        wanted = list(dict.fromkeys([*wanted, *(role for role in ("time", axes[0]) if role not in found)]))
        wanted += [role for role, name in chosen.items() if name is not None and role not in (*found, *wanted)]
        optional = " and ".join(role for role in ("y", "id") if role in wanted)
        raise ValueError(
            f"{sheet.source} has {' and '.join(faults)}: {shown}. Name all that it holds, by "
            f"columns={{{', '.join(f'{role!r}: NAME' for role in wanted)}}} or "
            f"{' '.join(f'--column {role}=NAME' for role in wanted)}. "
            "If there is no header, NAME is the column's number."
            + f" Leave out {optional} only if there is none."
            * bool(optional)
        )


def _pair(found: dict[str, Any], first: str, second: str) -> list[int] | None:
    return [next(iter(found[role].values()))[0] for role in (first, second)] if {first, second} <= set(found) else None


def _against_plane(sheet: Sheet, plane: list[int], degrees: list[int], ids: Any) -> tuple[bool, str]:
    """Whether the longitudes and latitudes are better than x and y, and why or why not."""
    rows = slice(None, None, -(-len(sheet.lines) // _SAMPLE))
    x, y, lon, lat = (loosely(sheet.columns[k].iloc[rows]) for k in (*plane, *degrees))
    flat, earthly = np.isfinite(x + y), (np.abs(lon - 90) <= 270) & (np.abs(lat) <= 90)
    places = len(np.unique((lon + 1j * lat)[earthly]))
    if places <= (1 if ids is None else len(set(codes_of(ids.iloc[rows])[0]))) < len(np.unique((x + 1j * y)[flat])):
        return False, "those do not move"
    if earthly.sum() != flat.sum() or not (both := flat & earthly).any():
        return bool(earthly.sum() > flat.sum()), "those have more gaps"
    east, north = Plane.around(lon[both], lat[both]).flat(lon[both], lat[both]).T
    true, given = (z - z.mean() for z in (east + 1j * north, (x + 1j * y)[both]))
    likeness = max(abs(np.vdot(true, z)) for z in (given, given.conj()))
    if likeness >= np.sqrt(1 - _AGREEMENT**2) * np.linalg.norm(true) * np.linalg.norm(given):
        return False, "both show the same places"
    return True, "those are no true map of the same places, as when they lie in several UTM zones"


def _axes(sheet: Sheet, found: dict[str, Any], chosen: dict[str, Any]) -> tuple[str, ...]:
    if alike := found.get("x", {}).keys() & found.get("y", {}).keys():  # Such as pos_x with pos_y, beside R's column X.
        found |= {role: {min(alike): found[role][min(alike)]} for role in ("x", "y")}
    plane, degrees = _pair(found, "x", "y"), _pair(found, "lon", "lat")
    if any(chosen.get(role) for role in AXES) or "x" not in found or degrees is None:
        by_degrees = any(chosen.get(role) for role in ("lon", "lat")) or (
            "x" not in found and {"lon", "lat"} & set(found)
        )
        return ("lon", "lat") if by_degrees else ("x", "y")
    ids = sheet.columns[next(iter(found["id"].values()))[0]] if "id" in found else None
    by_degrees, why = (True, "there is no y") if plane is None else _against_plane(sheet, plane, degrees, ids)
    pairs = (plane or next(iter(found["x"].values())), degrees)
    other, taken = (" and ".join(repr(sheet.names[k]) for k in pair) for pair in pairs[:: 1 if by_degrees else -1])
    sheet.notes.append(f"Chose {taken} over {other}: {why}")
    return ("lon", "lat") if by_degrees else ("x", "y")


def _agents_and_times(sheet: Sheet, ids: list[int], times: list[int]) -> tuple[int | None, int]:
    """The first pair of columns in which agents recur, time passes, and the fewest rows repeat an agent and a time."""
    if len(ids) <= 1 and len(times) == 1:
        return ids[0] if ids else None, times[0]
    codes = {k: 1 + codes_of(sheet.columns[k])[0] for k in (*ids, *times)}
    counts, rows = {k: np.count_nonzero(np.bincount(own)) for k, own in codes.items()}, len(sheet.lines)

    def faults(pair: tuple[int | None, int]) -> tuple[bool, bool, int]:
        agent, time = pair
        if agent is None:
            return False, bool(counts[time] == 1), 0
        keys = np.sort(codes[agent].astype(np.int64) * (rows + 1) + codes[time])
        return bool(counts[agent] == rows), bool(counts[time] == 1), int(np.sum(keys[1:] == keys[:-1]))

    best = min(itertools.product(ids or [None], times), key=faults)
    for role, own, choice in (("id", ids, best[0]), ("time", times, best[1])):
        if len(own) > 1 and choice is not None:
            why = "it has the more usual name" if choice == own[0] else "only it tells the rows of an agent apart"
            others = ", ".join(repr(sheet.names[k]) for k in own if k != choice)
            sheet.notes.append(f"Chose {sheet.names[choice]!r} as {role} over {others}: {why}")
    return best


def _likely_y(sheet: Sheet, roles: dict[str, int]) -> int | None:
    twin = re.sub("[xX]", "y", sheet.names[roles["x"]]).lower()
    spare = [k for k in range(len(sheet.names)) if k not in roles.values()]
    near = [k for k in spare if sheet.names[k].lower() == twin] or [k for k in spare if k == roles["x"] + 1]
    return next((k for k in near if np.isfinite(loosely(sheet.columns[k].iloc[:100])).mean() > 0.5), None)


def assign(sheet: Sheet, chosen: dict[str, Any]) -> Table:
    """What is `chosen` takes precedence over the format's own roles, and those over the usual names."""
    placed = any(chosen.get(role) for role in ("lon", "lat"))
    preset = {role: k for role, k in sheet.roles.items() if role not in chosen and not (placed and role in AXES)}
    found = candidates(sheet.names, dict.fromkeys(preset) | chosen)
    found |= {role: {-1: [k]} for role, k in preset.items() if k is not None}
    if "time" not in found and "date" in found and not chosen.get("time"):
        found["time"] = found.pop("date")
    axes = _axes(sheet, found, chosen | {role: True for role, k in preset.items() if k is not None})
    _require_all(sheet, found, chosen, axes)
    unwanted = ("x", "y", "z") if "lon" in axes else ("lon", "lat")
    options = {role: list(ranks.values()) for role, ranks in found.items() if role not in unwanted}
    for role, (columns, *_) in options.items():
        if len(columns) > 1:
            raise ValueError(
                f"{sheet.source} has {len(columns)} columns for {role}, numbers {[k + 1 for k in columns]}: choose "
                f"one, by columns={{{role!r}: NUMBER}} or --column {role}=NUMBER"
            )
    agent, time = _agents_and_times(sheet, *([own[0] for own in options.get(role, [])] for role in ("id", "time")))
    roles = {role: options[role][0][0] for role in USUAL if role in options} | {"time": time}
    roles |= {} if agent is None else {"id": agent}
    if "x" in roles and "y" not in roles and "y" not in chosen and (k := _likely_y(sheet, roles)) is not None:
        sheet.warnings.append(
            f"WARNING: the tracks have one dimension, but {sheet.names[k]!r} could be y: "
            f"say --column y={k + 1} (columns={{'y': {k + 1}}}), or --column y= if it is not"
        )
    used = ", ".join(f"{role} = {sheet.names[k].strip()!r}" for role, k in roles.items())
    unused = [name.strip() for k, name in enumerate(sheet.names) if k not in roles.values() and name.strip()]
    sheet.notes.append(f"Columns: {used}" + (f"; not used: {', '.join(unused)}" if unused else ""))
    return Table(sheet, roles)
