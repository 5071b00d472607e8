"""JSON Lines, and JSON that is a list of such records."""

import io
import json
from typing import Any

from .._source import RefusalError, Source
from ._geojson import is_geojson, read_geojson
from ._sheet import Sheet

_GROWTH = 25


def read_documents(source: Source, encoding: str | None = None) -> tuple[list[Any], list[int], str]:
    """The records, where each stands, and the word for that."""
    text = source.utf8(encoding, _GROWTH)[0].decode().replace("\x1e", "")
    with source.guarded("JSON or JSON Lines"):
        try:
            whole = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        else:
            records = whole if isinstance(whole, list) else [whole]
            return records, list(range(1, len(records) + 1)), "record"
        records, lines = [], [(k, line) for k, line in enumerate(io.StringIO(text, None), 1) if line.strip()]
        for number, line in lines:
            try:
                records.append(json.loads(line))
            except json.JSONDecodeError as error:
                raise RefusalError(f"{source}, line {number} is damaged, or is not JSON: {error.msg}") from error
        return records, [number for number, _ in lines], "line"


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    found = {}
    for name, value in record.items():
        found |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return found


def read_json(source: Source, encoding: str | None) -> Sheet:
    import pandas as pd

    records, lines, place = read_documents(source, encoding)
    if records and all(map(is_geojson, records)):
        return read_geojson(source, records)
    if stray := [line for line, record in zip(lines, records, strict=True) if not isinstance(record, dict)]:
        raise RefusalError(f"{source}, {place} {stray[0]}: each record must be an object with a time and a position")
    notes = ["JSON"]
    if trajnet := all(
        set(record) in ({"track"}, {"scene"}) for record in records
    ):  # Its scenes only name spans of frames.
        notes.append(f"Skipped: {sum('scene' in record for record in records)} scene(s) of TrajNet")
        lines = [line for line, record in zip(lines, records, strict=True) if "track" in record]
        records = [record["track"] for record in records if "track" in record]
    with source.guarded("JSON Lines"):
        frame = pd.DataFrame([_flat(record) for record in records])
    return Sheet.of(
        source, frame.rename(columns={"f": "frame", "p": "id"} if trajnet else {}), lines, place, notes=notes
    )
