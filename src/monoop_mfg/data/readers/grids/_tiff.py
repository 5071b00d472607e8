"""TIFF stacks, with ImageJ's or OME's calibration."""

import contextlib
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....problem._extras import need
from .._source import RefusalError, Source
from ._stack import GROWTH, Stack

FROM_THE_TOP = "from the top"  # How a picture's rows are counted.
_UNITS = {"micron": "µm", "um": "µm", "\\u00B5m": "µm", "sec": "s", "pixel": "px"}


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """The errors that tifffile only logs."""
    logger, found = logging.getLogger("tifffile"), []

    def keep(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger.addFilter(keep)
    try:
        yield found
    finally:
        logger.removeFilter(keep)


def _calibration(file: Any) -> tuple[list[float], str, float | None, str]:
    """A pixel's sizes along x, y and z and their unit, and the time between frames and its unit."""
    if file.is_ome:
        ome = dict(re.findall(r'\b(PhysicalSize[XYZ](?:Unit)?|TimeIncrement(?:Unit)?)="([^"]*)"', file.ome_metadata))
        unit = ome.get("PhysicalSizeXUnit", "µm") if "PhysicalSizeX" in ome else "px"
        interval = float(ome.get("TimeIncrement", 0)) or None
        return (
            [float(ome.get(f"PhysicalSize{axis}", 1)) for axis in "XYZ"],
            unit,
            interval,
            ome.get("TimeIncrementUnit", "s"),
        )
    facts = file.imagej_metadata or {}
    # Without ImageJ's unit, a resolution is only how large to print it.
    sizes = [1 / float(count) for count in file.pages[0].resolution] if "unit" in facts else [1.0, 1.0]
    return (
        [*sizes, float(facts.get("spacing", 1))],
        str(facts.get("unit", "px")),
        float(facts.get("finterval", 0)) or None,
        str(facts.get("tunit", "s")),
    )


def read_tiff(source: Source, still: bool) -> Stack:
    tifffile = need("tifffile", f"reading {source}, which is TIFF,")
    with source.guarded("a TIFF stack"), _complaints() as logged, source.open() as handle:
        with tifffile.TiffFile(handle, _multifile=False) as file:
            parts = file.series
            if len(parts) > 1 and any(part.shape != parts[0].shape or part.axes != "YX" for part in parts):
                raise RefusalError(f"{source} holds {len(parts)} different series of images, but must hold one")
            source.require_size(sum(part.nbytes for part in parts), GROWTH)
            film = parts[0].asarray(maxworkers=1) if len(parts) == 1 else np.stack([part.asarray() for part in parts])
            axes, (sizes, unit, interval, clock) = "T" * (len(parts) > 1) + parts[0].axes, _calibration(file)
            if still and (file.is_geotiff or "GDAL_NODATA" in file.pages[0].tags):
                raise RefusalError(f"{source} is a GeoTIFF, whose place is not read: convert it to NetCDF")
        if logged:  # It carries on with the pages that it found.
            raise ValueError(logged[0])
    if still and axes not in ("YX", "ZYX"):
        raise RefusalError(f"{source} has the axes {axes} and shape {film.shape}, but a layer must be one grey image")
    film, axes = (film[None], "T" + axes) if still else (film, axes)
    # A program that knows only colours may have stored three or four frames as those.
    if not re.fullmatch("[TIQZS]Z?YX", axes):
        raise RefusalError(
            f"{source} has the axes {axes} and shape {film.shape}, but must be one grey image for each time"
        )
    space = axes[:0:-1].lower()
    arrays = {
        "densities": film,
        "bounds": np.array([(0, n * h) for n, h in zip(film.shape[:0:-1], sizes, strict=False)]),
    }
    arrays["times"] = np.arange(len(film)) * (interval or 1.0)
    labels = {"length": _UNITS.get(unit, unit), "time": _UNITS.get(clock, clock) if interval else "frames"}
    labels["rows"] = FROM_THE_TOP
    return Stack(
        arrays, "t" + space[::-1], labels=labels, notes=["TIFF: y counts the rows from the top"], pictured=True
    )
