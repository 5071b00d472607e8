"""How fast agents wander, from how far each sighting lies off the line through two others of its track.

Noise in the positions adds the same at every distance between them, diffusion adds in proportion to it, and a smooth
turn with its fourth power.
"""

from collections.abc import Sequence

import numpy as np

from ._paths import Paths

_LAGS = (1, 2, 3, 4, 6, 8)  # In sightings. Over longer spans, sides and turns hide the diffusion.
_FEWEST = 100  # Triples at one lag.
_JUMP = 55  # Times the median square, which for normal errors is 5 standard deviations. Beyond it lie tracking errors.


def _triples(paths: Paths, lag: int) -> np.ndarray:
    """For each, its mean square off the line, and what a unit of diffusion, noise and acceleration adds to that."""
    middle = lag + np.flatnonzero(paths.path[: -2 * lag] == paths.path[2 * lag :])
    before, now, after = (paths.rows(middle + shift) for shift in (-lag, 0, lag))
    early, late = now.times - before.times, after.times - now.times
    share = early / (early + late)
    off = now.points - before.points - share[:, None] * (after.points - before.points)
    return np.stack([np.mean(off**2, 1), 2 * share * late, 1 + share**2 + (1 - share) ** 2, (early * late / 2) ** 2], 1)


def diffusion_of(runs: Sequence[Paths]) -> float:
    """In the paths' own units. It is 0 if the tracks are too short to tell it from noise."""
    import scipy.optimize

    means = []
    for lag in _LAGS:
        rows = np.concatenate([_triples(paths, lag) for paths in runs])
        if len(rows) >= _FEWEST and (usual := np.median(rows[:, 0])) > 0:
            means.append(rows[rows[:, 0] <= _JUMP * usual].mean(0))
    if len(means) < 3:
        return 0.0
    shares = np.array(means)[:, 1:] / np.array(means)[:, :1]
    return float(scipy.optimize.nnls(shares / shares.max(0), np.ones(len(means)))[0][0] / shares[:, 0].max())
