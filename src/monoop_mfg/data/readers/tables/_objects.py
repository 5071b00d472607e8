"""DataFrames, and the objects of GeoPandas, PedPy and MovingPandas, which are known by their attributes."""

from typing import Any

import numpy as np

from .._source import RefusalError
from ._sheet import Sheet

_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


def add_geometry(sheet: Sheet, shapes: Any, *, degrees: bool, unit: str = "") -> None:
    points = np.full((len(shapes), 2), np.nan)
    for row, shape in enumerate(shapes):
        if shape is not None and shape.geom_type != "Point":
            raise RefusalError(f"{sheet.source}, row {row}: the geometry is a {shape.geom_type}, but must be a point")
        if shape is not None and not shape.is_empty:
            points[row] = shape.coords[0][:2]
    sheet.add_points(points, degrees=degrees, unit=unit)


def _from_frame(frame: Any, name: str, crs: Any = None) -> Sheet:
    sheet = Sheet.of(name, frame)
    shapes = getattr(frame, "geometry", None)
    if shapes is not None and any(getattr(shape, "geom_type", "") == "Point" for shape in shapes.iloc[:100]):
        crs = getattr(frame, "crs", None) or crs
        unit = next((axis.unit_name for axis in getattr(crs, "axis_info", [])), "")
        add_geometry(sheet, list(shapes), degrees=getattr(crs, "is_geographic", False), unit=_UNITS.get(unit, unit))
    return sheet


def _from_trajectories(trajectories: list[Any]) -> Sheet:
    import pandas as pd

    if not trajectories:
        raise RefusalError("the collection holds no trajectory")
    frame = pd.concat([each.df for each in trajectories]).reset_index(drop=True)
    sheet = _from_frame(frame, "the trajectories", getattr(trajectories[0], "crs", None))
    times = pd.concat([each.df.index.to_series() for each in trajectories], ignore_index=True)
    ids = [str(each.id) for each in trajectories for _ in range(len(each.df))]
    sheet.roles |= {"id": sheet.add("trajectory", ids), "time": sheet.add("index", times)}
    sheet.columns[-1] = times  # With its time zone.
    return sheet


def read_object(source: Any) -> Sheet:
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the DataFrame")
    if isinstance(getattr(source, "data", None), pd.DataFrame) and hasattr(source, "frame_rate"):
        sheet = Sheet.of("the trajectory data", source.data, frame_rate=float(source.frame_rate))
        sheet.units = dict.fromkeys(sheet.find("x", "y") or [], "m")
        return sheet
    if hasattr(source, "trajectories") or (
        isinstance(getattr(source, "df", None), pd.DataFrame) and hasattr(source, "id")
    ):
        return _from_trajectories(list(getattr(source, "trajectories", [source])))
    raise TypeError(
        "source must be a path or a pandas DataFrame, or an object of GeoPandas, PedPy or MovingPandas, "
        f"not {type(source).__name__}"
    )
