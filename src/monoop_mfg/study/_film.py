"""`study_snapshots`."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.scenes._scene import Scene, usual_entropy
from ..data.scenes._snapshots import from_snapshots
from ..game._game import parameters
from ..inverse._fit import Fit
from ..inverse._invert import CANDIDATES
from ..methods._gauss_newton import GaussNewton
from ..problem._observations import with_ends
from ..storage._checkpoint import begun_in
from ..unknowns._ends import noise_of
from . import _ground, _verdict
from ._carried import Carried, best_carried
from ._evidence import is_map
from ._film_search import FilmSearch
from ._further import Trial, try_further
from ._guess import FLAT, FURTHER, Guess, carried_by
from ._plan import AbstractPlan, Findings, with_relative_spread
from ._result import Study
from ._scenes import with_weights

_VAGUE = 0.7  # Of a map's own variation: with errors this large, it is hardly nearer the truth than a constant.
_SLIGHT = 0.05  # In log(mobility). A map that is known so well is known, even if it is flat.
_FADING = 0.02  # Of a film's strongest change: the least that a second one amounts to, if anything travels.
_FAINT = 0.15  # The same, relative to the noise.
_ADRIFT = 0.1  # The share of a film's change that a current may leave, to replace the map. Games leave 0.2 or more.
_MOVING = 0.7  # The same, for it to explain anything.
_ON_TRIAL = GaussNewton(tol=5e-3, max_steps=60)  # The right term needs fewer steps, and a wrong one would take all.


def study_snapshots(
    source: Any, *, model: Any = None, terms: Any = None, checkpoint: Any = None, progress: bool = True, **reading: Any
) -> Study:
    """Fit a map to a film alone, with whichever of congestion, diffusion and a potential the film supports.

    `study.fit.unknown` names the terms that were kept, and `study.fit.interval(of=...)` gives their strengths.

    Args:
        source: As in `from_snapshots`.
        model: As in `study_tracks`. By default cosines, or edges if the density jumps along fixed lines.
        terms: As in `study_tracks`. Each is kept if it lowers the estimate of the noise.
        checkpoint: As in `invert`. The study resumes with the terms that it was trying.
        progress: As in `invert`.
        **reading: The other arguments of `from_snapshots`.
    """
    scene = from_snapshots(source, **reading)
    study = plan_film([scene], {}, model=model, terms=terms).run(checkpoint, progress)
    if study.fit.doubts or not study.fit.converged:
        warnings.warn(f"invert: {study.fit.message}", RuntimeWarning, stacklevel=2)
    return study


def _mass_map(scenes: Sequence[Scene]) -> np.ndarray:
    """Where the crowds were seen, on average."""
    sums = sum(np.where(scene.observations.mask, scene.observations.densities, 0).sum(0) for scene in scenes)
    return np.maximum(sums, 0) / np.maximum(sum(scene.observations.mask.sum(0) for scene in scenes), 1)


def _noise(scenes: Sequence[Scene]) -> float:
    """Relative to the mean density."""
    levels = [noise_of(scene.observations, scene.game.walls) for scene in scenes]
    return float(np.max(levels) / np.mean([scene.game.initial.mean() for scene in scenes]))


def _only_fades(fit: Fit) -> bool:
    """Whether in each film every snapshot is a blend of the same two patterns."""

    def fades(index: int) -> bool:
        film = fit.predict(times := np.unique(fit.observations[index].times), index).reshape(len(times), -1)
        sizes = np.sqrt(np.abs(np.linalg.eigvalsh(film @ film.T))[::-1] / film.size)
        return len(sizes) > 2 and bool(sizes[2] < max(_FADING * sizes[1], _FAINT * (fit.noise or 0)))

    return not fit.doubts and all(map(fades, range(len(fit.games))))


def _doubts(fit: Fit, shifts: dict[str, float], mass: np.ndarray) -> list[str]:
    if len(np.unique(np.concatenate([seen.times / seen.times.max() for seen in fit.observations]))) < 3:
        return ["two snapshots show nothing of the way between them"]
    found = ["the film only fades from one pattern to another, so nothing shows how the crowd travels"]
    found *= _only_fades(fit)
    if "mobility" not in fit.unknown or fit.mobility.shape != mass.shape:
        return found
    most = max(_VAGUE * _verdict.size(_verdict.centred(np.log(fit.mobility), mass), mass), _SLIGHT)
    if (error := _verdict.size(with_relative_spread(fit, (), mass)._deviations["mobility"], mass)) > most:
        return [*found, "the map is about as uncertain as it is uneven"]
    rivals = [name for name, shift in shifts.items() if np.hypot(error, shift) > most]
    return found + [f"this film cannot tell the mobility from a {name}" for name in rivals]


def _notes(fit: Fit, terms: Sequence[str], tried: Sequence[str], shifts: dict[str, float]) -> list[str]:
    def kept(name: str) -> str:
        low, high = fit.interval(0.9, of=name)
        if is_map(name):
            span, width = np.ptp(fit.estimate(name)), np.median(high - low)
            caveat = "It can stand in for the mobility, and the intervals are widened for that"
            return f"Kept a {name}: it spans {span:.3g}, give or take {width / 2:.2g}. {caveat}"
        return f"Kept {name}: {fit.estimate(name):.3g}, with the 90 % interval {low:.3g} to {high:.3g}"

    left = [name for name in tried if name not in terms]
    notes = [*map(kept, terms), *[f"Left out, since the film does not call for them: {', '.join(left)}"] * bool(left)]
    return notes + [f"A {name} too faint to show could move the map by {shift:.1%}" for name, shift in shifts.items()]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilmPlan(AbstractPlan):
    candidates: Sequence[str]
    scaled: bool  # Whether a known cost gives the mobility's scale a meaning.

    def _guessed(self, guess: Guess, scenes: Sequence[Scene] = (), **options: Any) -> Fit:
        options |= dict(unknown=guess.sought, model=guess.model, mobility=self.mobility)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "invert: ")
            return self._fitted(guess.posed(scenes or self.scenes), **options)

    def _signs(self, fit: Fit) -> list[str]:
        """The further terms that are worth minutes of trial. None could lower residuals that are only noise."""
        if self.unknown or not fit.doubts or _ground.has_edges(fit):
            return []
        lost = _ground.loses_mass(self.scenes)
        signs = dict(drift=not lost, crowding=True, ceiling=_ground.is_packed(self.scenes), growth=lost, exits=lost)
        return [name for name in FURTHER if signs[name]]

    def _adrift(self, carried: Carried, checkpoint: Any, progress: bool) -> Findings:
        """The first snapshot is imposed. If it were sought, it would take minutes to chase the grid's error."""
        guess = Guess(FLAT, "mobility", (carried_by(lambda _: carried.current),))
        scenes = [dataclasses.replace(own, observations=with_ends(own.observations, {})) for own in self.scenes]
        fit = self._guessed(guess, scenes, method=_ON_TRIAL, checkpoint=checkpoint, progress=progress)
        note = f"Kept drift: the error is {carried.error:.3g} on even ground, against {carried.still:.3g} for no motion"
        return Findings(fit=fit, doubts=[_ground.CURRENT], notes=[note])

    def _findings(self, checkpoint: Any, progress: bool) -> Findings:
        carried, chooses = best_carried(self.scenes), self.model is None and not self.unknown
        may_drift = chooses and (self.terms is None or "drift" in self.terms) and not begun_in(checkpoint).earlier
        if may_drift and carried.error < _ADRIFT * carried.still:
            return self._adrift(carried, checkpoint, progress)
        fitted, mass = functools.partial(self._guessed, progress=progress), _mass_map(self.scenes)
        asked, noise = self.unknown or ["mobility"], _noise(self.scenes)
        search = FilmSearch(fitted, asked, self.candidates, noise, _only_fades, checkpoint)
        first = search.with_any_edges() if chooses else search.with_model(self.model)

        def trial(guess: Guess) -> Trial:
            """The estimate of the noise allows for the fit's freedom, so it is about the error on unseen pixels."""
            fit = fitted(guess, method=_ON_TRIAL)
            return Trial(guess, fit.noise or 0.0, [fit])

        best, tried = Trial(first.guess, first.fit.noise or 0.0, [first.fit]), []
        if names := self._signs(first.fit) if self.terms is None else self.terms:
            constant = trial(first.guess._replace(model=FLAT)).error
            best, tried = try_further(best, constant, [FURTHER[name] for name in names], trial)
        fit, kept = best.fits[0], [term.name for term in best.guess.terms]
        shifts = {name: each.shift(mass) for name, each in first.lookout.found.items() if is_map(name) and not kept}
        doubts = _ground.shows_crowd(fit, self.scenes, mass) if fit.doubts else []
        even = best.guess.model is FLAT
        as_good = carried.error < _MOVING * carried.still and not _verdict.beats(best.error, carried.error)
        doubts += [_ground.CURRENT] * (as_good or (even and "drift" in kept))
        doubts += [] if even else _doubts(fit, shifts, mass)
        notes = [*first.notes, *_notes(fit, first.terms, self.candidates, shifts), *tried, *_ground.meaning(fit, mass)]
        fields = {"_passed": _ground.passed(best.guess, "The map passed its tests.")}
        return Findings(fit=fit, doubts=doubts, notes=notes, weights=None if self.scaled else mass, fields=fields)


def plan_film(scenes: list[Scene], weights: dict[str, Any], unknown: Any = None, **sought: Any) -> FilmPlan:
    """What has a weight is not tried, and nothing is if `unknown` says what to seek."""
    usual = all(scene.game.entropy == usual_entropy(scene.game.grid) for scene in scenes)
    shared = {"entropy": scenes[0].game.entropy} if usual else {}  # One map needs one unit, whatever the horizons.
    scenes = with_weights(scenes, shared | weights)
    stated = not (usual and all(np.isinf(parameters(scene.game)["terminal"].value) for scene in scenes))
    scaled = stated or bool({"entropy", "congestion"} & set(weights))
    candidates = [] if unknown else [name for name in CANDIDATES if name not in weights]
    return FilmPlan(scenes=scenes, unknown=unknown, candidates=candidates, scaled=scaled, **sought)
