"""Walls from files and from the objects of other libraries: as shapes, or as the dark pixels of an image."""

import dataclasses
import json
import re
import warnings
from typing import Any

import numpy as np

from ...problem._extras import need
from ._apart import apart
from ._archives import open_source
from ._formats import format_of
from ._source import RefusalError, Source, is_path
from .tables._json import read_documents
from .tables._juelich import juelich_areas
from .tables._jupedsim import jupedsim_areas

_WKT = r"(?i)\b(?:(?:MULTI)?(?:POLYGON|LINESTRING)|GEOMETRYCOLLECTION)\s*Z?M?\s*\("
_GROWTH = 25


@dataclasses.dataclass(frozen=True)
class Outline:
    """One shapely geometry, or `dark` pixels with row 0 at the top. `walkable` if it is known to be the open area."""

    name: str
    shape: Any = None
    dark: np.ndarray | None = None
    walkable: bool = False


def is_outline(walls: Any) -> bool:
    return is_path(walls) or isinstance(walls, dict) or hasattr(getattr(walls, "polygon", walls), "__geo_interface__")


def _geometries(document: Any) -> list[str]:
    if "features" in document:
        return [text for feature in document["features"] for text in _geometries(feature)]
    geometry = document.get("geometry", document)
    return [json.dumps(geometry)] if geometry else []


def _outline(name: str, parser: str, texts: list[str], *, walkable: bool = False) -> Outline:
    shapely = need("shapely", f"reading the walls in {name}")
    try:
        with warnings.catch_warnings(action="ignore"):
            parts = shapely.force_2d(getattr(shapely, parser)(texts))
            whole = (
                shapely.union_all(shapely.make_valid(parts))
                if np.isfinite(shapely.get_coordinates(parts)).all()
                else None
            )
    except shapely.errors.ShapelyError as error:
        raise RefusalError(f"{name} is damaged, or holds no polygons as WKT or GeoJSON: {error}") from error
    if whole is None or not whole.length > 0:
        raise RefusalError(f"{name} holds no polygon or line with finite corners, so it gives no walls")
    return Outline(name, whole, walkable=walkable)


def _from_text(name: str, text: str) -> Outline:
    """Several geometries may follow each other, each from a new line."""
    return _outline(
        name, "from_wkt", [part for part in re.split(r"(?<=\))[ \t;]*[\r\n]\s*(?=[A-Za-z])", text) if part.strip()]
    )


def _from_image(source: Source) -> Outline:
    from PIL import Image

    with source.guarded("an image"), source.open() as file, Image.open(file) as image:
        source.require_size(image.width * image.height, _GROWTH)
        deep = image.mode.startswith(("I", "F"))
        grey = np.asarray(
            image
            if deep
            else Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("L"),
            float,
        )
    if grey.min() == grey.max():
        raise RefusalError(f"{source} is an image of one shade, so it shows no walls")
    return Outline(str(source), dark=grey < (grey.min() + grey.max()) / 2)


def read_outline(walls: Any) -> Outline:
    if isinstance(walls, str) and re.match(_WKT, walls.lstrip()):
        return _from_text("the WKT", walls)
    if not is_path(walls):
        area = getattr(walls, "polygon", walls)  # PedPy's walkable area holds one.
        return _outline(
            "the geometry",
            "from_geojson",
            _geometries(getattr(area, "__geo_interface__", area)),
            walkable=area is not walls,
        )
    kind = format_of(source := open_source(walls))
    if kind in ("image", "tiff"):
        return _from_image(source)
    if kind in ("sqlite", "juelich"):
        areas = jupedsim_areas(source) if kind == "sqlite" else apart(juelich_areas, source)
        return _outline(str(source), "from_wkt", areas, walkable=True)
    if kind == "json":
        with source.guarded("GeoJSON"):
            texts = [text for document in read_documents(source)[0] for text in _geometries(document)]
        return _outline(str(source), "from_geojson", texts)
    if kind != "text":
        raise RefusalError(f"{source} holds no walls: give WKT, GeoJSON, an image, or a file of JuPedSim")
    return _from_text(str(source), source.utf8(growth=_GROWTH)[0].decode())
