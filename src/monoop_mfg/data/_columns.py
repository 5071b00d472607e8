"""Which column of a table holds what."""

import re
from collections.abc import Sequence
from typing import Any

# The usual names, best first, without case or punctuation.
USUAL = {
    "id": "trackid track trajectoryid trajid individuallocalidentifier individual agentid agent personid person persid "
    "pedestrianid pedid animalid animal vehicleid objectid particle id tagid name",
    "time": "timestamp timestamputc datetime datetimeutc time timeutc t seconds positiont frame frameid framenumber "
    "frameno framenr frames fr",
    "date": "date",
    "group": "",  # Which population an agent belongs to. It is read only if asked for.
    "x": "x posx xpos positionx xposition xcoord easting utmeasting",
    "y": "y posy ypos positiony yposition ycoord northing utmnorthing",
    "z": "",  # Usually a person's height, so it is read only if asked for.
    "lon": "lon long lng longitude locationlong",
    "lat": "lat latitude locationlat",
}
LENGTHS = ("m", "cm", "mm", "um", "µm", "μm", "km", "px", "ft", "deg", "°", "metres", "meters", "pixels", "degrees")
_SUFFIXES = "|".join([*LENGTHS, "s", "sec", "ms", "min", "h"])
_UNIT = re.compile(rf"(.+?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(\w{{1,3}})|[_ ]({_SUFFIXES}))", re.IGNORECASE)


def split_unit(name: str) -> tuple[str, str]:
    """
    >>> split_unit("Pos X [cm]"), split_unit("x/m"), split_unit("Track_ID")
    (('posx', 'cm'), ('x', 'm'), ('trackid', ''))
    """
    match = _UNIT.fullmatch(name.strip())
    stem, unit = (match[1], "".join(filter(None, match.groups()[1:]))) if match else (name, "")
    return re.sub(r"[\W_]", "", stem).casefold(), unit.strip().lower()


def check_choice(columns: Any) -> dict[str, Any]:
    if columns is not None and (not isinstance(columns, dict) or not set(columns) <= set(USUAL)):
        raise ValueError(f"columns must map some of {list(USUAL)} to a column's name or number, not be {columns!r}")
    return dict(columns or {})


def candidates(names: Sequence[str], chosen: dict[str, Any]) -> dict[str, list[int]]:
    """For each role, the columns that have its best name."""
    stems, plain, found = [split_unit(name)[0] for name in names], [name.strip().casefold() for name in names], {}
    for role, name in chosen.items():
        exact = [k for k, each in enumerate(names) if each.strip() == name]
        found[role] = exact or [k for k, each in enumerate(plain) if each == str(name).strip().casefold()]
        if not found[role] and str(name).isdecimal() and 1 <= int(name) <= len(names):
            found[role] = [int(name) - 1]
    taken = {k for indices in found.values() for k in indices}
    for role in (role for role in USUAL if role not in chosen):
        matches = ([k for k, stem in enumerate(stems) if stem == u and k not in taken] for u in USUAL[role].split())
        found[role] = next(filter(None, matches), [])
    return {role: indices for role, indices in found.items() if indices and chosen.get(role, "") is not None}


def assign(names: Sequence[str], chosen: dict[str, Any], source: str) -> dict[str, int]:
    """The column of each role that will be read."""
    found, shown = candidates(names, chosen), [name for name in names if name.strip()]
    for role, name in chosen.items():
        if name is not None and role not in found:
            raise ValueError(f"{source} has no column {name!r} for {role}: its columns are {shown}")
    degrees = any(chosen.get(role) for role in ("lon", "lat")) or ("x" not in found and {"lon", "lat"} & set(found))
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")
    for role in ("time", "lon", "lat") if degrees else ("time", "x"):
        if role not in found:
            raise ValueError(
                f"{source} has no {role} column: its columns are {shown}. Name it, by columns={{{role!r}: NAME}} "
                f"or --column {role}=NAME. If there is no header, NAME is the column's number."
            )
    found = {role: k for role, k in found.items() if role not in (("x", "y", "z") if degrees else ("lon", "lat"))}
    for role, indices in found.items():
        if len(indices) > 1:
            raise ValueError(
                f"{source} has {len(indices)} columns for {role}, numbers {[k + 1 for k in indices]}: choose one, "
                f"by columns={{{role!r}: NUMBER}} or --column {role}=NUMBER"
            )
    return {role: found[role][0] for role in USUAL if role in found}
