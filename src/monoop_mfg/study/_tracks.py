"""`study_tracks`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..data._tracks import Tracks, require_tracks
from ..data.scenes._scene import Scene
from ..inverse._fit import Fit
from ..likelihood._devices import Devices
from ..methods._gauss_newton import GaussNewton
from ..methods._progress import reporting
from ..unknowns._asked import names_in
from ..unknowns._models import CosineMobility
from . import _verdict
from ._halves import Trial, halve, judge, velocities_of
from ._plan import AbstractPlan, Findings
from ._result import Study
from ._scenes import Crowd, lay_out, wandering, with_weights

_ENTROPY = 0.1  # Over the horizon. It is only the unit of the mobility: their product is fitted.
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
        unknown: As in `invert`. By default the mobility, and the potential if the map passes its test only so.
        mobility: As in `invert`.
        checkpoint: As in `invert`, for the fit to all agents.
        progress: As in `invert`.
    """
    scene = dict(window=window, bounds=bounds, cells=cells, steps=steps, smoothing=smoothing, walls=walls, order=order)
    runs = list(tracks) if isinstance(tracks, list | tuple) and tracks else [tracks]
    given = dict(entropy=entropy, terminal=terminal, congestion=congestion, diffusion=diffusion)
    weights = {name: value for name, value in given.items() if value is not None}
    planned = plan_tracks(
        runs, split=split, weights=weights, unknown=unknown, mobility=mobility, periodic=periodic, **scene
    )
    return planned.run(checkpoint, progress)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TracksPlan(AbstractPlan):
    crowds: list[Crowd]
    weights: dict[str, Any]
    notes: list[str]

    def _fitted(self, scenes: Sequence[Scene], **options: Any) -> Fit:
        return super()._fitted(with_weights(scenes, self.weights), **{"method": _METHOD, "progress": False} | options)

    def _test(self, halves: list[list[Scene]], progress: bool) -> Trial:
        """That of the unknowns that were asked for, or of the potential too if only then the map passes."""
        with reporting(None, shown=progress) as report, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "invert: ")
            report.doing("compiling, and fitting a constant map to each half of the agents")
            flat = _both(lambda half: self._fitted(half, model=CosineMobility(modes=1)), halves)

            def trial(unknown: Any) -> Trial:
                report.doing(f"fitting each half, for the {' and the '.join(names_in(unknown))}")
                fits = _both(lambda half: self._fitted(half, unknown=unknown, mobility=self.mobility), halves)
                return judge(fits, flat, halves, noisy=bool(self.weights.get("diffusion")))._replace(unknown=unknown)

            first = trial(self.unknown or "mobility")
            hopeless = _verdict.too_few(self._agents) or _verdict.aimless(first.figures["mean_field"])
            if self.unknown or hopeless or not first.doubts:
                return first
            return first if (second := trial(["mobility", "potential"])).doubts else second

    @property
    def _agents(self) -> int:
        return sum(scene.agents for scene in self.scenes)

    def _findings(self, checkpoint: Any, progress: bool) -> Findings:
        untested = Trial(self.unknown or "mobility", [], {}, ["the agents could not be halved for a test"])
        unknown, fits, found, doubts = self._test(halves, progress) if (halves := halve(self.crowds)) else untested
        fit = self._fitted(
            self.scenes, unknown=unknown, mobility=self.mobility, checkpoint=checkpoint, progress=progress
        )
        rough = ["A half's fit did not converge, so the test is only rough"] * (not all(f.converged for f in fits))
        lines = [crowd.lines() for crowd in self.crowds]
        return Findings(
            fit=fit,
            doubts=[*_verdict.too_few(self._agents), *doubts],
            notes=[*rough, *self.notes],
            weights=_verdict.traffic_map(velocities_of(self.scenes)),
            halves=fits,
            fields=found | {"_tracks": lines, "_passed": "The map passed its tests, where agents walked."},
        )


def plan_tracks(
    runs: list[Any], *, weights: dict[str, Any], unknown: Any = None, mobility: Any = None, **layout: Any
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
    if "diffusion" not in (*weights, *names_in(unknown)) and (rate := wandering(crowds, scenes)):
        weights["diffusion"] = rate
        notes.append(f"Diffusion: {rate:.3g} by the scatter of the steps, which held-out agents confirm")
    scenes = with_weights(scenes, weights)
    return TracksPlan(crowds=crowds, scenes=scenes, weights=weights, unknown=unknown, mobility=mobility, notes=notes)


def _both(work: Callable[[list[Scene]], Fit], halves: list[list[Scene]]) -> list[Fit]:
    return Devices(None).together(work, halves, small=True)


def _split_notes(runs: list[Tracks], by_run: list[list[Crowd]]) -> list[str]:
    def note(run: Tracks, own: list[Crowd]) -> str:
        cause = "by their group" if run.groups is not None else "by heading, since their flows oppose"
        sizes = " and ".join(str(crowd.tracks._agents) for crowd in own)
        name = f" of {run.labels['source']}" if len(runs) > 1 and "source" in run.labels else ""
        return f"Split the agents{name} {cause}: {len(own)} crowds of {sizes} share the map"

    return [note(run, own) for run, own in zip(runs, by_run, strict=True) if len(own) > 1]
