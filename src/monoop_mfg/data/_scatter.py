"""How fast agents wander, from how far each sighting lies off the line through two others of its track.

Noise in the positions adds the same at every distance between them, diffusion adds in proportion to it, and a smooth
turn with its fourth power.
"""

from collections.abc import Sequence

import numpy as np

from ._paths import Paths

_LAGS = (1, 2, 3, 4, 6, 8)  # In sightings. Over longer spans, sides and turns hide the diffusion.
_FEWEST = 100  # Triples at one lag.
_FAVOURED = 0.1  # The share of the misfit that may remain. Any third cause explains some, as with swaying walkers.
_JUMP = 55  # Times the median square, which for normal errors is 5 standard deviations. Beyond it lie tracking errors.


def _triples(paths: Paths, lag: int) -> np.ndarray:
    """For each, its mean square off the line, and what a unit of diffusion, noise and acceleration adds to that."""
    middle = lag + np.flatnonzero(paths.path[: -2 * lag] == paths.path[2 * lag :])
    before, now, after = (paths.rows(middle + shift) for shift in (-lag, 0, lag))
    early, late = now.times - before.times, after.times - now.times
    share = early / (early + late)
    off = now.points - before.points - share[:, None] * (after.points - before.points)
    return np.stack([np.mean(off**2, 1), 2 * share * late, 1 + share**2 + (1 - share) ** 2, (early * late / 2) ** 2], 1)


def _table(runs: Sequence[Paths]) -> np.ndarray:
    """For each lag, what a unit of each cause adds, as a share of the mean square. With few triples it is 0."""
    table = np.zeros((len(_LAGS), 3))
    for own, lag in zip(table, _LAGS, strict=True):
        rows = np.concatenate([_triples(paths, lag) for paths in runs])
        if len(rows) >= _FEWEST and (usual := np.median(rows[:, 0])) > 0:
            square, *causes = rows[rows[:, 0] <= _JUMP * usual].mean(0)
            own[:] = causes / square
    return table


def _causes(table: np.ndarray) -> np.ndarray:
    import scipy.optimize

    return scipy.optimize.nnls(table / table.max(0), np.ones(len(table)))[0] / table.max(0)


def diffusion_of(runs: Sequence[Paths]) -> float:
    """In the paths' own units. It is 0 unless, from each half of the agents, it predicts the other's scatter better."""
    tables = np.array([_table([paths.rows(paths.agent % 2 == half) for paths in runs]) for half in (0, 1)])
    if (usable := tables[:, :, 0].all(0)).sum() < 3:
        return 0.0

    def misfit(causes: slice) -> float:
        pairs = tables[:, usable, causes], tables[::-1, usable, causes]
        return sum(np.sum((other @ _causes(own) - 1) ** 2) for own, other in zip(*pairs, strict=True))

    favoured = misfit(slice(None)) < _FAVOURED * misfit(slice(1, None))
    return float(_causes(_table(runs)[usable])[0]) if favoured else 0.0
