"""The regions that closed cells cut a box into, and the mass that each holds."""

from typing import Any

import numpy as np
import scipy.ndimage

from ..problem._checks import Field, concrete
from ..problem._grid import Grid
from ._form import Form


class StrandedError(ValueError):
    """Some region has too much or too little mass for what the game asks of it."""


def rooms(closed: Field | None, grid: Grid) -> np.ndarray:
    """A number from 1 up for each region that walls close off, and 0 in the walls. Mass moves through faces only."""
    labelled: Any = scipy.ndimage.label(np.ones(grid.shape) if closed is None else ~np.asarray(closed))
    room, names = labelled[0], np.arange(labelled[1] + 1)
    for axis in np.flatnonzero(grid.periodic):
        for first, last in np.unique(np.moveaxis(room.take([0, -1], axis), axis, -1).reshape(-1, 2), axis=0):
            if first and last:
                names[names == names[last]] = names[first]
    return np.unique(names, return_inverse=True)[1][room]


def sums(room: np.ndarray, field: Field) -> np.ndarray:
    """Over each room. The first is that of the closed cells."""
    return np.bincount(room.ravel(), np.asarray(field, float).ravel())


def masses_known(form: Form) -> bool:
    return concrete(form.start, form.gain, form.closed)


def masses(form: Form, room: np.ndarray) -> np.ndarray:
    """The sum of the density over each room, on each slice."""
    gains = [] if form.gain is None else [sums(room, step) * form.grid.time_step for step in form.gain]
    found = np.cumsum([sums(room, form.start), *gains], 0)
    return np.broadcast_to(found, (form.grid.steps + 1, found.shape[1]))


def tolerance(*fields: Field | None) -> float:
    """The relative difference of two masses that is put down to the rounding of these inputs."""
    return 1e-6 if all(field.dtype == np.float64 for field in fields if field is not None) else 1e-4


def cell_in(room: np.ndarray, number: Any) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(room == number)[0])


def slack(form: Form, masses: np.ndarray) -> float:
    """The mass that counts as none, since it may be all that rounding leaves when a gain takes everything."""
    return 0.0 if form.gain is None else tolerance(form.start, form.gain) / 1000 * float(masses.sum(1).max())
