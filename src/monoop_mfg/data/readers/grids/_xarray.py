"""The objects of xarray, with their coordinates, units and times."""

from typing import Any

import numpy as np

from ....problem._earth import CYLINDRICAL, Plane
from ..._clocks import unit_for
from ._stack import MAPS, Stack, choose

_NAMES = {
    "t": ("t", "time", "times", "frame"),
    "x": ("x", "lon", "longitude"),
    "y": ("y", "lat", "latitude"),
    "z": ("z",),
}
_UNITS = {"meters": "m", "metres": "m", "meter": "m", "metre": "m", "seconds": "s", "minutes": "min", "hours": "h"}


def is_xarray(source: Any) -> bool:
    return type(source).__module__.startswith("xarray.") and hasattr(source, "coords")


def _axis(array: Any, name: Any) -> str | None:
    facts = array[name].attrs
    words = {str(word).lower() for word in (name, facts.get("axis"), facts.get("standard_name"))}
    words |= {"t"} if array[name].dtype.kind in "Mm" else set()
    return next((axis for axis, names in _NAMES.items() if words & set(names)), None)


def _axes(array: Any, given: str | None) -> str:
    """Dimensions that do not say what they are take the axes that are left, in the order t, x, y, z."""
    found = [_axis(array, name) for name in array.dims]
    left = iter([axis for axis in "txyz" if axis not in found])
    return given or "".join(axis or next(left, "?") for axis in found)


def _unit(coordinate: Any) -> str:
    return _UNITS.get(unit := str(coordinate.attrs.get("units", "")), unit)


def _times(coordinate: Any, stack: Stack) -> np.ndarray:
    values = coordinate.values
    if values.dtype.kind in "iuf":
        stack.labels["time"] = _unit(coordinate)
        return values
    start = np.timedelta64(0, "s") if values.dtype.kind == "m" else values.min()
    seconds = np.asarray(values - start).astype("m8[us]") / np.timedelta64(1, "s")
    stack.labels["time"], size = unit_for(float(np.ptp(seconds)))
    stack.clock = None if values.dtype.kind == "m" else (start, size)
    return seconds / size


def _in_degrees(coordinate: Any) -> bool:
    return _unit(coordinate).startswith("degree") or str(coordinate.name).lower() in (
        *_NAMES["x"][1:],
        *_NAMES["y"][1:],
    )


def _places(coordinates: dict[str, Any], stack: Stack) -> None:
    units = {_unit(coordinate) for coordinate in coordinates.values()} - {""}
    if list(coordinates) == ["x", "y"] and all(map(_in_degrees, coordinates.values())):
        lon, lat = (np.asarray(coordinate.values, float) for coordinate in coordinates.values())
        corners = [corner.ravel() for corner in np.meshgrid(lon[[0, len(lon) // 2, -1]], lat[[0, -1]])]
        plane = Plane.around(corners[0], corners[1], CYLINDRICAL)
        stack.arrays |= {"x": plane.flat(lon, 0 * lon)[:, 0], "y": plane.flat(0 * lat, lat)[:, 1]}
        stack.labels |= plane.labels
        stack.notes.append(plane.note(plane.flat(*corners)))
    elif len(units) > 1:
        raise ValueError(f"the coordinates have different units, {sorted(units)}: convert them")
    else:
        stack.arrays |= {axis: coordinate.values for axis, coordinate in coordinates.items()}
        stack.labels |= {axis: str(coordinate.name) for axis, coordinate in coordinates.items()} | {
            "length": "".join(units)
        }


def _timed(array: Any, still: bool) -> Any:
    """A `still` raster as a film of one snapshot."""
    if not still:
        return array
    if any(_axis(array, dim) == "t" and size > 1 for dim, size in array.sizes.items()):
        raise ValueError(
            f"a layer must not change in time, but has the dimensions {dict(array.sizes)}: select one time"
        )
    return array.squeeze(drop=True).reset_coords(drop=True).expand_dims("frame")


def select(data: Any, variable: str | None, source: object, still: bool) -> tuple[str, Any, dict[str, Any]]:
    """The snapshots' name and array, and the game's settings. Nothing is loaded yet."""
    if not hasattr(data, "data_vars"):
        return "densities", _timed(data, still), {}
    edges = {coordinate.attrs.get("bounds") for coordinate in data.coords.values()}
    shapes = {str(k): array.shape for k, array in data.data_vars.items() if k not in edges}
    name = choose(shapes, variable, source, still=still)
    kept = (*MAPS, "entropy", "terminal", "bounds", "times")
    return (
        name,
        _timed(data[name], still),
        {str(k).lower(): array for k, array in data.data_vars.items() if str(k).lower() in kept and k != name},
    )


def from_xarray(name: str, array: Any, settings: dict[str, Any], axes: str | None) -> Stack:
    if axes is None or len(axes) < array.ndim:
        array = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1 and _axis(array, dim) != "t"])
    axes = _axes(array, axes)
    if sorted(axes) != sorted("txyz"[: array.ndim]):
        raise ValueError(
            f"the dimensions {array.dims} must be time and 1 to 3 of space: select some, or name them by axes"
        )
    stack, dims = Stack({name: array.values}, axes), dict(zip(axes, array.dims, strict=True))
    for key, own in settings.items():
        own = own.transpose(*[dim for dim in array.dims if dim in own.dims], ...) if key in MAPS else own
        stack.arrays[key] = own.values
    stack.notes.append("Dimensions: " + ", ".join(f"{axis} = {dim!r}" for axis, dim in dims.items()))
    if dims["t"] in array.coords:
        stack.arrays["times"] = _times(array[dims["t"]], stack)
    _places({axis: array[dims[axis]] for axis in "xyz" if dims.get(axis) in array.coords}, stack)
    return stack
