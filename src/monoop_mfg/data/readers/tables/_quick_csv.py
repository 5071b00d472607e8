"""A large table in text, read at pandas' speed if nothing in it calls for care."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ._columns import AXES, candidates
from ._numbers import MISSING, is_numeric

_GAPS = [*(spelling for word in MISSING for spelling in (word, word.upper(), word.capitalize())), "NaN"]
_CHUNK = 2**18  # Bytes that stay in the processor's cache.


def _has_leading_zero(raw: bytes, start: int, separator: str) -> bool:
    """Whether some field begins like 07, which as a number would become 7."""
    codes = np.frombuffer(raw, np.uint8)
    for first in range(max(start - 1, 0), len(codes), _CHUNK):
        part = codes[first : first + _CHUNK + 2]
        begun = (part[:-2] <= ord('"')) | (part[:-2] == ord(separator))
        if (begun & (part[1:-1] == ord("0")) & (part[2:] - np.uint8(ord("0")) < 10)).any():
            return True
    return bool(re.match(rb"0\d", raw[start : start + 2]))


def _lines(raw: bytes, start: int) -> int:
    """Up to the last that is not empty."""
    codes = np.frombuffer(raw, np.uint8)[start : len(raw) - (len(raw[-1000:]) - len(raw[-1000:].rstrip(b"\r\n")))]
    return 1 + sum(int(np.count_nonzero(codes[k : k + _CHUNK] == ord("\n"))) for k in range(0, len(codes), _CHUNK))


def at_once(
    raw: bytes, start: int, path: Path | None, separator: str, names: list[str], chosen: dict[str, Any], decimal: Any
) -> tuple[Any, list[str]] | None:
    """The DataFrame from byte `start` on, and notes: if each line is a whole row whose positions are plain numbers.

    `path` holds the same text. From there, pandas can read on several cores.
    """
    import pandas as pd

    found = {role: [k for own in ranks.values() for k in own] for role, ranks in candidates(names, chosen).items()}
    labels, places = ([k for role in roles for k in found.get(role, [])] for roles in (("id", "group", "date"), AXES))
    lines = raw[start : start + 20_000].decode(errors="ignore").splitlines()[:-1]
    sample = [row for line in lines if len(row := line.split(None if separator == " " else separator)) == len(names)]
    commas = any(re.fullmatch(r"-?\d+,(\d\d?|\d{4,})", row[k].strip()) for row in sample for k in places)
    decimal = decimal or ("," if commas else ".")
    commented = raw.find(b"#", start) >= 0 and re.search(rb"(?m)^[ \t]*#", raw[start:])
    if commented or decimal not in set(".,") - {separator}:
        return None

    def read(**options: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                io.BytesIO(raw) if path is None else str(path.resolve()),
                skiprows=raw.count(b"\n", 0, start),
                compression=None,
                sep=r"\s+" if separator == " " else separator,
                quoting=csv.QUOTE_NONE if separator == " " else csv.QUOTE_MINIMAL,
                header=None,
                decimal=decimal,
                skipinitialspace=separator != " " and b" " in raw,
                keep_default_na=False,
                na_values={k: [""] if k in labels else _GAPS for k in range(len(names))},
                **options,
            )

    try:
        frame = read()
        if frame.shape != (_lines(raw, start), len(names)) or not all(is_numeric(frame[k]) for k in places):
            return None
        whole = {k for k in labels if frame[k].dtype.kind == "i"}
        whole = set() if whole and _has_leading_zero(raw, start, separator) else whole
        if respelt := [k for k in labels if k not in whole and pd.api.types.infer_dtype(frame[k]) != "string"]:
            frame[respelt] = read(usecols=respelt, dtype=object)[respelt]
    except ValueError:
        return None
    counted = b'"' not in raw and separator != " "
    if frame[len(names) - 1].hasnans and not (
        counted and raw.count(separator.encode(), start) == frame.size - len(frame)
    ):
        return None  # A row may be short.
    return frame.set_axis(names, axis=1), ["Numbers have a decimal comma"] * (decimal == ",")
