"""Parquet and GeoParquet."""

import json

from ....problem._extras import need
from .._source import Source
from ._objects import add_geometry
from ._sheet import Sheet

_GROWTH = 8


def read_parquet(source: Source) -> Sheet:
    parquet = need("pyarrow.parquet", f"reading {source}, which is Parquet,")
    with source.guarded("a Parquet file"), source.open() as file:
        stored = parquet.ParquetFile(file, page_checksum_verification=True)
        facts = stored.metadata
        groups = [facts.row_group(k) for k in range(facts.num_row_groups)]
        # Even the uncompressed size is that of an encoding, in which a repeated value takes no room.
        source.require_size(sum(max(g.total_byte_size, 8 * g.num_rows * g.num_columns) for g in groups), _GROWTH)
        table = stored.read(use_threads=False)
        table.validate(full=True)
        sheet = Sheet.of(source, table.to_pandas(use_threads=False), notes=["Parquet"])
        if geo := json.loads((facts.metadata or {}).get(b"geo", "{}")):
            name = geo["primary_column"]
            crs = geo["columns"][name].get("crs", {"type": "GeographicCRS"}) or {}
            shapes = need("shapely", f"the geometry of {source}").from_wkb(sheet.columns[sheet.names.index(name)])
            add_geometry(sheet, shapes, degrees=crs.get("type") == "GeographicCRS")
    return sheet
