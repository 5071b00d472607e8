"""JuPedSim's SQLite."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from .._source import RefusalError, Source
from ._sheet import Sheet

_GROWTH = 12


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[tuple[sqlite3.Connection, set[str]]]:
    """Read-only, with the names of its tables. A view is none, since it could compute for ever."""
    source.require_size(source.size, _GROWTH)
    # Even a reader leaves files beside a database that keeps a log, unless told that it cannot change.
    changing = any(Path(f"{source.path}-{log}").exists() for log in ("wal", "journal"))
    place = f"{source.path.resolve().as_uri()}?mode=ro&immutable={int(not changing)}"
    with (
        source.guarded("JuPedSim's SQLite"),
        contextlib.closing(sqlite3.connect(place if source.data is None else ":memory:", uri=True)) as database,
    ):
        if source.data is not None:
            database.deserialize(source.data)
        database.executescript("pragma trusted_schema = off; pragma query_only = on")
        tables = {name for (name,) in database.execute("select name from sqlite_master where sql like 'create table%'")}
        if "trajectory_data" not in tables:
            what = "a GeoPackage: pass geopandas.read_file(path)"
            what = what if "gpkg_contents" in tables else f"an SQLite database with the tables {sorted(tables)[:20]}"
            raise RefusalError(f"{source} has no table trajectory_data, as JuPedSim writes. It is {what}.")
        if (verdict := database.execute("pragma quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        yield database, tables


def read_jupedsim(source: Source) -> Sheet:
    import pandas as pd

    with _opened(source) as (database, tables):
        frame = pd.read_sql_query("select * from trajectory_data", database)
        facts = dict(database.execute("select key, value from metadata")) if "metadata" in tables else {}
        rate = float(facts.get("fps", 0)) or None
    notes = ["JuPedSim" + ". To use its geometry, give this file as the walls too" * ("geometry" in tables)]
    sheet = Sheet.of(source, frame, notes=notes, frame_rate=rate)
    sheet.units = dict.fromkeys(sheet.find("posx", "posy") or [], "m")
    return sheet


def jupedsim_areas(source: Source) -> list[str]:
    """Where agents may walk, as WKT."""
    with _opened(source) as (database, tables):
        return [text for (text,) in database.execute("select wkt from geometry")] if "geometry" in tables else []
