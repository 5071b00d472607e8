"""Whole runs as a test: each is predicted from the others, given only where and when its agents come and go."""

from collections.abc import Callable, Sequence

import numpy as np

from ..data.scenes._scene import Scene
from ..inverse._fit import Fit
from ..inverse._forecast import carried, played
from ..methods._method import table
from . import _verdict
from ._guess import FLAT, Guess
from ._halves import velocities_of

_FOLDS = 5  # With more runs, several are held out at once.


def held_out_runs(
    scenes: Sequence[Scene], runs: Sequence[int], guess: Guess, fitted: Callable[[Guess, list[Scene]], Fit]
) -> np.recarray:
    """For each run the errors of the fit, of a constant map and of the others' mean field. NaN marks a failed solve."""

    def velocities(fit: Fit, scene: Scene) -> np.ndarray:
        found, _, velocity = played(carried(fit, scene.game, fit._all()), fit.mobility, throw=False)
        return velocity if found.converged else np.nan * velocity

    guesses, rows = (guess, Guess(FLAT, "mobility")), {}
    for fold in range(min(_FOLDS, max(runs) + 1)):
        others = [scene for scene, run in zip(scenes, runs, strict=True) if run % _FOLDS != fold]
        fits, field = (
            [fitted(each, others) for each in guesses],
            _verdict.mean_field(velocities_of(others), others[0].game),
        )
        for run in range(fold, max(runs) + 1, _FOLDS):
            own = [scene for scene, index in zip(scenes, runs, strict=True) if index == run]
            found = [[velocities(fit, s) for s in each.posed(own)] for each, fit in zip(guesses, fits, strict=True)]
            rows[run] = tuple(
                _verdict.velocity_error(each, velocities_of(own)) for each in (*found, [field] * len(own))
            )
    return table([rows[run] for run in sorted(rows)], error=float, constant=float, mean_field=float)


def pooled(runs: np.recarray) -> list[float]:
    return [float(np.sqrt(np.mean(runs[name] ** 2))) for name in runs.dtype.names or ()]


def run_doubts(runs: np.recarray) -> list[str]:
    error, constant, _ = pooled(runs)
    return ["it predicts an unseen run no better than a constant map"] * (not _verdict.beats(error, constant))
