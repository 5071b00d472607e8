"""The HDF5 files of the Jülich archive of pedestrian dynamics."""

from typing import Any

import numpy as np

from .._hdf5 import datasets, open_hdf5
from .._source import Source
from ._sheet import Sheet

_GROWTH = 8
_KIND = "an HDF5 file of the Jülich archive"


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def read_juelich(source: Source) -> Sheet:
    import pandas as pd

    with open_hdf5(source, _KIND) as root:
        table = datasets(source, root)["trajectory"]
        source.require_size(table.nbytes, _GROWTH)
        rows = table[()]
        columns = {name: rows[name].astype(rows[name].dtype.newbyteorder("=")) for name in rows.dtype.names}
        frame = pd.DataFrame({name: list(map(_text, c)) if c.dtype.kind in "SO" else c for name, c in columns.items()})
        rate = float(np.ravel(table.attrs.get("fps", root.attrs.get("fps", 0)))[0]) or None
        hint = ". To use its geometry, give this file as the walls too" * ("wkt_geometry" in root.attrs)
    sheet = Sheet.of(source, frame, notes=[f"HDF5 of the Jülich archive{hint}"], frame_rate=rate)
    sheet.units = dict.fromkeys(sheet.find("x", "y", "z") or sheet.find("x", "y") or [], "m")
    return sheet


def juelich_areas(source: Source) -> list[str]:
    """Where people could walk, as WKT."""
    with open_hdf5(source, _KIND) as root:
        return [_text(root.attrs["wkt_geometry"])] if "wkt_geometry" in root.attrs else []
