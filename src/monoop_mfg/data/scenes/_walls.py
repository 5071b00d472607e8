"""Walls as cells of a grid."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...problem._checks import as_field, require
from ...problem._earth import Plane
from ...problem._grid import Grid
from .._torus import Torus
from ..readers._walls import Outline, is_outline, read_outline

# Whether walls lie at some points, and on the lines between two sets of points, which differ along one axis.
Probes = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray, np.ndarray, int], np.ndarray]]


def _from_boxes(grid: Grid, walls: Any) -> np.ndarray:
    """A boolean map as it is, or the cells whose centres lie in some box. A thin box still gets a layer of cells."""
    if np.asarray(walls).dtype == bool and np.shape(walls) == grid.shape:
        return np.asarray(walls)
    boxes = np.asarray(as_field("walls", walls))
    if np.asarray(walls).dtype == bool or boxes.shape[1:] != (grid.ndim, 2):
        raise ValueError(
            f"walls must be a boolean map of shape {grid.shape}, or a list of boxes with a (low, high) pair for each "
            f"of {grid.ndim} axes, but has shape {boxes.shape}"
        )
    require("each wall's high - low", np.diff(boxes), lambda side: side >= 0, "at least 0")
    reach = np.maximum(np.diff(boxes)[..., 0], grid.spacing) / 2 * (1 + 1e-9)
    centres = np.moveaxis(grid.centres, 0, -1)[..., None, :]
    return np.any(np.all(np.abs(Torus.of(grid).shortest(centres - boxes.mean(2))) <= reach, axis=-1), axis=-1)


def _shape_probes(outline: Outline, grid: Grid, labels: dict[str, str], *, inverted: bool) -> Probes:
    import shapely

    shape, box = outline.shape, shapely.box(*np.transpose(grid.bounds).ravel())
    if (plane := Plane.of(labels)) is not None and (np.abs(shape.bounds) <= (360, 90, 360, 90)).all():
        projected = shapely.make_valid(shapely.transform(shape, lambda points: plane.flat(*points.T)))
        shape = projected if projected.intersects(box) or not shape.intersects(box) else shape
    turns = [(-side, 0, side) if wraps else (0,) for _, side, wraps in zip(*Torus.of(grid), strict=True)]
    if any(grid.periodic):
        shape = shapely.union_all(
            [shapely.transform(shape, np.array(shift).__add__) for shift in itertools.product(*turns)]
        )
    if not shape.intersects(box):
        raise ValueError(
            f"the walls of {outline.name} span {shape.bounds}, which is outside the box {grid.bounds}: check their unit"
        )
    shapely.prepare(shape := box.difference(shape) if inverted else shape)
    return (
        lambda points: shapely.intersects_xy(shape, points),
        lambda first, second, _: np.asarray(
            shapely.intersects(shape, shapely.linestrings(np.stack([first, second], -2)))
        ),
    )


def _image_probes(dark: np.ndarray, grid: Grid, labels: dict[str, str], pictured: bool) -> Probes:
    """An image covers the box, with y upwards. Data that are in pixels have y downwards, and give it its place."""
    in_pixels = labels.get("length") in ("px", "pixel", "pixels")
    walls = dark.T if in_pixels or pictured else dark[::-1].T
    low, high = (np.zeros(2), np.array(walls.shape)) if in_pixels else np.transpose(grid.bounds)

    def pixels(points: np.ndarray) -> tuple[np.ndarray, ...]:
        places = np.clip(((points - low) / (high - low) * walls.shape).astype(int), 0, np.array(walls.shape) - 1)
        return tuple(np.moveaxis(places, -1, 0))

    def between(first: np.ndarray, second: np.ndarray, axis: int) -> np.ndarray:
        passed = np.cumsum(walls, axis, np.int32)
        return passed[pixels(second)] > passed[pixels(first)]

    return lambda points: walls[pixels(points)], between


def _cells(grid: Grid, probes: Probes) -> np.ndarray:
    """Those whose centres lie in a wall. Where a thin wall parts two open centres, the nearer cell too."""
    (at, between), centres = probes, np.moveaxis(grid.centres, 0, -1)
    solid = at(centres.reshape(-1, 2)).reshape(grid.shape)
    found = solid.copy()
    for axis in (axis for axis in (0, 1) if grid.shape[axis] > 1):
        ahead = np.eye(2)[axis] * grid.spacing
        facing = (np.indices(grid.shape)[axis] < grid.shape[axis] - 1) | grid.periodic[axis]
        parted = between(centres, centres + ahead, axis) & facing & ~solid & ~np.roll(solid, -1, axis)
        nearer = between(centres, centres + ahead / 2, axis)
        found |= parted & nearer | np.roll(parted & ~nearer, 1, axis)
    return found


def _from_outline(
    outline: Outline, grid: Grid, mass: np.ndarray, labels: dict[str, str], pictured: bool
) -> tuple[np.ndarray, str]:
    """A polygon or a shade is a wall, unless most of the mass is in it."""
    if grid.ndim != 2:
        raise ValueError(
            f"the walls of {outline.name} are flat, but the data have {grid.ndim} dimension(s): give boxes"
        )

    def probes(inverted: bool) -> Probes:
        if outline.dark is None:
            return _shape_probes(outline, grid, labels, inverted=inverted)
        return _image_probes(outline.dark ^ inverted, grid, labels, pictured)

    inside = probes(False)[0](np.moveaxis(grid.centres, 0, -1).reshape(-1, 2))
    inverted = outline.walkable or bool(mass.ravel()[inside].sum() > mass.sum() / 2)
    what = ("the shapes", "all outside the shapes") if outline.dark is None else ("the dark pixels", "the light pixels")
    found = _cells(grid, probes(inverted))
    share = mass[found].sum() / mass.sum()
    return found, f"Walls: {what[inverted]} of {outline.name}; {found.sum()} cells, with {share:.1%} of the mass"


def wall_cells(
    grid: Grid, walls: Any, mass: np.ndarray, labels: dict[str, str], *, pictured: bool = False
) -> tuple[np.ndarray | None, list[str]]:
    """The walls of `from_tracks` as a boolean map, and notes on how they were understood."""
    if walls is None:
        return None, []
    parts = [walls] if is_outline(walls) else list(walls) if isinstance(walls, list | tuple) else []
    drawn = [_from_outline(read_outline(part), grid, mass, labels, pictured) for part in parts if is_outline(part)]
    boxes = [part for part in parts if not is_outline(part)] if drawn else walls
    maps = [cells for cells, _ in drawn] + ([_from_boxes(grid, boxes)] if not drawn or boxes else [])
    return np.any(maps, axis=0), [note for _, note in drawn]
