"""Which of a file's arrays holds the snapshots, and in what order its axes are."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..problem._checks import as_field, require, require_shape
from ._arrays import read_arrays

_DENSITIES = ("densities", "density", "rho", "snapshots")
_SETTINGS = ("times", "time", "t", "bounds", "x", "y", "z", "walls", "initial", "target", "entropy", "terminal")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _choose(arrays: dict[str, Any], variable: str | None, source: str) -> str:
    stacks = [name for name, array in arrays.items() if array.ndim >= 2 and name.lower() not in _SETTINGS]
    found = [variable] if variable else [name for name in arrays if name.lower() in _DENSITIES] or stacks
    if len(found) != 1 or found[0] not in arrays:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"{source} holds {shapes}: say which has the snapshots, by variable=NAME or --variable NAME")
    return found[0]


def _order(axes: str | None, shape: tuple[int, ...], times: np.ndarray | None, matlab: bool) -> str:
    space = "xyz"[: len(shape) - 1]
    if not 2 <= len(shape) <= 4:
        raise ValueError(f"the snapshots must have an axis of time and 1 to 3 of space, but have shape {shape}")
    if axes is not None:
        if sorted(axes) != sorted("t" + space):
            raise ValueError(f"axes must be some order of {'t' + space!r} for shape {shape}, not {axes!r}")
        return axes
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


def gather(
    source: Any, variable: str | None, axes: str | None, **given: Any
) -> tuple[np.ndarray, np.ndarray, dict[str, Any], list[str]]:
    """The snapshots, their times, the other settings, and notes on what was assumed. Axes come in the order t, x, y, z.

    Settings that are `given` take precedence over a file's.
    """
    arrays, matlab = (
        read_arrays(Path(source)) if is_path(source) else ({"densities": as_field("source", source)}, False)
    )
    name = _choose(arrays, variable, str(source) if is_path(source) else "source")
    settings: dict[str, Any] = {key.lower(): a for key, a in arrays.items() if key.lower() in _SETTINGS and key != name}
    settings |= {key: value for key, value in given.items() if value is not None}
    stated = [settings[key] for key in ("times", "time", "t") if key in settings]
    times, shape = np.ravel(as_field("times", stated[0])) if stated else None, arrays[name].shape
    axes = _order(axes, shape, times, matlab)
    unused = [key for key in arrays if key != name and key.lower() not in settings]
    notes = [f"Array: {name!r} of shape {shape}, with axes {axes!r}"]
    notes += [f"Not used: {', '.join(unused)}"] * bool(unused)
    notes += ["No times were given, so they run evenly from 0 to 1"] * (times is None)
    notes += ["No bounds were given, so lengths have no unit"] * (not {"bounds", "x"} & set(settings))

    snapshots = _arranged(name, arrays[name], axes)
    times = np.linspace(0, 1, len(snapshots)) if times is None else times.astype(float)
    if len(times) != len(snapshots):
        raise ValueError(f"there are {len(times)} times, but {name} of shape {shape} has {len(snapshots)} snapshots")
    require("times", times, np.isfinite, "finite")
    for key in ("initial", "target", "walls"):
        if key in settings:
            settings[key] = _arranged(key, settings[key], axes.replace("t", ""))
            require_shape(key, settings[key], snapshots.shape[1:], "a snapshot's shape")
    return snapshots, times, settings, notes
