"""Numbers in their many spellings. What could mean two things is refused."""

import unicodedata
from typing import Any

import numpy as np

from ._sheet import Table, as_text

MISSING = ("", "nan", "na", "n/a", "null", "none")
_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
_STYLES = {".": _NUMBER.format(mark=".", group=","), ",": _NUMBER.format(mark=",", group=".")}
ANY_NUMBER = "|".join(_STYLES.values())


def _matches(column: Any, pattern: str) -> np.ndarray:
    return np.asarray(column.str.fullmatch(pattern), bool)


def tidy(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def _text(column: Any) -> Any:
    return as_text(column).map(tidy).astype(object)


def is_numeric(column: Any) -> bool:
    return column.dtype.kind in "iuf"


def is_missing(column: Any) -> np.ndarray:
    return np.asarray(column.isna() if column.dtype.kind in "iufMm" else as_text(column).str.lower().isin(MISSING))


def looks_numeric(column: Any) -> bool:
    """Whether most of a column's first cells are numbers."""
    return is_numeric(column) or bool(np.mean(_matches(_text(column.iloc[:100]), ANY_NUMBER)) >= 0.5)


def loosely(column: Any) -> np.ndarray:
    """The numbers that a column seems to hold, and NaN elsewhere: enough to judge it by."""
    import pandas as pd

    found: Any = column if is_numeric(column) else pd.to_numeric(_text(column).str.replace(",", "."), errors="coerce")
    return found.to_numpy(float, na_value=np.nan)


def numbers(table: Table, roles: list[str], decimal: str | None) -> dict[str, np.ndarray]:
    """The columns as finite numbers. One decimal mark must suit them all."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    texts = {role: _text(table[role]) for role in roles if not is_numeric(table[role])}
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
        table.sheet.notes.append("Numbers have a decimal comma")
    plain = str.maketrans(mark, ".", " '" + ".,".replace(mark, ""))
    found = {r: np.asarray(texts[r].str.translate(plain), float) if r in texts else loosely(table[r]) for r in roles}
    for role, values in found.items():
        table.complain(role, ~np.isfinite(values), "which is not a finite number")
    return found
