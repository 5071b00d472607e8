"""Whether the mass can get to the target at all."""

from typing import Any

import numpy as np
import scipy.ndimage

from ._checks import Field, require


def rooms(walls: Field | None, shape: tuple[int, ...]) -> np.ndarray:
    """A number from 1 up for each region that walls close off, and 0 in the walls. Mass moves through faces only."""
    labelled: Any = scipy.ndimage.label(np.ones(shape) if walls is None else ~np.asarray(walls))
    return labelled[0]


def require_reachable(initial: Field, target: Field, walls: Field | None, *, hard: bool) -> None:
    room, tolerance = rooms(walls, initial.shape), 1e-6 if initial.dtype == target.dtype == np.float64 else 1e-4
    require("initial", np.where(room == 0, initial, 0), lambda mass: mass == 0, "zero in the walls")
    if hard:
        wanted = "zero in the walls, which make it unreachable there, since terminal is infinite"
        require("target", np.where(room == 0, target, 0), lambda mass: mass == 0, wanted)
    have, want = (np.bincount(room.ravel(), np.asarray(d, float).ravel()) for d in (initial, target))
    if hard and abs(want.sum() / have.sum() - 1) > tolerance:
        raise ValueError(
            f"with terminal=inf the target must have the mass of initial, but has {want.sum() / have.sum():.7g} times "
            "as much: multiply it by initial.sum() / target.sum()"
        )
    have, want = have[1:] / have.sum(), want[1:] / max(want[1:].sum(), 1e-300)
    # A finite terminal weight tolerates an imbalance, but not a crowd or a target that is shut in alone.
    stranded = np.abs(have - want) > tolerance if hard else ((have > 0) & (want == 0)) | ((have == 0) & (want > 0.5))
    if stranded.any():
        worst = int(np.argmax(stranded * np.abs(have - want)))
        cell = tuple(int(i) for i in np.argwhere(room == worst + 1)[0])
        raise ValueError(
            f"the walls make the target unreachable: the region that holds cell {cell} has {100 * have[worst]:.6g} % "
            f"of the initial mass and {100 * want[worst]:.6g} % of the target's"
        )
