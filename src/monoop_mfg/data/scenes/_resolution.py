"""The box, the grid and the smoothing that suit some tracks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._tracks import Tracks
from ._scene import sides_of

_MARGIN = 0.1  # Of the agents' longest extent.
_SPILLED = 0.3  # Noise carries about this share of the sightings within one standard deviation of a wall beyond it.
_MOST_SPILLED = 0.01  # Between rare sightings, turns pass for noise.
_FINEST_EDGE = 30  # An edge is rounded to at most this part of the longest side.
_LONGEST = 2.0  # The most by which narrowness multiplies the cells along the longest side.
_WIDTHS = np.geomspace(0.7, 11.2, 13)  # In cells.
# The best width for a density is too wide for a map: it blurs the flow, while the lumps that it removes travel along.
_SHARPER = 0.65
_STRAY = 0.02  # The share of the agents who may turn up anywhere. Without it, one of them would decide the width.


def _longest_extent(points: np.ndarray) -> float:
    if not (extent := float(np.ptp(points, axis=0).max())) > 0:
        raise ValueError("all agents stay at one point, so the tracks say nothing of movement")
    return extent


def box_around(points: np.ndarray) -> np.ndarray:
    """With a margin."""
    margin = _MARGIN * _longest_extent(points)
    return np.stack([points.min(0) - margin, points.max(0) + margin], 1)


def tight_box(points: np.ndarray, noise: float) -> np.ndarray:
    """With none, since a crowd that has kept out of a place is not free to spread into it."""
    extent = _longest_extent(points)
    spilled = min(_SPILLED * noise / extent, _MOST_SPILLED)
    low, high = np.quantile(points, (spilled, 1 - spilled), axis=0)
    middle, sides = (low + high) / 2, np.maximum(high - low, _MARGIN * extent)
    # Round edges give runs over one terrain the same grid, and so the same compiled code. They lean outwards.
    coarsest = sides.max() / _FINEST_EDGE
    unit = max(step for step in np.array([1, 2, 5]) * 10.0 ** np.floor(np.log10(coarsest)) if step <= coarsest * 1.001)
    return np.round(np.stack([middle - sides / 2, middle + sides / 2], 1) / unit + (-0.25, 0.25)) * unit


def cells_across(agents: int) -> int:
    """Along the side of a square: from 16 for ten agents to 40 for 30 000."""
    return 4 * round(3.2 * agents ** (1 / 9))


def resolution_for(runs: list[Tracks], bounds: Any, cells: Any, steps: Any) -> dict[str, Any]:
    """The cells along the longest side and the time steps: as given, or for `None` what suits the agents.

    A narrow box gets as many cells in all as a square.
    """
    sides = sides_of(bounds, runs[0].positions.shape[1])
    across = cells_across(sum(run._agents for run in runs))
    suited = round(across * min(sides.max() / np.exp(np.log(sides).mean()), _LONGEST))
    return dict(cells=suited if cells is None else cells, steps=across // 2 if steps is None else steps)


def width_for(halves: list[np.ndarray], smoothed: Callable[[np.ndarray, float], np.ndarray]) -> float:
    """From the width at which each half of the counts, once `smoothed`, best predicts the other."""

    def likelihood(width: float) -> float:
        found = [smoothed(own, width) for own in halves]
        pairs = zip(found, reversed(halves), strict=True)
        return sum(float(np.sum(other * np.log(own + _STRAY * own.mean()))) for own, other in pairs)

    return _SHARPER * float(max(_WIDTHS, key=likelihood) if all(half.any() for half in halves) else _WIDTHS[-1])
