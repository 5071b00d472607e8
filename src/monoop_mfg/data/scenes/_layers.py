"""Rasters of the ground, placed on a scene's grid."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.ndimage

from ...problem._earth import Plane
from ...problem._grid import Grid
from ...unknowns._layers import LinearMobility, indicators, joined
from ..readers._snapshots import Film, read_snapshots
from ..readers.grids._tiff import FROM_THE_TOP
from ._scene import Scene
from ._snapshots import box_of

_MOST_SAMPLES = 4_000_000  # In all cells together. Beyond them a cell's mean is that of an even lattice of its pixels.
_COVERED = 0.5  # The least share of the box in which a raster must have values.


def _is_bare(film: Film) -> bool:
    return not {"bounds", "x"} & set(film.settings) or film.stack.labels.get("length") == "px"


def _frame(name: str, film: Film, grid: Grid, labels: dict[str, str]) -> tuple[Any, np.ndarray]:
    """What takes the scene's points to the raster's coordinates, and in those its first and last edges."""
    own, box = film.stack.labels, np.array(grid.bounds)
    lengths = own.get("length"), labels.get("length")
    if _is_bare(film):
        upwards = film.stack.pictured and lengths[1] != "px" and labels.get("rows") != FROM_THE_TOP
        return np.asarray, np.array([box[0], box[1, ::-1]]) if upwards and grid.ndim == 2 else box
    edges, theirs, ours = np.array(box_of(film.settings, film.snapshots.shape[1:])), Plane.of(own), Plane.of(labels)
    if theirs and ours:
        return lambda points: theirs.flat(*ours.degrees(points)), edges
    if theirs or ours:
        raise ValueError(f"the layer {name!r} and the data must both have longitudes and latitudes, or neither")
    if all(lengths) and lengths[0] != lengths[1]:
        raise ValueError(f"the layer {name!r} is in {lengths[0]}, but the data are in {lengths[1]}: convert one")
    return np.asarray, edges


def _sampled(name: str, source: Any, scene: Scene, *, codes: bool) -> tuple[np.ndarray, list[str]]:
    """The raster on a lattice with a whole number of points along each cell, and notes on it."""
    grid, source = scene.game.grid, np.ma.filled(1.0 * source, np.nan) if np.ma.isMaskedArray(source) else source
    film = read_snapshots(source, name, None, times=None, bounds=None, still=True)
    if (raster := film.snapshots[0]).ndim != grid.ndim or not np.isfinite(raster).any():
        raise ValueError(f"the layer {name!r} of shape {raster.shape} must have values, along {grid.ndim} axes")
    moved, edges = _frame(name, film, grid, scene.observations.labels)

    def pixels(points: np.ndarray) -> np.ndarray:
        return np.moveaxis((moved(points) - edges[:, 0]) / np.diff(edges)[:, 0] * raster.shape, -1, 0)

    most = max(int((_MOST_SAMPLES / math.prod(grid.shape)) ** (1 / grid.ndim)), 1)
    counts = np.clip(np.ceil(np.abs(np.diff(pixels(np.transpose(grid.bounds)))[:, 0]) / grid.shape - 1e-6), 1, most)
    lattice = Grid((counts * grid.shape).astype(int), 1, grid.bounds)
    places, missing = pixels(np.moveaxis(lattice.centres, 0, -1)), ~np.isfinite(raster)
    known = scipy.ndimage.map_coordinates(~missing, places - 0.5, order=0, mode="grid-constant").mean()
    if known < _COVERED:
        raise ValueError(f"the layer {name!r} has values in only {known:.0%} of the box {grid.bounds}: check its place")
    nearest: Any = scipy.ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    found = scipy.ndimage.map_coordinates(raster[tuple(nearest)], places - 0.5, order=int(not codes), mode="nearest")
    note = f"Layer {name}: {' x '.join(map(str, raster.shape))} cells, from {found.min():.3g} to {found.max():.3g}"
    note += "; it has no coordinates, so it is taken to cover the box" * _is_bare(film)
    return found, [note + f"; {1 - known:.1%} of the box takes the nearest value" * bool(known < 1)]


def placed(model: Any, scene: Scene) -> tuple[Any, list[str]]:
    """The model with any rasters as means over the scene's cells, and notes on them."""
    if not isinstance(model, LinearMobility):
        return model, []
    shape, each, notes = scene.game.grid.shape, [], []
    for codes, sources in enumerate((model.layers, model.classes)):
        for name, source in sources.items():
            found, said = _sampled(name, source, scene, codes=bool(codes))
            blocks = [n for cells, points in zip(shape, found.shape, strict=True) for n in (cells, points // cells)]
            parts = (indicators(name, found) if codes else {name: found}).items()
            each.append({key: part.reshape(blocks).mean(tuple(range(1, len(blocks), 2))) for key, part in parts})
            notes += said
    return dataclasses.replace(model, layers=joined(each), classes={}), notes
