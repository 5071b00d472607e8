"""Finding the table in a text file or a DataFrame."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ._columns import LENGTHS, assign, candidates, split_unit
from ._files import read_text

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "white space"}
_PREAMBLE = 200  # The most lines above a header.
_PETRACK = ["id", "frame", "x", "y", "z"]


@dataclasses.dataclass
class Table:
    """The columns that have a role. Text is stripped, and a DataFrame's numbers and times stay as they are."""

    source: str
    names: dict[str, str]
    cells: dict[str, Any]  # A pandas Series for each role.
    units: dict[str, str]
    lines: np.ndarray
    notes: list[str]
    preamble: str = ""
    place: str = "line"

    def complain(self, role: str, bad: Any, problem: str) -> None:
        """Refuse the first cell of a column that is `bad`."""
        if np.any(bad):
            row, others = int(np.argmax(bad)), int(np.sum(bad)) - 1
            cell = f"column {self.names[role]!r} holds {str(self.cells[role].iloc[row])[:60]!r}"
            more = f" ({others} more rows are alike)" if others else ""
            raise ValueError(f"{self.source}, {self.place} {self.lines[row]}: {cell}, {problem}{more}")

    def keep(self, rows: np.ndarray) -> None:
        self.cells = {role: column[rows] for role, column in self.cells.items()}
        self.lines = self.lines[rows]


