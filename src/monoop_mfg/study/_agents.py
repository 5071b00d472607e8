"""Choosing among the ways to explain some tracks, by how well each half of the agents predicts the other."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..data.scenes._scene import Scene
from ..inverse._fit import Fit
from ..likelihood._devices import Devices
from ..unknowns._asked import names_in
from ..unknowns._models import PiecewiseMobility
from . import _ground, _verdict
from ._current import Current, best_currents
from ._further import Trial, try_further
from ._guess import FLAT, FURTHER, Guess, carried_by
from ._halves import chance_of, judge, velocities_of
from ._runs import Runs, fails_some, pooled

_WITH_POTENTIAL = ["mobility", "potential"]
_DECISIVE = 0.5**0.5  # The share of a map's error below which a current replaces it. A free field beats most a little.

Found = tuple[Trial, list[str]]  # With notes.


@dataclasses.dataclass(frozen=True)
class Search:
    """`noisy` agents wander. `terms` are the further ones to try, or with `None` those of which there is a sign."""

    scenes: Sequence[Scene]
    halves: list[list[Scene]]
    fitted: Callable[[Guess, list[Scene]], Fit]
    doing: Callable[[str], None]
    noisy: bool
    terms: Sequence[str] | None

    def _both(self, guess: Guess) -> list[Fit]:
        return Devices(None).together(functools.partial(self.fitted, guess), self.halves, small=True)

    @functools.cached_property
    def _flat(self) -> list[Fit]:
        self.doing("compiling, and fitting a constant map to each half of the agents")
        return self._both(Guess(FLAT, "mobility"))

    @functools.cached_property
    def _currents(self) -> list[Current]:
        return best_currents(self.halves, chance_of(self.halves, noisy=self.noisy))

    @functools.cached_property
    def _traffic(self) -> np.ndarray:
        return _verdict.traffic_map(velocities_of(self.scenes))

    def _trial(self, guess: Guess) -> Trial:
        flat, names = self._flat, [*names_in(guess.unknown), *(term.name for term in guess.terms)]
        self.doing(f"fitting each half, for the {' and the '.join(names)}")
        return judge(guess, self._both(guess), flat, self.halves, noisy=self.noisy)

    def _follows_crowd(self, trial: Trial) -> bool:
        return any(_ground.following(fit, self.scenes, self._traffic) for fit in trial.fits)

    def _current(self, trial: Trial) -> Current:
        """A field that may spread and gather mimics any crowd whose flow changes slowly.

        So it counts only if one that may not is already far better than the game on even ground.
        """
        keeping, free = self._currents
        return min(keeping, free) if keeping.error < _DECISIVE * trial.figures["constant"] else keeping

    def _is_current(self, trial: Trial) -> bool:
        as_good = not _verdict.beats(trial.error, self._currents[0].error)
        return as_good or self._current(trial).error < _DECISIVE * trial.error

    def _adrift(self, best: Trial) -> Found | None:
        """With the current in the map's place, if it does far better, or as well as a map that gains nothing."""
        current, idle = self._current(best), not _verdict.beats(best.error, best.figures["constant"])
        if not (current.error < _DECISIVE * best.error or (idle and self._is_current(best))):
            return None
        guess, figures = (
            Guess(FLAT, "mobility", (carried_by(current.of),)),
            {"error": current.error, "agreement": np.nan},
        )
        note = f"Kept drift: the error is {current.error:.3g} on even ground, against {best.error:.3g} without it"
        return Trial(guess, current.error, (), best.figures | figures, [_ground.CURRENT]), [note]

    def _further(self, best: Trial, names: Sequence[str] | None) -> Found:
        """Who enters and leaves was seen, so nothing is a sign of growth or of exits."""
        if names is None:
            slowed = self._follows_crowd(best) or any(map(_ground.lags_where_dense, self._flat))
            names = ["crowding"] * slowed + ["ceiling"] * _ground.is_packed(self.scenes)
        return try_further(best, best.figures["constant"], [FURTHER[name] for name in names], self._trial)

    def _edges(self, best: Trial) -> Found:
        if self._follows_crowd(best) or not all(_ground.is_steep(fit, self._traffic) for fit in best.fits):
            return best, []
        sharp = self._trial(best.guess._replace(model=PiecewiseMobility()))
        said = f"edges: the error is {sharp.error:.3g}, against {best.error:.3g} without them"
        return (sharp, [f"Kept {said}"]) if _verdict.beats(sharp.error, best.error) else (best, [f"Tried {said}"])

    def run(self, asked: Guess, *, chooses: bool, edges: bool) -> Found:
        """If it `chooses` what to seek, a potential comes last, and only if the map fails its test without one."""
        best, names, agents = self._trial(asked), self.terms, sum(scene.agents for scene in self.scenes)
        if not names and (_verdict.too_few(agents) or _verdict.aimless(best.figures["mean_field"])):
            return best, []
        names, notes = names if chooses else names or (), []
        if asked.model is None and chooses and (names is None or "drift" in names):
            if found := self._adrift(best):
                return found
            notes = [f"Tried drift: the error is {self._current(best).error:.3g} on even ground"] * bool(names)
            names = names and [name for name in names if name != "drift"]
        best, terms = self._further(best, names)
        best, sharp = self._edges(best) if edges and best.guess.model is None else (best, [])
        if chooses and best.doubts and not best.guess.terms:
            second = self._trial(best.guess._replace(unknown=_WITH_POTENTIAL))
            best = best if second.doubts else second
        if "drift" not in names_in(best.guess.sought) and self._is_current(best):
            best = best._replace(doubts=[_ground.CURRENT, *best.doubts])
        return best, [*notes, *terms, *sharp]

    def over(self, runs: Runs, best: Trial, *, chooses: bool) -> Found:
        """With the errors on held-out runs. If it `chooses`, a map that fails on one of them may get a potential."""
        self.doing("predicting each run from the others")
        errors, notes = runs.held_out(best.guess), []
        if chooses and fails_some(errors) and best.guess.unknown == "mobility" and not best.guess.terms:
            self.doing("predicting each run from the others, with a potential")
            second = runs.held_out(guess := best.guess._replace(unknown=_WITH_POTENTIAL))
            new, old = pooled(second)[0], pooled(errors)[0]
            if kept := _verdict.beats(new, old):
                best, errors = self._trial(guess), second
            said = f"a potential: the error on held-out runs is {new:.3g}, against {old:.3g} without it"
            notes = [f"{'Kept' if kept else 'Tried'} {said}"]
        return best._replace(figures=best.figures | {"runs": errors}), notes
