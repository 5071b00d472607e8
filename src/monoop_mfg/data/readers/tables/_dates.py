"""A column of timestamps. One order of day, month and year must suit it all, and only one may."""

import re
from typing import Any

import numpy as np

from ._numbers import MISSING, is_numeric
from ._sheet import Table, as_text
from ._spellings import Spelling, spellings

_CLOCK = r"\d{1,3}:\d\d:\d\d(?:[.,]\d+)?"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?"
_ORDERS = {"day first": "dmY", "month first": "mdY", "year first": "Ymd"}
_FIRST_YEAR = 1970  # Of those written with two digits.
_INVALID = np.iinfo(np.int64).min
_UNREADABLE = "which is neither a number nor a timestamp like 2024-01-31 12:30:05"


def is_compact_date(column: Any) -> bool:
    """Like 20240131 or 20240131120000, which as numbers would jump at the end of each month."""
    return all(re.fullmatch(_COMPACT, str(cell).strip()) for cell in column)


def _seconds(spelling: Spelling, order: str) -> np.ndarray:
    """Since 1970, if its numbers `a`, `b` and `c` stand in this order."""
    own = {part: spelling.fields[name] for name, part in zip("abc", order, strict=True) if name in spelling.fields}
    own = {"d": 1} | own | spelling.fields
    short = "Y" not in spelling.words and len(spelling.words["abc"[order.index("Y")]]) <= 2
    year = _FIRST_YEAR + (own["Y"] - _FIRST_YEAR) % 100 if short else own["Y"]
    months = np.asarray(12 * (year - 1970) + own["m"] - 1, np.int64)
    firsts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    days = firsts[months - months.min()] + own["d"] - 1
    valid = (own["m"] >= 1) & (own["m"] <= 12) & (own["d"] >= 1) & (days < firsts[months - months.min() + 1])
    valid &= (year >= 1) & (own["seconds"] >= 0) & (own.get("weekday", (days + 3) % 7) == (days + 3) % 7)
    return np.where(valid, 86400 * days + own["seconds"] - own.get("offset", 0), _INVALID)


def _orders(first: Spelling, dayfirst: bool | None) -> list[str]:
    if "a" not in first.words:
        return ["year first"]
    named, dotted = "name" in first.words, first.words.get("mark") == "."
    usual = ["day first"] if named or dayfirst or (dotted and dayfirst is None) else ["day first", "month first"]
    usual = usual[-1:] if dayfirst is False else usual
    return usual + ["year first"] * (len(first.words["c"]) == len(first.words["a"]) == 2 and not dayfirst)


def _choose(table: Table, role: str, readings: dict[str, np.ndarray], first: Spelling, dayfirst: bool | None) -> str:
    valid = {name: seconds for name, seconds in readings.items() if (seconds != _INVALID).all()}
    if "year first" in valid and len(readings) > 1:  # It is rare, so it needs some sign in its favour.
        span, others = np.ptp(valid["year first"]), [np.ptp(valid[name]) for name in valid if name != "year first"]
        dashed = first.words.get("mark") == "-" and dayfirst is None
        favoured = (
            span < min(others) + dashed if others else dashed or dayfirst is False or first.fields["a"].min() > 31
        )
        valid = valid if favoured else {name: valid[name] for name in valid if name != "year first"}
    if not valid:
        usual = [
            seconds == _INVALID for name, seconds in readings.items() if name != "year first" or len(readings) == 1
        ]
        weekday = ", or names another weekday" * ("weekday" in first.words)
        table.complain(role, min(usual, key=np.sum), _UNREADABLE + weekday)
    differing = np.ptp(np.stack(list(valid.values())), axis=0) > 0 if len(valid) > 1 else np.zeros(1, bool)
    if differing.any():
        dates = (f"{np.datetime64(int(s[np.argmax(differing)]), 's').astype('M8[D]')} ({n})" for n, s in valid.items())
        advice = "say which by dayfirst=True or False (--dayfirst or --no-dayfirst)"
        advice += ", or write the years with four digits" * ("year first" in valid)
        parts = "the day or the month" + " or the year" * ("year first" in valid)
        table.complain(
            role, differing, f"which is ambiguous: {parts} could come first. It could be {' or '.join(dates)}: {advice}"
        )
    return next(iter(valid))


