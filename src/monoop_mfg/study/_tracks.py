"""`study_tracks`."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data._tracks import Tracks, require_tracks
from ..data.scenes._scene import Scene
from ..inverse._fit import Fit
from ..methods._gauss_newton import GaussNewton
from ..methods._progress import reporting
from ..storage._checkpoint import Begun, begun_in
from ..unknowns._asked import names_in
from . import _ground, _verdict
from ._agents import Search
from ._further import Trial
from ._guess import FLAT, Guess
from ._halves import halve, velocities_of
from ._plan import AbstractPlan, Findings
from ._result import Study
from ._runs import Runs, run_doubts
from ._scenes import Crowd, lay_out, wandering, with_weights

_ENTROPY = 0.1  # Over the horizon. It is only the unit of the mobility: their product is fitted.
_CLOSE = 0.2  # The held-out error below which a game predicts well. Real queues leave 0.25 or more.
# The sampling of agents outweighs the grid's error, and leaves nothing to find beyond one per cent.
_METHOD = GaussNewton(tol=0.01, max_steps=200, correct=False)


def study_tracks(
    tracks: Any,
    *,
    split: bool = True,
    window: Any = None,
    bounds: Any = None,
    cells: int | None = None,
    steps: int | None = None,
    smoothing: int | float | None = None,
    walls: Any = None,
    order: int = 2,
    periodic: Any = False,
    entropy: int | float | None = None,
    terminal: int | float = np.inf,
    congestion: int | float = 0.0,
    diffusion: int | float | None = None,
    unknown: Any = None,
    mobility: Any = None,
    model: Any = None,
    terms: Any = None,
    checkpoint: Any = None,
    progress: bool = True,
) -> Study:
    """Fit a map to the velocities of tracks, and test it: each half of the agents must predict the other.

    Args:
        tracks: `Tracks` with ids, or a list of them for several runs over one terrain.
        split: Give each crowd of `Tracks.split` a game of its own.
        window: This and the next seven are as in `from_tracks`, but the default bounds have no margin.
        bounds: See `window`.
        cells: See `window`.
        steps: See `window`.
        smoothing: See `window`.
        walls: See `window`.
        order: See `window`.
        periodic: See `window`.
        entropy: This and the next two are the games' weights. The entropy is only the unit of the mobility.
        terminal: By default the last snapshot is binding.
        congestion: See `entropy`.
        diffusion: By default it is measured from the scatter of the steps, and used if held-out agents favour it.
        unknown: As in `invert`. By default the mobility, and the potential if the map's tests call for it.
        mobility: As in `invert`.
        model: As in `invert`, and a layer may be a file. By default cosines, or edges if held-out agents favour them.
        terms: Which of `"drift"`, `"crowding"`, `"ceiling"`, `"growth"` and `"exits"` to try. Each is kept if it
            predicts held-out agents better. By default those are tried of which the data show a sign.
        checkpoint: As in `invert`, for the fit to all agents.
        progress: As in `invert`.
    """
    scene = dict(window=window, bounds=bounds, cells=cells, steps=steps, smoothing=smoothing, walls=walls, order=order)
    runs = list(tracks) if isinstance(tracks, list | tuple) and tracks else [tracks]
    given = dict(entropy=entropy, terminal=terminal, congestion=congestion, diffusion=diffusion)
    weights = {name: value for name, value in given.items() if value is not None}
    sought = dict(unknown=unknown, mobility=mobility, model=model, terms=terms)
    planned = plan_tracks(runs, split=split, weights=weights, sought=sought, periodic=periodic, **scene)
    return planned.run(checkpoint, progress)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TracksPlan(AbstractPlan):
    crowds: list[Crowd]
    weights: dict[str, Any]

    def _guessed(self, guess: Guess, scenes: Sequence[Scene], **options: Any) -> Fit:
        known = self.mobility if "mobility" not in names_in(guess.unknown) else None
        options = (
            dict(unknown=guess.sought, model=guess.model, mobility=known, method=_METHOD, progress=False) | options
        )
        return self._fitted(guess.posed(with_weights(scenes, self.weights)), **options)

    def _tests(self, halves: list[list[Scene]], begun: Begun, progress: bool) -> tuple[Trial, list[str]]:
        """The best guess, and notes on the others."""
        asked, runs = Guess(self.model, self.unknown or "mobility"), [crowd.run for crowd in self.crowds]
        if not halves:
            return Trial(asked, np.nan, doubts=["the agents could not be halved for a test"]), []
        with reporting(None, shown=progress) as report, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "invert: ")
            noisy, terms = bool(self.weights.get("diffusion")), () if begun.earlier else self.terms
            search = Search(self.scenes, halves, self._guessed, report.doing, noisy, terms)
            best, notes = search.run(asked, chooses=not self.unknown, edges=not begun.earlier)
            if not max(runs):
                return best, notes
            chooses = not (self.unknown or begun.earlier)
            best, more = search.over(Runs(self.scenes, runs, self._guessed), best, chooses=chooses)
            return best, [*notes, *more]

    def _findings(self, checkpoint: Any, progress: bool) -> Findings:
        best, notes = self._tests(halves := halve(self.crowds), begun_in(checkpoint), progress)
        fit = self._guessed(best.guess, self.scenes, checkpoint=checkpoint, progress=progress)
        traffic = _verdict.traffic_map(velocities_of(self.scenes))
        note, wrong = _ground.density_misfit(fit, self.scenes, halves) if halves else ("", [])
        # Slow ground gathers a crowd too. But then the game predicts well, and crowding is no help.
        crowded = wrong or "crowding" in best.helpful or not best.error < _CLOSE
        doubts = _ground.shows_crowd(fit, self.scenes, traffic) if crowded else []
        doubts += [*_verdict.too_few(sum(scene.agents for scene in self.scenes)), *best.doubts]
        runs = best.figures.get("runs")
        doubts += [*wrong, *([] if runs is None or best.guess.model is FLAT else run_doubts(runs))]
        rough = ["A half's fit did not converge, so the test is only rough"] * (not all(f.converged for f in best.fits))
        passed = _ground.passed(best.guess, "The map passed its tests, where agents walked.")
        return Findings(
            fit=fit,
            doubts=doubts,
            notes=[*filter(None, [note]), *_ground.meaning(fit, traffic), *notes, *rough],
            weights=traffic,
            halves=best.fits,
            fields=best.figures | {"_tracks": [c.lines() for c in self.crowds], "_passed": passed},
        )


def plan_tracks(
    runs: list[Any], *, weights: dict[str, Any], sought: dict[str, Any] | None = None, **layout: Any
) -> TracksPlan:
    for run in runs:
        if require_tracks(run).ids is None:
            raise ValueError("points without ids have no velocities: fit them by from_tracks and invert")
    by_run = lay_out(runs, **layout)
    crowds = [crowd for own in by_run for crowd in own]
    scenes = [crowd.scene() for crowd in crowds]
    if not _verdict.traffic_map(velocities_of(scenes)).any():
        raise ValueError("no agent moves inside the window and the bounds, so the tracks say nothing of the map")
    horizon = np.mean([scene.game.grid.horizon for scene in scenes])
    weights = {"entropy": _ENTROPY / horizon, "terminal": np.inf} | weights
    notes = _split_notes(runs, by_run)
    if "diffusion" not in (*weights, *names_in((sought := sought or {}).get("unknown"))) and (
        rate := wandering(crowds, scenes)
    ):
        weights["diffusion"] = rate
        notes.append(f"Diffusion: {rate:.3g} by the scatter of the steps, which held-out agents confirm")
    scenes = with_weights(scenes, weights)
    return TracksPlan(crowds=crowds, scenes=scenes, weights=weights, notes=notes, **sought)


def _split_notes(runs: list[Tracks], by_run: list[list[Crowd]]) -> list[str]:
    def note(run: Tracks, own: list[Crowd]) -> str:
        cause = "by their group" if run.groups is not None else "by heading, since their flows oppose"
        sizes = " and ".join(str(crowd.tracks._agents) for crowd in own)
        name = f" of {run.labels['source']}" if len(runs) > 1 and "source" in run.labels else ""
        return f"Split the agents{name} {cause}: {len(own)} crowds of {sizes} share the map"

    return [note(run, own) for run, own in zip(runs, by_run, strict=True) if len(own) > 1]
