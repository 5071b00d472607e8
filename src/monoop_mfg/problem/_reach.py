"""Whether the mass can get to the target at all."""

from typing import Any

import numpy as np
import scipy.ndimage

from ._checks import Field, require
from ._grid import Grid


class StrandedError(ValueError):
    """Some region has too much or too little mass for what the game asks of it."""


def rooms(walls: Field | None, grid: Grid) -> np.ndarray:
    """A number from 1 up for each region that walls close off, and 0 in the walls. Mass moves through faces only."""
    labelled: Any = scipy.ndimage.label(np.ones(grid.shape) if walls is None else ~np.asarray(walls))
    room, names = labelled[0], np.arange(labelled[1] + 1)
    for axis in np.flatnonzero(grid.periodic):
        for first, last in np.unique(np.moveaxis(room.take([0, -1], axis), axis, -1).reshape(-1, 2), axis=0):
            if first and last:
                names[names == names[last]] = names[first]
    return np.unique(names, return_inverse=True)[1][room]


def _last_masses(room: np.ndarray, first: np.ndarray, gains: np.ndarray, tolerance: float) -> np.ndarray:
    """What each room holds at the end, if no step takes more from it than there is."""
    require("source", np.where(room == 0, gains, 0), lambda gain: gain == 0, "zero in the walls")
    changes = np.stack([np.bincount(room.ravel(), step.ravel()) for step in gains])
    masses = first + np.cumsum(changes, 0)
    slack = tolerance * max(first.sum(), masses.sum(1).max())
    if (masses < -slack).any():
        step, worst = np.argwhere(masses < -slack)[0]
        cell = tuple(int(i) for i in np.argwhere(room == worst)[0])
        place = f" from the region that holds cell {cell}" if room.max() > 1 else ""
        raise StrandedError(
            f"source removes more mass than there is: in step {step} it takes {-changes[step, worst]:.6g}{place}, "
            f"but only {masses[step, worst] - changes[step, worst]:.6g} is left (as sums of the density over the cells)"
        )
    if masses[-1].sum() <= slack:
        raise ValueError("source leaves no mass at the end, so nothing can approach the target: remove a little less")
    return np.where(masses[-1] > slack, masses[-1], 0)


def require_reachable(initial: Field, gains: Field | None, target: Field, room: np.ndarray, *, hard: bool) -> None:
    """`gains` is the density that the source adds in each step, and `room` is from `rooms`."""
    exact = all(field.dtype == np.float64 for field in (initial, target, gains) if field is not None)
    tolerance = 1e-6 if exact else 1e-4
    require("initial", np.where(room == 0, initial, 0), lambda mass: mass == 0, "zero in the walls")
    if hard:
        wanted = "zero in the walls, which make it unreachable there, since terminal is infinite"
        require("target", np.where(room == 0, target, 0), lambda mass: mass == 0, wanted)
    have, want = (np.bincount(room.ravel(), np.asarray(d, float).ravel()) for d in (initial, target))
    if gains is not None:
        have = _last_masses(room, have, np.asarray(gains, float), tolerance / 1000)
    if hard and abs(want.sum() / have.sum() - 1) > tolerance:
        mass, total = "initial", "initial.sum()"
        if gains is not None:
            mass, total = "initial plus what source adds", "(initial.sum() + source.sum() * grid.time_step)"
        raise ValueError(
            f"with terminal=inf the target must have the mass of {mass}, but has {want.sum() / have.sum():.7g} times "
            f"as much: multiply it by {total} / target.sum()"
        )
    have, want = have[1:] / have.sum(), want[1:] / max(want[1:].sum(), 1e-300)
    # A finite terminal weight tolerates an imbalance, but not a crowd or a target that is shut in alone.
    stranded = np.abs(have - want) > tolerance if hard else ((have > 0) & (want == 0)) | ((have == 0) & (want > 0.5))
    if stranded.any():
        worst = int(np.argmax(stranded * np.abs(have - want)))
        cell = tuple(int(i) for i in np.argwhere(room == worst + 1)[0])
        raise StrandedError(
            f"the walls make the target unreachable: the region that holds cell {cell} has {100 * have[worst]:.6g} % "
            f"of the {'initial' if gains is None else 'final'} mass and {100 * want[worst]:.6g} % of the target's"
        )
