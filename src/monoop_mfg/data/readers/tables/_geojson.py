"""GeoJSON: points with their properties, or lines with a time for each vertex."""

import re
from typing import Any

import numpy as np

from .._source import RefusalError, Source
from ._columns import candidates
from ._sheet import Sheet

_TIMES = ("coordTimes", "times", "timestamps", "datetimes", "time")


def is_geojson(value: Any) -> bool:
    return isinstance(value, dict) and value.get("type") in ("Feature", "FeatureCollection")


def in_degrees(document: dict[str, Any], points: np.ndarray) -> bool:
    """They are by the standard, but a file may name another system, or plainly be in one."""
    if crs := document.get("crs"):
        return bool(re.search(r"CRS:?84|4326|4258|4269", str(crs)))
    return not (np.abs(points) > (360, 90)).any()


def _vertices(source: Source, number: int, feature: dict[str, Any]) -> list[tuple[dict[str, Any], Any]]:
    properties, geometry = feature.get("properties") or {}, feature.get("geometry") or {"type": "Point"}
    kind = geometry["type"]
    coordinates: Any = geometry.get("coordinates") or [np.nan, np.nan]
    if kind == "Point":
        return [(properties, coordinates[:2])]
    nested = properties | (properties.get("coordinateProperties") or {})
    times = next((nested[name] for name in _TIMES if isinstance(nested.get(name), list)), None)
    if kind not in ("LineString", "MultiLineString") or times is None:
        advice = "Pass polygons as walls." if "Polygon" in kind else f"A line needs a list of times, as {_TIMES[0]}."
        raise RefusalError(f"{source}, feature {number}: a {kind} without times is no track. {advice}")
    if kind == "MultiLineString":
        coordinates, times = ([item for part in parts for item in part] for parts in (coordinates, times))
    if len(times) != len(coordinates):
        raise RefusalError(f"{source}, feature {number}: {len(coordinates)} vertices, but {len(times)} times")
    shared = {name: value for name, value in properties.items() if not isinstance(value, list | dict)}
    shared |= {} if "id" in candidates(list(shared), {}) else {"id": feature.get("id", number)}
    return [(shared | {"timestamp": time}, point[:2]) for time, point in zip(times, coordinates, strict=True)]


def read_geojson(source: Source, documents: list[dict[str, Any]]) -> Sheet:
    import pandas as pd

    with source.guarded("GeoJSON"):
        features = [feature for document in documents for feature in document.get("features", [document])]
        rows = [(k, *vertex) for k, feature in enumerate(features, 1) for vertex in _vertices(source, k, feature)]
        if not rows:
            raise RefusalError(f"{source} has no features")
        lines, properties, points = zip(*rows, strict=True)
        frame, points = pd.DataFrame(list(properties)), np.array(points, float).reshape(len(rows), 2)
    frame = frame if frame.shape[1] else pd.DataFrame({"feature": lines})
    sheet = Sheet.of(source, frame, lines, "feature", notes=["GeoJSON"])
    sheet.add_points(points, degrees=in_degrees(documents[0], points))
    return sheet
