"""A map whose logarithm is linear in layers that the user has."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..problem._checks import as_field, require
from ..problem._grid import Grid
from ..problem._resample import cell_means

PREFIX = "layer."  # Of a coefficient's key among a fit's estimates.
_MOST_CLASSES = 64  # A raster with more values is one of measurements.
_DISTINCT = 1e-3  # The least share of a layer's deviation that no blend of the earlier ones may explain.


def _named(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"layers and classes must map names to rasters, as {{'slope': array}} does, not {type(given)}")
    for name in given or ():
        if not isinstance(name, str) or not name or "/" in name:
            raise ValueError(f"the name of a layer must be text without a slash, not {name!r}")
    return dict(given or {})


class LinearMobility(eqx.Module):
    """`log(mobility)` is a constant, plus each layer times its coefficient, plus a number for each class.

    An array covers the grid's box, with x as its first axis, in cells of any size. A study also takes files and
    xarray objects, and places them by their coordinates. `fit.coefficients` has the results.

    Attributes:
        layers: Rasters of numbers, by name.
        classes: Rasters of whole codes, by name. Each code but the lowest gets a coefficient, such as `"cover=2"`.
        remainder: Add a smooth map for what the layers miss, of a size that is chosen from the data. Without it the
            intervals hold only if they miss nothing.

    >>> sorted(LinearMobility({"slope": [0.0, 0.1, 0.3]}, classes={"cover": [1, 2, 1]}).classes)
    ['cover']
    """

    layers: dict[str, Any] = eqx.field(default=None, converter=_named)
    classes: dict[str, Any] = eqx.field(default=None, converter=_named, kw_only=True)
    remainder: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not (self.layers or self.classes):
            raise ValueError("LinearMobility needs at least one layer or raster of classes")
        if not isinstance(self.remainder, bool | np.bool_):
            raise TypeError(f"remainder must be True or False, not {self.remainder!r}")


def indicators(name: str, codes: np.ndarray) -> dict[str, np.ndarray]:
    """For each class but the lowest, where it is."""
    require(f"the classes of {name!r}", codes, lambda code: code == np.round(code), "whole numbers")
    if not 2 <= len(found := np.unique(codes)) <= _MOST_CLASSES:
        raise ValueError(f"{name!r} must have 2 to {_MOST_CLASSES} classes inside the box, but has {len(found)}")
    return {f"{name}={code:.0f}": 1.0 * (codes == code) for code in found[1:]}


def _raster(name: str, given: Any, grid: Grid) -> np.ndarray:
    if hasattr(given, "coords") or np.asarray(given).dtype.kind in "OUS":
        raise TypeError(f"invert takes the layer {name!r} only as a plain array: a study places files and coordinates")
    raster = np.asarray(as_field(f"the layer {name!r}", np.ma.filled(np.ma.asarray(given, float), np.nan)))
    if raster.ndim != grid.ndim or not raster.size:
        raise ValueError(f"the layer {name!r} has shape {raster.shape}, but must have the grid's {grid.ndim} axes")
    require(f"the layer {name!r}", raster, np.isfinite, "finite")
    return raster


def joined(each: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    names = [name for own in each for name in own]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two layers are called {twice[0]!r}")
    return {name: raster for own in each for name, raster in own.items()}


def standardised(model: LinearMobility, grid: Grid, closed: Any) -> tuple[dict[str, float], np.ndarray]:
    """Each layer's deviation over the cells that are not `closed`, and the layers in that unit about their means."""
    each = [{name: _raster(name, raster, grid)} for name, raster in model.layers.items()]
    each += [indicators(name, _raster(name, codes, grid)) for name, codes in model.classes.items()]
    rasters, free = joined(each), np.ones(grid.shape, bool) if closed is None else ~np.asarray(closed)
    fields, units = np.stack([cell_means(raster, grid.shape, 2) for raster in rasters.values()]), {}
    for count, (name, field) in enumerate(zip(rasters, fields, strict=True)):
        units[name] = float(field[free].std())
        if not units[name] > 64 * np.finfo(float).eps * np.abs(field[free]).max():
            raise ValueError(f"the layer {name!r} is the same in all open cells, so nothing can tell its coefficient")
        field[:] = (field - field[free].mean()) / units[name]
        earlier = fields[:count, free].T
        if np.std(field[free] - earlier @ np.linalg.lstsq(earlier, field[free])[0]) < _DISTINCT:
            raise ValueError(f"on this grid the layer {name!r} is a blend of {list(units)[:-1]}: leave one out")
    return units, fields - fields.mean(tuple(range(1, fields.ndim)), keepdims=True)
