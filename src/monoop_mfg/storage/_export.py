"""A fitted map for other tools: as an xarray Dataset, as NetCDF and as CSV."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..problem._earth import Plane
from ..problem._extras import need
from ..problem._grid import Grid

LEVEL = 0.9


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, str]


class Export(NamedTuple):
    coords: dict[str, Variable]
    maps: dict[str, Variable]
    attrs: dict[str, Any]


def describe(
    grid: Grid, labels: dict[str, str], maps: dict[str, Any], intervals: dict[str, Any], facts: dict[str, Any]
) -> Export:
    """`maps` and `intervals` are by the name of what they hold."""
    dims, length = tuple("xyz"[: grid.ndim]), {"units": labels["length"]} if "length" in labels else {}
    centres = [np.moveaxis(centre, k, 0).reshape(grid.shape[k], -1)[:, 0] for k, centre in enumerate(grid.centres)]
    coords = {
        dim: Variable((dim,), c, {"long_name": labels.get(dim, dim)} | length)
        for dim, c in zip(dims, centres, strict=True)
    }
    if (plane := Plane.of(labels)) is not None and grid.ndim == 2:
        lon, lat = plane.degrees(np.moveaxis(grid.centres, 0, -1))
        coords["lon"] = Variable(dims, lon, {"standard_name": "longitude", "units": "degrees_east"})
        coords["lat"] = Variable(dims, lat, {"standard_name": "latitude", "units": "degrees_north"})
    found = {}
    for name, values in ((name, values) for name, values in maps.items() if values is not None):
        spatial = np.shape(values)[-grid.ndim :] == grid.shape
        own = tuple(
            f"{name}_{'step' if spatial else f'axis_{k}'}" for k in range(np.ndim(values) - grid.ndim * spatial)
        )
        own += dims * spatial
        found[name] = Variable(own, np.asarray(values, float), {"long_name": name})
        for side, bound in zip(("low", "high"), intervals.get(name, ()), strict=False):
            found[f"{name}_{side}"] = Variable(
                own, bound, {"long_name": f"{side} end of the {name}'s {LEVEL:.0%} interval"}
            )
    known = {
        "time_unit" if key == "time" else key: labels[key]
        for key in ("source", "start", "time", "centre", "projection")
        if key in labels
    }
    return Export(coords, found, facts | known)


def to_xarray(export: Export) -> Any:
    coords, maps = ({name: tuple(variable) for name, variable in part.items()} for part in export[:2])
    return need("xarray", "to_xarray").Dataset(maps, coords, export.attrs)


def write_netcdf(path: Path, export: Export) -> None:
    """In the classic format, which every tool reads and which needs no extra."""
    import scipy.io

    def annotate(target: Any, attrs: dict[str, Any]) -> None:
        for name, value in attrs.items():
            setattr(target, name, value.encode(errors="replace") if isinstance(value, str) else np.asarray(value))

    with scipy.io.netcdf_file(path, "w", version=2) as file:
        annotate(file, export.attrs)
        for name, (dims, values, attrs) in (export.coords | export.maps).items():
            for dim, size in zip(dims, np.shape(values), strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            stored = file.createVariable(name, "d", dims)
            stored.data[...] = values
            earthly = name in export.maps and "x" in dims and "lon" in export.coords
            annotate(stored, attrs | ({"coordinates": "lon lat"} if earthly else {}))


def write_csv(path: Path, export: Export) -> None:
    """A row for each cell. The only text of the user's is a unit, cut to its letters so that it is no formula."""
    axes = [name for name, variable in export.coords.items() if variable.dims == (name,)]
    centres = np.meshgrid(*(export.coords[name].values for name in axes), indexing="ij")
    unit = re.sub(r"[\W\d_]", "", export.coords[axes[0]].attrs.get("units", ""))
    columns = {name + f" ({unit})" * bool(unit): centre for name, centre in zip(axes, centres, strict=True)}
    columns |= {
        name: own.values
        for name, own in (export.coords | export.maps).items()
        if own.dims == tuple(axes) and name not in axes
    }
    rows = np.stack([column.ravel() for column in columns.values()], 1)
    np.savetxt(path, rows, "%.12g", ",", header=",".join(columns), comments="", encoding="utf-8")
