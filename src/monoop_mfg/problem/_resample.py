"""The same fields on a finer or a coarser grid of the same box."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from ._grid import Grid

Shape = tuple[int, ...]
Flags = tuple[bool, ...]
_STEEPEST = 0.9  # The share of a cell's density by which a part of it may differ, so that no density turns negative.


def lagrange(positions: np.ndarray, nodes: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The `reach` nearest of the nodes 0, 1, ... to each position, and their weights in the polynomial through them."""
    own, positions = np.arange(min(reach, nodes)), positions[..., None]
    nearest = np.clip(np.floor(positions).astype(int) + 1 - len(own) // 2, 0, nodes - len(own)) + own
    weights = [np.prod((positions - nearest)[..., own != k] / (k - own[own != k]), axis=-1) for k in own]
    return nearest, np.stack(weights, -1)


def _matrix(columns: np.ndarray, weights: np.ndarray, width: int) -> Any:
    rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    return scipy.sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), (len(columns), width))


def _values(old: int, new: int) -> Any:
    return _matrix(*lagrange((np.arange(new) + 0.5) * old / new - 0.5, old, 6), old)


def _means(old: int, new: int, reach: int) -> Any:
    """Interpolates the mass below each new edge, and takes differences. With a `reach` of 2 it averages overlaps."""
    edges = np.arange(new + 1) * old / new
    whole, (nodes, weights) = np.floor(edges).astype(int), lagrange(edges, old + 1, reach)
    # Only the mass beyond the whole cells is interpolated, so that far cells add no rounding error to a thin tail.
    beyond = np.cumsum(weights[:, :0:-1], 1)[:, ::-1] - (nodes[:, :-1] < whole[:, None])
    parts = _matrix(nodes[:, :-1], beyond, old)
    wholes = scipy.sparse.csr_array((np.ones(old), np.arange(old), whole), (new, old))
    return (wholes + parts[1:] - parts[:-1]) * (new / old)


def _round(matrix: Callable[[int, int], Any], old: int, new: int, wraps: bool) -> Any:
    """On a circle, the middle of the matrix for three turns."""
    if not wraps:
        return matrix(old, new)
    return matrix(3 * old, 3 * new)[new : 2 * new] @ scipy.sparse.vstack([scipy.sparse.eye_array(old)] * 3)


def _each_axis(field: Any, shape: Shape, periodic: Flags, change: Callable[..., np.ndarray]) -> np.ndarray:
    """`periodic` holds the flags of the last axes."""
    field = np.asarray(field, float)
    for axis, new in enumerate(shape, -len(shape)):
        if field.shape[axis] != new:
            rows, wraps = np.moveaxis(field, axis, 0), -axis <= len(periodic) and periodic[axis]
            field = np.moveaxis(change(rows.reshape(len(rows), -1), new, wraps).reshape(new, *rows.shape[1:]), 0, axis)
    return field


def point_values(field: Any, shape: Shape, periodic: Flags = ()) -> np.ndarray:
    """From values at the cells' centres, those at the centres of `shape`. It acts on the last axes."""
    return _each_axis(field, shape, periodic, lambda rows, new, wraps: _round(_values, len(rows), new, wraps) @ rows)


def point_values_transposed(field: Any, shape: Shape, periodic: Flags = ()) -> np.ndarray:
    """The transpose of `point_values` from `shape` to that of `field`."""
    return _each_axis(field, shape, periodic, lambda rows, old, wraps: _round(_values, old, len(rows), wraps).T @ rows)


def _averaged(rows: np.ndarray, new: int, wraps: bool, reach: int) -> np.ndarray:
    return _round(functools.partial(_means, reach=reach), len(rows), new, wraps) @ rows


def cell_means(field: Any, shape: Shape, reach: int = 6, periodic: Flags = ()) -> np.ndarray:
    """From means over the cells, those over the cells of `shape`. The total is kept."""
    return _each_axis(field, shape, periodic, functools.partial(_averaged, reach=reach))


