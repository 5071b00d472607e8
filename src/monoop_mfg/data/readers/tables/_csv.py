"""Tables in text: CSV and its kin."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._source import Source
from ._columns import candidates
from ._quick_csv import at_once
from ._sheet import Sheet

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "white space"}
_PREAMBLE = 200  # The most lines above a header.
_PETRACK = ["id", "frame", "x", "y", "z"]
_QUICK_FROM = 2**18  # Bytes. Below that, reading line by line takes no time, and rounds no last digit.
_BYTES_A_FIELD = 100  # When read line by line.
_RATE = r"(\d+(?:[.,]\d+)?)"
# Each stands apart from other words, so that none is taken from a file's name.
_RATES = [
    rf"(?i)(?<![\w.-]){word}"
    for word in (rf"frame[ _]?rate\W{{0,3}}{_RATE}", rf"fps[\s:=,;]+{_RATE}", rf"{_RATE} fps\b")
]


def _rows(lines: Any, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and fields."""
    if separator == " ":
        return ((number, line.split()) for number, line in enumerate(lines, 1))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _header(top: list[str], chosen: dict[str, Any]) -> tuple[int, str, list[str]]:
    """How many lines precede the data, the separator, and the columns' names."""
    named = {role: name for role, name in chosen.items() if not str(name).isdecimal()}
    trials = [
        (k + 1, s, next(_rows([line.lstrip("#% ")], s))[1])
        for k, line in enumerate(top)
        for s in _SEPARATORS
        if k == 0 or s in line or s == " "
    ]

    def merit(trial: tuple[int, str, list[str]]) -> tuple[int, bool, bool]:
        roles = len(candidates(trial[2], named))  # A title can mention every role, but has words to spare.
        wordy = trial[1] == " " and (len(trial[2]) > 3 * roles or not _heads_numbers(top, trial[0], len(trial[2])))
        return 0 if wordy else roles, trial[1] != " ", roles > 0 and len(trial[2]) > 1

    if merit(best := max(trials, key=merit))[0] >= 2:
        return best
    skip = next((k for k, line in enumerate(top) if line.strip() and not line.startswith("#")), 0)
    separator = next((s for s in _SEPARATORS if s in top[skip].strip()), ",")
    first = next(_rows([top[skip]], separator))[1]
    if not any(re.match(r"[-+]?[\d.,]+([eE][-+]?\d+)?$|\d+[-/.:]\d+[-/.:]\d", field.strip()) for field in first):
        return skip + 1, separator, first
    known = _PETRACK if "petrack" in "".join(top[:skip]).lower() else []
    return skip, separator, (known + [f"column {k + 1}" for k in range(len(known), len(first))])[: len(first)]


def _heads_numbers(top: list[str], skip: int, width: int) -> bool:
    """Whether the first line after `skip` that is no comment could be a row of `width` fields."""
    below = next((line for line in top[skip:] if line.strip() and not line.startswith("#")), None)
    return below is None or (
        abs(len(below.split()) - width) <= 2 and bool(re.search(r"(^|\s)[-+]?[\d.,]+([eE][-+]?\d+)?(\s|$)", below))
    )


def _frame_rate(preamble: str) -> float | None:
    stated = next(filter(None, (re.search(pattern, preamble) for pattern in _RATES)), None)
    return float(stated[1].replace(",", ".")) or None if stated else None


def _line_by_line(source: Source, body: str, skip: int, separator: str, names: list[str]) -> Sheet:
    import pandas as pd

    header, rows, lines, skipped = (
        [name.strip() for name in names],
        [],
        [],
        {"empty": [], "comment": [], "repeated header": []},
    )
    marked = all(
        line.startswith("#") for line in body[:20_000].splitlines() if line.strip()
    )  # Then the ids begin with it.
    least, number = max((k + 1 for k, name in enumerate(header) if name), default=len(header)), 0
    try:
        for number, row in _rows(io.StringIO(body, None), separator):
            row = tuple(map(str.strip, row))
            if not any(row):
                skipped["empty"].append(skip + number)
            elif row[0].startswith("```") or (row[0].startswith("#") and not marked):
                skipped["comment"].append(skip + number)
            elif row[0] == header[0] and list(row) == header:
                skipped["repeated header"].append(skip + number)
            elif len(row) < least or any(row[least:]):
                raise ValueError(
                    f"{source}, line {skip + number}: {len(row)} fields, but the header has {least} names. "
                    f"It reads {separator.join(row)[:80]!r}"
                )
            else:
                lines.append(skip + number)
                rows.append(row)
    except csv.Error as error:
        raise ValueError(f"{source}, after line {skip + number}: a quotation mark is not closed ({error})") from error
    if not lines:
        raise ValueError(f"{source} has no rows below its header")
    notes = [f"Skipped: {len(found)} {kind} line(s), first line {found[0]}" for kind, found in skipped.items() if found]
    columns = [pd.Series([row[k] for row in rows], dtype=object) for k in range(least)]
    return Sheet(str(source), names[:least], columns, np.array(lines), "line", notes)


def _refuse_data_above(
    source: Source, above: list[str], separator: str, names: list[str], chosen: dict[str, Any]
) -> None:
    found = {role: next(iter(ranks.values()))[0] for role, ranks in candidates(names, chosen).items()}
    columns = [found.get("time"), found.get("x", found.get("lon"))]
    for number, row in _rows([line for line in above if not line.startswith("#")], separator):
        if (
            None not in columns
            and len(row) > max(found.values())
            and all(re.match(r" *-?\d", row[k or 0]) for k in columns)
        ):
            raise ValueError(f"{source} has data above its header: {separator.join(row)[:80]!r}, near line {number}")


def read_csv(source: Source, chosen: dict[str, Any], encoding: str | None, decimal: str | None) -> Sheet:
    raw, encoding = source.utf8(encoding)
    if raw.isspace() or not raw:
        raise ValueError(f"{source} is empty")
    whole = list(itertools.islice(io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline=""), _PREAMBLE))
    top = [line[:10_000].rstrip("\r\n") for line in whole]
    skip, separator, names = _header(top, chosen)
    _refuse_data_above(source, top[: max(skip - 1, 0)], separator, names, chosen)
    skip += next((k for k, line in enumerate(top[skip:]) if line), 0) * (len(raw) >= _QUICK_FROM)
    start = sum(len(line.encode()) for line in whole[:skip])
    path = source.path if source.data is None and encoding == "utf-8" else None
    found = at_once(raw, start, path, separator, names, chosen, decimal) if len(raw) >= _QUICK_FROM else None
    if found is None:
        fields = sum(raw.count(mark.encode()) for mark in {separator.replace(" ", "\t"), separator, "\n", "\r"})
        source.require_size(source.size, 6 + _BYTES_A_FIELD * fields / source.size)
        sheet = _line_by_line(source, raw[start:].decode(), skip, separator, names)
    else:
        sheet = Sheet.of(source, found[0], skip + 1 + np.arange(len(found[0])), "line", notes=found[1])
    sheet.notes.insert(0, f"Text: {encoding}, separated by {_SEPARATORS[separator]}, data from line {sheet.lines[0]}")
    sheet.frame_rate = _frame_rate("\n".join(top[:skip]))
    return sheet
