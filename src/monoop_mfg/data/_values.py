"""Numbers and timestamps in their many spellings. What could mean two things is refused."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np

from ._table import Table

_MISSING = ("", "nan", "na", "n/a", "null", "none")
_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
_STYLES = {".": _NUMBER.format(mark=".", group=","), ",": _NUMBER.format(mark=",", group=".")}
_CLOCK = r"\d{1,3}:\d\d:\d\d(?:[.,]\d+)?"
_DAY_AND_MONTH = r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\b"
_ZONE = r"\d:\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"


def _matches(column: Any, pattern: str) -> np.ndarray:
    return np.asarray(column.str.fullmatch(pattern), bool)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def is_missing(column: Any) -> np.ndarray:
    return np.asarray(column.str.lower().isin(_MISSING) if column.dtype == object else column.isna())


def looks_numeric(column: Any) -> bool:
    """Whether most of a column's first cells are numbers."""
    if column.dtype != object:
        return column.dtype.kind in "iuf"
    sample = column.iloc[:100].map(_tidy)
    return bool(np.mean(_matches(sample, "|".join(_STYLES.values()))) >= 0.5)


def numbers(table: Table, roles: list[str], decimal: str | None) -> dict[str, np.ndarray]:
    """The columns as finite numbers. One decimal mark must suit them all."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    texts = {role: table.cells[role].map(_tidy) for role in roles if table.cells[role].dtype == object}
    commas = {role: np.asarray(column.str.contains(",", regex=False), bool) for role, column in texts.items()}
    marks = [decimal] if decimal else [".", ","] if any(found.any() for found in commas.values()) else ["."]
    misfits = {mark: {role: ~_matches(column, _STYLES[mark]) for role, column in texts.items()} for mark in marks}
    counts = {mark: sum(bad.sum() for bad in misfits[mark].values()) for mark in marks}
    mark = min(marks, key=counts.__getitem__)
    for role in texts:
        table.complain(role, misfits[mark][role], f"which is not a number with the decimal mark {mark!r}")
    for role in texts if len(marks) == 2 and not any(counts.values()) else ():
        advice = "say which by decimal=',' or decimal='.' (--decimal)"
        table.complain(role, commas[role], f"whose comma could mark decimals or thousands: {advice}")
    if mark == ",":
        table.notes.append("Numbers have a decimal comma")
    plain = str.maketrans(mark, ".", " '" + ".,".replace(mark, ""))
    found = {r: np.asarray(texts[r].str.translate(plain) if r in texts else table.cells[r], float) for r in roles}
    for role, values in found.items():
        table.complain(role, ~np.isfinite(values), "which is not a finite number")
    return found


def _instants(texts: Any) -> Any:
    """Timestamps whose day and month cannot be confused. Others become NaT."""
    import pandas as pd

    texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True).str.replace(r" (UTC|GMT)$", "Z", regex=True)
    parsed = pd.to_datetime(texts.where(texts.str.match(r"\d{4}")), format="ISO8601", utc=True, errors="coerce")
    spelt = parsed.isna() & texts.str.contains(r"\d{4}") & texts.str.contains(r"(?i)\b(?:[a-z]{3,9}|[ap]m)\b|^\d{4}.*:")
    if not spelt.any():
        return parsed
    with warnings.catch_warnings(action="ignore"):
        others = pd.to_datetime(texts.where(spelt), format="mixed", utc=True, errors="coerce")
    valid = ~texts.str.match(r"\d{4}\W(?:1[3-9]|[2-9]\d)")  # The lenient parser would take that month for a day.
    return parsed.dt.as_unit("us").fillna(others.where(valid).dt.as_unit("us"))


def _reordered(texts: Any, dayfirst: bool) -> Any:
    def iso(match: re.Match) -> str:
        day, month = (int(match[k]) for k in ((1, 3) if dayfirst else (3, 1)))
        century = "" if len(match[4]) == 4 else "20" if int(match[4]) < 70 else "19"
        return f"{century}{match[4]}-{month:02}-{day:02}"

    return _instants(texts.str.replace(_DAY_AND_MONTH, iso, regex=True))


def is_compact_date(column: Any) -> bool:
    """Like 20240131 or 20240131120000, which as numbers would jump at the end of each month."""
    pattern = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?"
    return all(re.fullmatch(pattern, str(cell)) for cell in column)


def timestamps(table: Table, dayfirst: bool | None) -> tuple[np.ndarray, Any]:
    """The seconds since the first row in time, and that row's timestamp in UTC if the rows have dates."""
    import pandas as pd

    column = table.cells["time"]
    table.complain("time", is_missing(column), "but every row needs a time")
    if column.dtype.kind == "m":
        return np.asarray(column.dt.total_seconds(), float), None
    if column.dtype.kind == "M":
        parsed = pd.to_datetime(column, utc=True)
    else:
        column = column.map(lambda cell: _tidy(str(cell)))
        if "date" in table.cells and column.str.match(r"\d{1,2}:").all():
            column = table.cells["time"] = table.cells["date"].str.removesuffix(" 00:00:00") + " " + column
        elif (clocks := _matches(column, _CLOCK)).mean() >= 0.5:
            table.complain("time", ~clocks, "which is not a time like 12:30:05")
            seconds = np.asarray(pd.to_timedelta(column.str.replace(",", ".")).dt.total_seconds(), float)
            late = (seconds > 23 * 3600) & (np.diff(np.sort(seconds)).max(initial=0) > 12 * 3600)
            table.complain("time", late, "and the rows seem to pass midnight: add a column of dates")
            return seconds, None
        parsed = _dated(table, column, dayfirst)
    return np.asarray((parsed - parsed.min()).dt.total_seconds(), float), parsed.min()


def _dated(table: Table, column: Any, dayfirst: bool | None) -> Any:
    if is_compact_date(column):
        column = column.str.replace(r"^(\d{8})(\d+)", r"\1T\2", regex=True)
    mark = re.match(_DAY_AND_MONTH, next((cell for cell in column if re.match(_DAY_AND_MONTH, cell)), ""))
    orders = [dayfirst] if dayfirst is not None else [True] if mark is None or mark[2] == "." else [True, False]
    readings = sorted((_reordered(column, order) for order in orders), key=lambda parsed: parsed.isna().sum())
    table.complain("time", readings[0].isna(), "which is neither a number nor a timestamp like 2024-01-31 12:30:05")
    if not readings[-1].isna().any():
        advice = "say which by dayfirst=True or False (--dayfirst or --no-dayfirst)"
        table.complain("time", readings[0] != readings[-1], f"in which the day or the month could come first: {advice}")
    zoned = np.asarray(column.str.contains(_ZONE), bool)
    table.complain("time", ~zoned & zoned.any(), "which has no time zone, though other rows have one")
    if not zoned.any():
        table.notes.append("Timestamps have no time zone, and are taken as UTC")
    return readings[0]