def _density(field: np.ndarray, grid: Grid) -> np.ndarray:
    def limited(rows: np.ndarray, new: int, wraps: bool) -> np.ndarray:
        flat, curved = (_averaged(rows, new, wraps, reach) for reach in (2, 6))
        return flat + np.clip(curved - flat, -_STEEPEST * flat, _STEEPEST * flat)

    found = _each_axis(field, grid.shape, grid.periodic, limited)
    return found * (np.mean(field) / np.mean(found))


def side_rules(periodic: Flags) -> Any:
    """SciPy's names for what lies beyond each axis."""
    return ["wrap" if wraps else "reflect" for wraps in periodic]


def blurred(field: np.ndarray, width: float, periodic: Flags) -> np.ndarray:
    """By a Gaussian of so many cells."""
    return scipy.ndimage.gaussian_filter(field, width, mode=side_rules(periodic))


def steepness(field: np.ndarray, periodic: Flags) -> np.ndarray:
    """The range of its values in each cell and the neighbours."""
    return np.add(*(scipy.ndimage.maximum_filter(side * field, 3, mode=side_rules(periodic)) for side in (1, -1)))


def nearest_outside(blocked: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """For each cell, the index of the nearest that is not `blocked`."""
    options: Any = dict(sampling=grid.spacing, return_distances=False, return_indices=True)
    margins = [n * wraps for n, wraps in zip(grid.shape, grid.periodic, strict=True)]
    found = scipy.ndimage.distance_transform_edt(np.pad(blocked, [(n, n) for n in margins], "wrap"), **options)
    own = tuple(slice(margin, margin + n) for margin, n in zip(margins, grid.shape, strict=True))
    return tuple(places[own] % n for places, n in zip(np.asarray(found), grid.shape, strict=True))


@dataclasses.dataclass(frozen=True)
class Regridding:
    """The ways in which a field moves from the `old` grid to the `new`. Its values in `closed` cells are not used."""

    old: Grid
    new: Grid
    closed: Any

    def _filled(self, field: Any) -> np.ndarray:
        field = np.asarray(field, float)
        return field if self.closed is None else field[..., *nearest_outside(np.asarray(self.closed), self.old)]

    def _in_time(self, field: np.ndarray) -> np.ndarray:
        """A map for each step holds throughout that step."""
        return field if field.ndim == self.new.ndim else cell_means(field, (self.new.steps, *self.new.shape), 2)

    def maps(self, fields: Any) -> np.ndarray:
        """Any stack of values at the cells' centres."""
        return point_values(self._filled(fields), self.new.shape, self.new.periodic)

    def values(self, field: Any) -> np.ndarray:
        return self._in_time(self.maps(field))

    def signed(self, field: Any) -> np.ndarray:
        """Values that stay positive, or non-negative, if they were."""
        if np.all(np.asarray(field) > 0):
            return np.exp(self.values(np.log(field)))
        return np.maximum(self.values(field), 0) if np.all(np.asarray(field) >= 0) else self.values(field)

    def limited(self, field: Any) -> np.ndarray:
        """Values that leave their cell's by no more than those around it do, both up and down. A jump stays one."""
        field = self._filled(field)
        modes = side_rules(self.old.periodic)
        low, high = (f(field, 3, mode=modes) for f in (scipy.ndimage.minimum_filter, scipy.ndimage.maximum_filter))
        play = np.minimum(field - low, high - field)
        return np.clip(self.values(field), *(cell_means(field + side * play, self.new.shape, 2) for side in (-1, 1)))

    def mask(self, cells: Any) -> np.ndarray:
        """It suits only a finer grid, since a coarse cell cannot be both wall and gap."""
        return cell_means(cells, self.new.shape, 2) > 0.5

    def density(self, field: Any) -> np.ndarray:
        found = _density(self._filled(field), self.new)
        return found if self.closed is None else found * ~self.mask(self.closed)

    def amounts(self, field: Any) -> np.ndarray:
        """Means over cells, of either sign. A curve across space would reach into closed cells."""
        return self._in_time(cell_means(field, self.new.shape, 6 if self.closed is None else 2, self.new.periodic))
