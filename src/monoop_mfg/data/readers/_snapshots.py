"""Which of a file's arrays holds the snapshots, and where and when its cells are."""

import dataclasses
from typing import Any

import numpy as np

from ...problem._checks import as_field, require, require_shape
from ._apart import apart
from ._archives import open_source
from ._formats import GRIDS, format_of
from ._source import is_path
from .grids._matlab import read_matlab
from .grids._netcdf import read_netcdf
from .grids._numpy import read_numpy
from .grids._stack import MAPS, SETTINGS, TIMES, Stack, choose
from .grids._tiff import read_tiff
from .grids._xarray import from_xarray, is_xarray, select


@dataclasses.dataclass(frozen=True)
class Film:
    """Snapshots with their axes in the order t, x, y, z, along which all coordinates rise. `stack` is their origin."""

    snapshots: np.ndarray
    times: np.ndarray
    settings: dict[str, Any]
    notes: list[str]
    stack: Stack


def _stack(source: Any, variable: str | None, axes: str | None, still: bool) -> tuple[Stack, object]:
    if is_xarray(source):
        return from_xarray(*select(source, variable, "source", still), axes), "source"
    if not is_path(source):
        return Stack({"densities": np.asarray(as_field("source", source))}), "source"
    if (kind := format_of(file := open_source(source))) not in GRIDS:
        what = "one image: save the stack as TIFF" if kind == "image" else "a table or text: read it by read_tracks"
        raise ValueError(f"{file} holds no arrays, but {what}")
    readers = {
        "numpy": lambda: read_numpy(file),
        "tiff": lambda: read_tiff(file, still),
        "matlab": lambda: apart(read_matlab, file, libraries=("scipy.io", "h5py")),
        "netcdf": lambda: apart(read_netcdf, file, variable, axes, still, libraries=("xarray", "h5netcdf", "scipy.io")),
    }
    stack = readers[kind]()
    stack.notes[:0] = file.notes
    stack.labels["source"] = file.path.name
    return stack, file


def _along(array: np.ndarray) -> tuple[np.ndarray, int | None]:
    """A grid of coordinates, as `ndgrid` and `meshgrid` make: its values, and the one axis along which they vary."""
    varying = [k for k in range(array.ndim) if np.ptp(array, axis=k).any()] if array.ndim > 1 and array.size else []
    if len(varying) != 1:
        return array, None
    return np.moveaxis(array, varying[0], 0).reshape(array.shape[varying[0]], -1)[:, 0], varying[0]


def _settings(arrays: dict[str, np.ndarray], shape: tuple[int, ...]) -> tuple[dict[str, Any], str | None, list[str]]:
    """By their plain names. Also the order of the axes, if grids of coordinates show it, and the names used."""
    settings, places, used = {}, {}, {}
    # Of names that differ only in case, such as the times `t` and the horizon `T`, a vector comes last and stays.
    for name in sorted(arrays, key=lambda name: (arrays[name].ndim > 0, arrays[name].ndim == 1, name in TIMES[:1])):
        if (key := "t" if name.lower() in TIMES else name.lower()) not in SETTINGS:
            continue
        settings[key], used[key] = arrays[name], name
        if key in ("t", "x", "y", "z"):
            settings[key], axis = _along(np.asarray(as_field(name, arrays[name])))
            places |= {} if axis is None else {key: (axis, arrays[name].shape)}
    spots = {own for _, own in places.values()}
    order = "".join(sorted(places, key=places.__getitem__))
    if spots == {shape} and len(order) == len(shape):
        return settings, order, list(used.values())
    whole = len(spots) == 1 and sorted(order) == list("xyz"[: len(shape) - 1])
    fitting = [axes for axes, own in (("t" + order, shape[1:]), (order + "t", shape[:-1])) if whole and own in spots]
    return settings, fitting[0] if len(fitting) == 1 else order if fitting else None, list(used.values())