def _rows(lines: Any, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and fields."""
    if separator == " ":
        return ((number, line.split()) for number, line in enumerate(lines, 1))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _header(top: list[str], chosen: dict[str, Any]) -> tuple[int, str, list[str]]:
    """How many lines precede the data, the separator, and the columns' names."""
    named = {role: name for role, name in chosen.items() if not str(name).isdecimal()}
    trials = [(k + 1, s, next(_rows([line.lstrip("#% ")], s))[1]) for k, line in enumerate(top) for s in _SEPARATORS]

    def merit(trial: tuple[int, str, list[str]]) -> tuple[int, bool, bool]:
        roles = len(candidates(trial[2], named))  # A title can mention every role, but has words to spare.
        wordy = trial[1] == " " and (len(trial[2]) > 3 * roles or not _heads_numbers(top, trial[0], len(trial[2])))
        return 0 if wordy else roles, trial[1] != " ", roles > 0 and len(trial[2]) > 1

    if merit(best := max(trials, key=merit))[0] >= 2:
        return best
    skip = next((k for k, line in enumerate(top) if line.strip() and not line.startswith("#")), 0)
    separator = next((s for s in _SEPARATORS if s in top[skip].strip()), ",")
    first = next(_rows([top[skip]], separator))[1]
    if not any(re.fullmatch(r"[-+]?[\d.,]+", field.strip()) for field in first):
        return skip + 1, separator, first
    known = _PETRACK if "petrack" in "".join(top[:skip]).lower() else []
    return skip, separator, (known + [f"column {k + 1}" for k in range(len(known), len(first))])[: len(first)]


def _heads_numbers(top: list[str], skip: int, width: int) -> bool:
    """Whether the first line after `skip` that is no comment could be a row of `width` fields."""
    below = next((line for line in top[skip:] if line.strip() and not line.startswith("#")), None)
    return below is None or (abs(len(below.split()) - width) <= 2 and bool(re.search(r"(^|\s)-?[\d.,]+(\s|$)", below)))


def _column_notes(names: list[str], roles: dict[str, int]) -> list[str]:
    unused = [name.strip() for k, name in enumerate(names) if k not in roles.values() and name.strip()]
    used = ", ".join(f"{role} = {names[k].strip()!r}" for role, k in roles.items())
    return [f"Columns: {used}" + (f"; not used: {', '.join(unused)}" if unused else "")]


def _table(source: str, names: list[str], roles: dict[str, int], cells: list, lines: Any, notes: list[str]) -> Table:
    named = {role: names[k].strip() for role, k in roles.items()}
    units = {role: split_unit(name)[1] for role, name in named.items()}
    notes = [*notes, *_column_notes(names, roles)]
    return Table(source, named, dict(zip(roles, cells, strict=True)), units, np.asarray(lines), notes)


def from_file(path: Path, chosen: dict[str, Any], encoding: str | None) -> Table:
    import pandas as pd

    text, encoding = read_text(path, encoding)
    if not text.strip():
        raise ValueError(f"{path} is empty")
    top = [line[:10_000].rstrip("\n") for line in itertools.islice(io.StringIO(text[:2_000_000], None), _PREAMBLE)]
    skip, separator, names = _header(top, chosen)
    roles, header = assign(names, chosen, str(path)), [name.strip() for name in names]
    columns, lines, skipped = {k: [] for k in roles.values()}, [], {"empty": [], "comment": [], "repeated header": []}
    marked = all(line.startswith("#") for line in top[skip:] if line.strip())  # Then the ids begin with it.
    least, number = max(k for k, name in enumerate(header) if name or k in columns) + 1, 0
    try:
        for number, row in _rows(itertools.islice(io.StringIO(text, None), skip, None), separator):
            row = [field.strip() for field in row]
            if not any(row):
                skipped["empty"].append(skip + number)
            elif row[0].startswith("```") or (row[0].startswith("#") and not marked):
                skipped["comment"].append(skip + number)
            elif row == header:
                skipped["repeated header"].append(skip + number)
            elif len(row) < least or any(row[least:]):
                raise ValueError(
                    f"{path}, line {skip + number}: {len(row)} fields, but the header has {least} names. "
                    f"It reads {separator.join(row)[:80]!r}"
                )
            else:
                lines.append(skip + number)
                for k, column in columns.items():
                    column.append(row[k])
    except csv.Error as error:
        raise ValueError(f"{path}, after line {skip + number}: a quotation mark is not closed ({error})") from error
    if not lines:
        raise ValueError(f"{path} has no rows below its header")
    notes = [f"Text: {encoding}, separated by {_SEPARATORS[separator]}, data from line {lines[0]}"]
    notes += [
        f"Skipped: {len(found)} {kind} line(s), first line {found[0]}" for kind, found in skipped.items() if found
    ]
    table = _table(str(path), names, roles, [pd.Series(columns[k], dtype=object) for k in roles.values()], lines, notes)
    table.preamble = "\n".join(top[:skip])
    _check_rows(table, top[: max(skip - 1, 0)], separator, roles)
    return table


def _check_rows(table: Table, above: list[str], separator: str, roles: dict[str, int]) -> None:
    """Take a row of units for what it is, and refuse what would lose or invent a sighting."""
    place = "x" if "x" in roles else "lon"
    for number, row in _rows([line for line in above if not line.startswith("#")], separator):
        if len(row) > max(roles.values()) and all(re.match(r" *-?\d", row[roles[r]]) for r in ("time", place)):
            raise ValueError(
                f"{table.source} has data above its header: {separator.join(row)[:80]!r}, near line {number}"
            )
    first = {role: column.iloc[0].strip("()[] ").lower() for role, column in table.cells.items()}
    if first[place] in (*LENGTHS, "-") and not re.search(r"\d", first["time"]) and len(table.lines) > 1:
        table.units |= {role: unit for role, unit in first.items() if unit.strip("-")}
        table.notes.append(f"Line {table.lines[0]} gives the units")
        table.keep(np.arange(len(table.lines)) > 0)
    if "id" in roles:
        ids = table.cells["id"]
        table.complain("id", ids.str.contains("\n", regex=False), "where a quotation mark is not closed")
        last = np.arange(len(ids)) == len(ids) - 1
        total = ids.iloc[-1].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average")
        table.complain("id", last & total, "so this is a row of totals: delete it")


def from_frame(frame: Any, chosen: dict[str, Any]) -> Table:
    source = "the DataFrame"
    frame = frame.reset_index(drop=all(name is None or name in frame.columns for name in frame.index.names))
    if frame.empty:
        raise ValueError(f"{source} has no rows")
    names = [str(name) for name in frame.columns]
    roles = assign(names, chosen, source)

    def cleaned(role: str, column: Any) -> Any:
        if column.dtype.kind in "iufMm" and role not in ("id", "date", "group"):
            return column
        return column.astype(object).where(column.notna(), "").map(lambda cell: str(cell).strip()).astype(object)

    cells = [cleaned(role, frame.iloc[:, k]) for role, k in roles.items()]
    return dataclasses.replace(_table(source, names, roles, cells, np.arange(len(frame)), []), place="row")
