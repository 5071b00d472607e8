"""The box, the grid and the smoothing that suit some tracks."""

from collections.abc import Callable
from typing import Any

import numpy as np

_MARGIN = 0.1  # Of the agents' longest extent.
_SPILLED = 0.3  # Noise carries about this share of the sightings within one standard deviation of a wall beyond it.
_MOST_SPILLED = 0.01  # Between rare sightings, turns pass for noise.
_FINEST_EDGE = 30  # An edge is rounded to at most this part of the longest side.
_LONGEST = 2.0  # The most by which narrowness multiplies the cells along the longest side.
_WIDTHS = np.geomspace(0.7, 11.2, 13)  # In cells.
# The best width for a density is too wide for a map: it blurs the flow, while the lumps that it removes travel along.
_SHARPER = 0.65
_STRAY = 0.02  # The share of the agents who may turn up anywhere. Without it, one of them would decide the width.


def box_around(points: np.ndarray) -> np.ndarray:
    """With a margin."""
    low, high = points.min(0), points.max(0)
    if not (high > low).any():
        raise ValueError("all agents stay at one point, so the tracks say nothing of movement")
    margin = _MARGIN * (high - low).max()
    return np.stack([low - margin, high + margin], 1)


def tight_box(points: np.ndarray, noise: float) -> np.ndarray:
    """With none, since a crowd that has kept out of a place is not free to spread into it."""
    box_around(points)  # Refuses a single point.
    spilled = min(_SPILLED * noise / np.ptp(points, axis=0).max(), _MOST_SPILLED)
    low, high = np.quantile(points, (spilled, 1 - spilled), axis=0)
    middle, sides = (low + high) / 2, np.maximum(high - low, _MARGIN * np.ptp(points, axis=0).max())
    # Round edges give runs over one terrain the same grid, and so the same compiled code. They lean outwards.
    coarsest = sides.max() / _FINEST_EDGE
    unit = max(step for step in np.array([1, 2, 5]) * 10.0 ** np.floor(np.log10(coarsest)) if step <= coarsest * 1.001)
    return np.round(np.stack([middle - sides / 2, middle + sides / 2], 1) / unit + (-0.25, 0.25)) * unit


def resolution_for(agents: int, bounds: Any) -> tuple[int, int]:
    """The cells along the longest side, and the time steps.

    A square gets from 16² cells for ten agents to 40² for 30 000. A narrower box gets as many cells in all.
    """
    sides, across = np.diff(bounds)[:, 0], 4 * round(3.2 * agents ** (1 / 9))
    return round(across * min(sides.max() / np.exp(np.log(sides).mean()), _LONGEST)), across // 2


def width_for(halves: list[np.ndarray], smoothed: Callable[[np.ndarray, float], np.ndarray]) -> float:
    """From the width at which each half of the counts, once `smoothed`, best predicts the other."""

    def likelihood(width: float) -> float:
        found = [smoothed(own, width) for own in halves]
        pairs = zip(found, reversed(halves), strict=True)
        return sum(float(np.sum(other * np.log(own + _STRAY * own.mean()))) for own, other in pairs)

    return _SHARPER * float(max(_WIDTHS, key=likelihood) if all(half.any() for half in halves) else _WIDTHS[-1])