def _parsed(table: Table, role: str, cells: np.ndarray, dayfirst: bool | None) -> tuple[np.ndarray, np.ndarray, bool]:
    """The whole seconds since 1970, their fractions, and whether the cells name their zone."""
    found = []

    def refuse(spelling: Spelling, problem: str) -> None:
        table.complain(role, np.isin(np.arange(len(cells)), spelling.rows), problem)

    for spelling in spellings(cells):
        found.append(spelling)
        if spelling.kind is None:
            refuse(
                spelling,
                "but every row needs a time"
                if str(cells[spelling.rows[0]]).strip().lower() in MISSING
                else _UNREADABLE,
            )
        if spelling.kind != found[0].kind:
            refuse(spelling, f"but the first row has {cells[0]!r}: all dates must have one format")
        if "zone" in spelling.words and "offset" not in spelling.fields:
            refuse(
                spelling,
                f"whose time zone {spelling.words['zone'].upper()} is unknown or ambiguous: write it like +01:00",
            )
    if any(zoned := ["offset" in spelling.fields for spelling in found]) and not all(zoned):
        refuse(found[zoned.index(False)], "which has no time zone, though other rows have one")
    readings, fractions = (
        {name: np.empty(len(cells), np.int64) for name in _orders(found[0], dayfirst)},
        np.zeros(len(cells)),
    )
    for spelling in found:
        fractions[spelling.rows] = spelling.fields["fraction"]
        for name, seconds in readings.items():
            seconds[spelling.rows] = _seconds(spelling, _ORDERS[name])
    order = _choose(table, role, readings, found[0], dayfirst)
    table.sheet.notes += [f"Dates: {order}"] * ("a" in found[0].words)
    return readings[order], fractions, all(zoned)


def _strings(column: Any) -> np.ndarray:
    import pandas as pd

    whole = not is_numeric(column) and pd.api.types.infer_dtype(column, skipna=False) == "string" and not column.hasnans
    return (column if whole else as_text(column)).to_numpy(object)


def _instants(table: Table, role: str, cells: np.ndarray, dayfirst: bool | None, zone: Any = None) -> Any:
    """A Series in UTC. Cells that name no zone are in `zone`."""
    import pandas as pd

    seconds, fractions, zoned = _parsed(table, role, cells, dayfirst)
    found = pd.Series(
        (10**6 * seconds + np.round(1e6 * fractions).astype(np.int64)).astype("M8[us]"), table[role].index
    )
    if zoned or zone is None:
        table.sheet.notes += ["Timestamps have no time zone, and are taken as UTC"] * (not zoned)
        return found.dt.tz_localize("UTC")
    found = found.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    table.complain(role, found.isna(), f"which the clocks of {zone} skipped or showed twice on that day")
    return found.dt.tz_convert("UTC")


def _with_dates(table: Table, dayfirst: bool | None) -> Any:
    """The column of dates plus that of the times of day."""
    import pandas as pd

    dates, times = table["date"], table["time"]
    table.complain("date", dates.isna(), "but every row needs a date")
    if times.dtype.kind == "m":
        days = (
            pd.to_datetime(dates, utc=True)
            if dates.dtype.kind == "M"
            else _instants(table, "date", _strings(dates), dayfirst)
        )
        return days + times
    zone = dates.dt.tz if dates.dtype.kind == "M" else None
    days = dates.dt.strftime("%Y-%m-%d") if dates.dtype.kind == "M" else as_text(dates).str.removesuffix(" 00:00:00")
    table.sheet.columns[table.roles["time"]] = joined = days.astype(object) + " " + as_text(times)
    return _instants(table, "time", joined.to_numpy(object), dayfirst, zone)


def _clock_seconds(table: Table) -> np.ndarray:
    import pandas as pd

    column = as_text(table["time"])
    table.complain("time", ~np.asarray(column.str.fullmatch(_CLOCK), bool), "which is not a time like 12:30:05")
    seconds = np.asarray(pd.to_timedelta(column.str.replace(",", ".")).dt.total_seconds(), float)
    late = (seconds > 23 * 3600) & (np.diff(np.sort(seconds)).max(initial=0) > 12 * 3600)
    table.complain("time", late, "and the rows seem to pass midnight: add a column of dates")
    return seconds


def timestamps(table: Table, dayfirst: bool | None) -> tuple[np.ndarray, Any]:
    """The seconds since the first row in time, and that row's timestamp in UTC if the rows have dates."""
    import pandas as pd

    column = table["time"]
    table.complain("time", column.isna(), "but every row needs a time")
    sample = as_text(column.iloc[:100])
    if "date" in table and (column.dtype.kind == "m" or sample.str.match(r"\d{1,2}:").all()):
        found = _with_dates(table, dayfirst)
    elif column.dtype.kind == "m":
        return np.asarray(column.dt.total_seconds(), float), None
    elif column.dtype.kind == "M":
        found = pd.to_datetime(column, utc=True)
    elif sample.str.fullmatch(_CLOCK).mean() >= 0.5:
        return _clock_seconds(table), None
    else:
        found = _instants(table, "time", _strings(column), dayfirst)
    return np.asarray((found - found.min()).dt.total_seconds(), float), found.min()