def _order(axes: str | None, shape: tuple[int, ...], times: np.ndarray | None, matlab: bool, shown: str | None) -> str:
    """`shown` is what the file shows of the order: all of it, or that in space."""
    space = "xyz"[: len(shape) - 1]
    if not 2 <= len(shape) <= 4:
        raise ValueError(f"the snapshots must have an axis of time and 1 to 3 of space, but have shape {shape}")
    if axes is not None:
        if sorted(axes) != sorted("t" + space):
            raise ValueError(f"axes must be some order of {'t' + space!r} for shape {shape}, not {axes!r}")
        return axes
    if shown and "t" in shown:
        return shown
    space = shown or space
    first, last = (times is None or len(times) == shape[k] for k in (0, -1))
    if matlab and first and last:
        raise ValueError(
            f"time could be the first or the last axis of shape {shape}: say which, by axes={'t' + space!r} "
            f"or {space + 't'!r} (--axes), or {space[::-1] + 't'!r} for images and meshgrid's order"
        )
    return space + "t" if last and not first else "t" + space


def _arranged(label: str, array: Any, order: str) -> np.ndarray:
    array = np.asarray(as_field(label, array), float)
    if array.ndim != len(order):
        raise ValueError(f"{label} has shape {array.shape}, but must have the axes {order!r}")
    return array.transpose([order.index(axis) for axis in sorted(order)])


def read_snapshots(
    source: Any, variable: str | None, axes: str | None, *, times: Any, bounds: Any, still: bool = False
) -> Film:
    """The arguments take precedence over what a file says. A `still` raster is read as a film of one snapshot."""
    stack, origin = _stack(source, variable, axes, still)
    arrays, shapes = dict(stack.arrays), {key: array.shape for key, array in stack.arrays.items()}
    name = next(iter(arrays)) if stack.axes else choose(shapes, variable, origin, still=still)
    shape = (snapshots := arrays.pop(name)[None] if still and not stack.axes else arrays.pop(name)).shape
    settings, shown, used = _settings(arrays, shape)
    if still:
        settings = {key: settings[key] for key in ("bounds", *"xyz") if key in settings}
        axes = stack.axes or "t" + (shown or "xyz"[: len(shape) - 1]).replace("t", "")
    if times is not None:
        stack.clock, settings["t"] = None, times
        stack.labels.pop("time", None)
    if bounds is not None:
        settings["bounds"] = bounds
        stack.labels = {key: text for key, text in stack.labels.items() if key in ("time", "source")}
    stated = np.ravel(as_field("times", settings.get("t", 1.0))).astype(float)
    times = None if len(stated) == 1 else stated  # One number is the horizon.
    axes = _order(axes, shape, times, stack.matlab, stack.axes or shown)
    unused = [key for key in arrays if key not in used]
    notes = [*stack.notes, f"Array: {name!r} of shape {shape}, with axes {axes!r}"]
    notes += [f"Not used: {', '.join(unused)}"] * bool(unused)
    notes += [f"No times were given, so they run evenly from 0 to {stated[0]:g}"] if times is None else []
    notes += ["No bounds were given, so lengths have no unit"] * (not {"bounds", "x"} & set(settings))

    snapshots = _arranged(name, snapshots, axes)
    times = np.linspace(0, stated[0], len(snapshots)) if times is None else times
    if len(times) != len(snapshots):
        raise ValueError(f"there are {len(times)} times, but {name} of shape {shape} has {len(snapshots)} snapshots")
    require("times", times, np.isfinite, "finite")
    for key in (key for key in MAPS if key in settings):
        settings[key] = _arranged(key, settings[key], axes.replace("t", ""))
        require_shape(key, settings[key], snapshots.shape[1:], "a snapshot's shape")
    for k, axis in enumerate("xyz"[: snapshots.ndim - 1]):
        if np.ndim(centres := settings.get(axis, 0)) == 1 and len(centres) > 1 and (np.diff(1.0 * centres) < 0).all():
            snapshots, settings[axis] = np.flip(snapshots, k + 1), centres[::-1]
            settings |= {key: np.flip(settings[key], k) for key in MAPS if key in settings}
    return Film(snapshots, times, settings, notes, stack)
