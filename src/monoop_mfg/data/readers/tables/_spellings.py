"""The spellings of a timestamp. Cells that differ only in their digits are read together, by their places."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ._numbers import tidy

_MONTHS = ("january", "february", "march", "april", "may", "june", "july")
_MONTHS += ("august", "september", "october", "november", "december")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Hours east of Greenwich. Names such as CST, IST and BST each stand for several zones.
_ZONES = dict(z=0, ut=0, utc=0, gmt=0, wet=0, west=1, cet=1, mez=1, cest=2, mesz=2, eet=2, eest=3, jst=9)
_ZONES |= dict(est=-5, edt=-4, mdt=-6, pst=-8, pdt=-7)
_LONGEST = 96  # Characters.

_NAME, _ORDINAL = r"(?P<name>[a-z]{3,9})", r"(?:st|nd|rd|th)?"
_CLOCK = (
    r"(?P<H>\d\d?)(?:(?P<colon>:|\.(?=\d\d\.)|)(?P<M>\d\d)(?:(?P=colon)(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>[a-z]{1,5}))?(?: ?(?P<sign>[-+])(?P<zH>\d\d?)(?::?(?P<zM>\d\d))?"
    r"(?: ?\(.*\)| ?\[.*\]| [a-z]{3,5})?)?"
)
# `a`, `b` and `c` are numbers whose meaning the whole column must settle.
_DATES = {
    "year-month-day": r"(?P<Y>\d{4})[-/.: ](?P<m>\d\d?)(?:[-/.: ](?P<d>\d\d?))?",
    "compact": r"(?P<Y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
    "numbers": r"(?P<a>\d\d?)(?P<mark>[./-]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)",
    "day, name": rf"(?P<a>\d\d?){_ORDINAL}(?:[-./ ]*| of ){_NAME}[-.,/ ]*(?P<c>\d{{4}}|\d\d)",
    "name, day": rf"{_NAME}[-./ ]*(?:(?P<d>\d\d?){_ORDINAL}[-.,/ ]+)?(?P<Y>\d{{4}})",
    "year, name": rf"(?P<Y>\d{{4}})[-./ ]*{_NAME}[-./ ]*(?P<d>\d\d?)",
}
_FORMS = [
    *(
        (kind, rf"{date}(?:(?:[t_:]|,? +(?:at |- )?{'|' * (kind == 'compact')}){_CLOCK})?")
        for kind, date in _DATES.items()
    ),
    *((kind, rf"(?=\d\d?:){_CLOCK},? +{date}") for kind, date in _DATES.items()),
    ("name, day", rf"{_NAME} +(?P<d>\d\d?) {_CLOCK} (?P<Y>\d{{4}})"),
]
_WEEKDAY = rf"(?:(?P<weekday>{'|'.join(_WEEKDAYS)})[a-z]*\.?,? +)?"


class Spelling(NamedTuple):
    """
    Attributes:
        rows: The cells that are spelt so.
        kind: How the date is laid out, or `None` if these cells are no timestamps.
        fields: Their numbers, with `seconds` of the day, `offset` from UTC in seconds, and `weekday` from Monday.
        words: Their other parts.
    """

    rows: np.ndarray
    kind: str | None
    fields: dict[str, Any]
    words: dict[str, str]


def _month(name: str) -> int:
    return next((k + 1 for k, month in enumerate(_MONTHS) if month.startswith(name)), 0)


def _read(match: re.Match, codes: np.ndarray) -> tuple[dict[str, Any], dict[str, str]]:
    words = {name: text for name, text in match.groupdict().items() if text}
    own: dict[str, Any] = {}
    for name in (name for name, text in words.items() if text.isdecimal()):
        start, end = match.start(name), min(match.end(name), match.start(name) + 9)
        own[name] = np.zeros(len(codes), np.int32)
        for place in range(start, end):
            own[name] = 10 * own[name] + (codes[:, place] - ord("0"))
    hour, minute, second = (own.get(name, 0) for name in "HMS")
    sound = (minute < 60) & (second <= 60) & ((hour < 24) | (hour + minute + second == 24))
    if "half" in words:
        sound, hour = sound & (hour <= 12), hour % 12 + 12 * (words["half"] == "p")
    fraction = own.get("f", 0) / 10.0 ** min(len(words.get("f", "")), 9)
    own |= {"seconds": np.where(sound, 3600 * hour + 60 * minute + second, -1), "fraction": fraction}
    own |= {"m": _month(words["name"])} if "name" in words else {}
    own |= {"weekday": _WEEKDAYS.index(words["weekday"])} if "weekday" in words else {}
    if "sign" in words and _ZONES.get(words.get("zone", "z")) == 0:
        own["offset"] = int(words["sign"] + "1") * (3600 * own["zH"] + 60 * own.get("zM", 0))
    elif "sign" not in words and words.get("zone") in _ZONES:
        own["offset"] = 3600 * _ZONES[words["zone"]]
    return own, words


def spellings(cells: np.ndarray) -> Iterator[Spelling]:
    """Each spelling among the strings `cells`, in the order of its first row."""
    import pandas as pd

    width = -(-min(max(map(len, cells)), _LONGEST) // 8) * 8 or 8
    try:
        plain = cells.astype(f"S{width}")
    except UnicodeError:
        plain = np.array([tidy(cell).encode("ascii", "replace") for cell in cells], f"S{width}")
    codes = plain.view(np.uint8).reshape(len(cells), width)
    shapes = (codes - np.where(codes - np.uint8(ord("0")) < 10, codes & np.uint8(15), np.uint8(0))).view(np.uint64)
    labels = np.zeros(len(cells), np.int64)
    for part in (part for part in shapes.T if (part != part[0]).any()):  # Eight characters at a time.
        labels = pd.factorize(labels * len(cells) + pd.factorize(part)[0])[0]
    order = np.argsort(labels, kind="stable") if labels.any() else np.arange(len(labels))
    for rows in np.split(order, np.cumsum(np.bincount(labels))[:-1]):
        text = bytes(plain[rows[0]]).decode().lower()
        forms = ((kind, re.fullmatch(rf"\s*{_WEEKDAY}{form}\s*", text)) for kind, form in _FORMS)
        kind, match = next((found for found in forms if found[1]), (None, None))
        yield Spelling(rows, kind, *(({}, {}) if match is None else _read(match, codes[rows])))
