"""Excel's .xlsx."""

import warnings
from typing import Any

from ....problem._extras import need
from .._archives import members
from .._source import RefusalError, Source
from ._columns import candidates
from ._sheet import Sheet

_GROWTH = 6
_PREAMBLE = 200  # The most rows above a header.


def _names(row: tuple) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]


def _header(rows: list[tuple[int, tuple]], chosen: dict[str, Any]) -> tuple[int, int]:
    """The row that names most roles, and how many."""
    named = {role: name for role, name in chosen.items() if not str(name).isdecimal()}
    merits = [len(candidates(_names(row), named)) for _, row in rows[:_PREAMBLE]]
    return merits.index(max(merits)), max(merits)


def read_excel(source: Source, chosen: dict[str, Any]) -> Sheet:
    import pandas as pd

    openpyxl = need("openpyxl", f"reading {source}, which is an Excel spreadsheet,")
    need("defusedxml", f"reading {source} safely")  # With it, openpyxl refuses XML entities.
    source.require_size(sum(members(source).values()), _GROWTH)
    pages = {}
    with source.guarded("an Excel spreadsheet"), source.open() as file, warnings.catch_warnings(action="ignore"):
        for page in openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets:
            page.reset_dimensions()  # Else every row is padded to the size that the sheet claims.
            pages[page.title] = [
                (k, row) for k, row in enumerate(page.values, 1) if any(c not in (None, "") for c in row)
            ]
    headers = {title: _header(rows, chosen) for title, rows in pages.items() if rows}
    if not headers:
        raise RefusalError(f"{source} is empty")
    best = [title for title, (_, merit) in headers.items() if merit == max(merit for _, merit in headers.values())]
    if len(best) > 1 and headers[best[0]][1] >= 2:
        raise RefusalError(
            f"{source} has tracks on the sheets {best}: pass one, as pandas.read_excel(path, NAME) gives it"
        )
    rows, (top, merit) = pages[best[0]], headers[best[0]]
    bare = merit < 2 and not all(isinstance(cell, str | None) for cell in rows[0][1])
    names, rows = ([], rows) if bare else (_names(rows[top][1]), rows[top + 1 :])
    frame = pd.DataFrame([row for _, row in rows], dtype=object)
    names += [f"column {k + 1}" for k in range(len(names), frame.shape[1])]
    frame = frame.set_axis(names[: frame.shape[1]], axis=1).infer_objects()
    return Sheet.of(source, frame, [k for k, _ in rows], notes=[f"Excel: the sheet {best[0]!r}, of {len(pages)}"])
