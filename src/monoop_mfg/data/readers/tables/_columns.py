"""Which columns could hold what, going by their names."""

import re
from collections.abc import Sequence
from typing import Any

# The usual names, best first, without case or punctuation. Those of x and y come in the same order.
USUAL = {
    "id": "trackid track trajectoryid trajid individuallocalidentifier individual agentid agent personid person persid "
    "pedestrianid pedid animalid animal vehicleid objectid particle id tagid name mmsi",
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
_RANKS = {name: (role, rank) for role, names in USUAL.items() for rank, name in enumerate(names.split())}
AXES = ("x", "y", "z", "lon", "lat")
LENGTHS = ("m", "cm", "mm", "um", "µm", "μm", "km", "px", "ft", "deg", "°", "metres", "meters", "pixels", "degrees")
_SUFFIXES = "|".join([*LENGTHS, "s", "sec", "ms", "min", "h"])
_UNIT = re.compile(rf"(.+?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(\w{{1,3}})|[_ ]({_SUFFIXES}))", re.IGNORECASE)
_LONGEST_NAME = 200  # A longer line of a title would make the pattern slow.


def split_unit(name: str) -> tuple[str, str]:
    """
    >>> split_unit("Pos X [cm]"), split_unit("x/m"), split_unit("Track_ID")
    (('posx', 'cm'), ('x', 'm'), ('trackid', ''))
    """
    match = _UNIT.fullmatch(name.strip()[:_LONGEST_NAME])
    stem, unit = (match[1], "".join(filter(None, match.groups()[1:]))) if match else (name, "")
    return re.sub(r"[\W_]", "", stem).casefold(), unit.strip().lower()


def check_choice(columns: Any) -> dict[str, Any]:
    if columns is not None and (not isinstance(columns, dict) or not set(columns) <= set(USUAL)):
        raise ValueError(f"columns must map some of {list(USUAL)} to a column's name or number, not be {columns!r}")
    return dict(columns or {})


def _named(names: Sequence[str], name: Any) -> list[int]:
    exact = [k for k, each in enumerate(names) if each.strip() == name]
    found = exact or [k for k, each in enumerate(names) if each.strip().casefold() == str(name).strip().casefold()]
    return found or ([int(name) - 1] if str(name).isdecimal() and 1 <= int(name) <= len(names) else [])


def candidates(names: Sequence[str], chosen: dict[str, Any]) -> dict[str, dict[int, list[int]]]:
    """For each role, the columns that have one of its names, by the rank of that name. A chosen one has rank -1."""
    stems = [split_unit(name)[0] for name in names]
    found = {role: {-1: _named(names, name)} for role, name in chosen.items() if name is not None}
    taken = {k for ranks in found.values() for k in ranks[-1]}
    free = [(k, stem) for k, stem in enumerate(stems) if k not in taken]
    for (role, rank), k in sorted((_RANKS[stem], k) for k, stem in free if stem in _RANKS):
        if role not in chosen:
            found.setdefault(role, {}).setdefault(rank, []).append(k)
    if "time" not in chosen and not {"time", "date"} & set(found):
        found["time"] = {0: [k for k, stem in free if re.search("timestamp|datetime", stem)]}
    found = {role: {rank: columns for rank, columns in ranks.items() if columns} for role, ranks in found.items()}
    return {role: ranks for role, ranks in found.items() if ranks}
