"""Whole runs as a test: each is predicted from the others, given only where and when its agents come and go."""

import dataclasses
import functools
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

Predictor = Callable[[list[Scene]], list[np.ndarray]]  # The velocities in the scenes of one run.


@dataclasses.dataclass(frozen=True)
class Runs:
    """`runs` says to which run each scene belongs."""

    scenes: Sequence[Scene]
    runs: Sequence[int]
    fitted: Callable[[Guess, list[Scene]], Fit]

    def _errors(self, trained: Callable[[list[Scene]], Predictor]) -> np.ndarray:
        pairs, errors = list(zip(self.scenes, self.runs, strict=True)), np.zeros(max(self.runs) + 1)
        for fold in range(min(_FOLDS, len(errors))):
            predict = trained([scene for scene, run in pairs if run % _FOLDS != fold])
            for held in range(fold, len(errors), _FOLDS):
                own = [scene for scene, run in pairs if run == held]
                errors[held] = _verdict.velocity_error(predict(own), velocities_of(own))
        return errors

    def _by_game(self, guess: Guess, others: list[Scene]) -> Predictor:
        def velocities(scene: Scene) -> np.ndarray:
            found, _, velocity = played(carried(fit, scene.game, fit._all()), fit.mobility, throw=False)
            return velocity if found.converged else np.nan * velocity

        fit = self.fitted(guess, others)
        return lambda own: list(map(velocities, guess.posed(own)))

    @functools.cached_property
    def _rivals(self) -> tuple[np.ndarray, np.ndarray]:
        def by_field(others: list[Scene]) -> Predictor:
            field = _verdict.mean_field(velocities_of(others), others[0].game)
            return lambda own: [field] * len(own)

        return self._errors(functools.partial(self._by_game, Guess(FLAT, "mobility"))), self._errors(by_field)

    def held_out(self, guess: Guess) -> np.recarray:
        """Each run's error, and those of a constant map and of the others' mean field. NaN marks a failed solve."""
        rows = zip(self._errors(functools.partial(self._by_game, guess)), *self._rivals, strict=True)
        return table(list(rows), error=float, constant=float, mean_field=float)


def pooled(runs: np.recarray) -> list[float]:
    return [float(np.sqrt(np.mean(runs[name] ** 2))) for name in runs.dtype.names or ()]


def fails_some(runs: np.recarray) -> bool:
    return not all(map(_verdict.beats, runs.error, runs.constant))


def run_doubts(runs: np.recarray) -> list[str]:
    error, constant, _ = pooled(runs)
    return ["it predicts an unseen run no better than a constant map"] * (not _verdict.beats(error, constant))
