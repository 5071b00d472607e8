"""`study_tracks`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data._scene import Scene
from ..data._tracks import Tracks, require_tracks
from ..inverse._fit import Fit, subject
from ..inverse._invert import invert
from ..likelihood._devices import Devices
from ..methods._gauss_newton import GaussNewton
from ..methods._progress import reporting
from ..plots._subject import Subject
from ..problem._observations import Vectors
from ..unknowns._models import CosineMobility
from . import _verdict
from ._scenes import Crowd, lay_out, with_weights

_ENTROPY = 0.1  # Over the horizon. It is only the unit of the mobility: their product is fitted.
# The sampling of agents outweighs the grid's error, and leaves nothing to find beyond one per cent.
_METHOD = GaussNewton(tol=0.01, max_steps=200, correct=False)
_WALKED = 0.02  # The share of the mean traffic from which a cell counts as walked.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """A map from tracks, and how it stood its test. Print it for the verdict.

    The errors are relative L2 errors of the velocities of one half of the agents, as predicted from the other half.

    Attributes:
        fit: The fit to all agents. Its intervals and samples leave out the mobility's common factor.
        scenes: One for each of its games: each crowd of each run.
        doubts: Why the map should not be trusted. It is empty if nothing speaks against it.
        error: That of the fit. This and the next three are NaN if the agents could not be halved.
        constant: That of the best constant map.
        mean_field: That of the smoothed mean velocity at each place.
        agreement: The correlation of the two halves' log maps where agents walk.
        notes: What was chosen, and why.
    """

    fit: Fit
    scenes: list[Scene]
    doubts: tuple[str, ...]
    error: float = np.nan
    constant: float = np.nan
    mean_field: float = np.nan
    agreement: float = np.nan
    notes: tuple[str, ...]
    _tracks: list[np.ndarray] = dataclasses.field(repr=False)

    def __str__(self) -> str:
        lines = [_verdict.headline(self.doubts) if self.doubts else "The map passed its tests, where agents walked."]
        if np.isfinite(self.error):
            others = f"a constant map: {self.constant:.3g}; the mean velocity field: {self.mean_field:.3g}"
            lines.append(f"Held-out error of velocities: {self.error:.3g} ({others})")
            lines.append(f"Two halves of the agents give maps that correlate by {self.agreement:.2f}")
        return "\n".join([*lines, *self.notes])

    def plot(self, instance: int = 0) -> Any:
        """As `Fit.plot`, with the tracks over the map."""
        from ..plots._fit import plot_fit

        return plot_fit(picture_of(self, instance))


def picture_of(study: Study, instance: int = 0) -> Subject:
    found = subject(study.fit, instance)
    return dataclasses.replace(
        found, tracks=study._tracks, warning=_verdict.headline(study.doubts) if study.doubts else None
    )


def _velocities(scenes: Sequence[Scene]) -> list[Vectors]:
    found = [scene.observations.velocities for scene in scenes]
    if any(each is None for each in found):
        raise ValueError("no agent is seen twice inside the window and the bounds, so there is no velocity to fit")
    return [each for each in found if each is not None]


def _halves(crowds: list[Crowd]) -> list[list[Scene]]:
    """The scenes of each half of the agents. It is empty if some half shows no movement."""
    try:
        halves = [[half.scene() for half in pair] for pair in zip(*(crowd.halves() for crowd in crowds), strict=True)]
        return halves if all(_verdict.traffic_map(_velocities(half)).any() for half in halves) else []
    except ValueError:  # The whole was accepted, so the cause is the lack of agents.
        return []


def _held_out_error(fits: Sequence[Fit], halves: list[list[Scene]]) -> float:
    unseen = [_velocities(half) for half in reversed(halves)]
    found = [
        fit.predict_velocities(own.times, k)
        for fit, half in zip(fits, unseen, strict=True)
        for k, own in enumerate(half)
    ]
    return _verdict.velocity_error(found, [own for half in unseen for own in half])


def _relative(fit: Fit, halves: Sequence[Fit], traffic: np.ndarray) -> Fit:
    """With the uncertainty of the map's ratios alone, and at least as much as the two halves' difference shows."""
    if "mobility" not in fit._spreads:
        return fit
    spread = fit._spreads["mobility"].without_level(traffic)
    if halves:
        gap = _verdict.centred(np.log(halves[0].mobility / halves[1].mobility), traffic) / 2
        ratio = np.average((gap / spread.deviation(traffic.shape)) ** 2, weights=traffic)
        spread = spread.scaled(max(float(np.sqrt(ratio)), 1.0))
    spreads, deviations = {"mobility": spread}, {"mobility": spread.deviation(traffic.shape)}
    return dataclasses.replace(fit, _spreads=fit._spreads | spreads, _deviations=fit._deviations | deviations)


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
    weights: dict[str, Any] | None = None,
    unknown: Any = None,
    mobility: Any = None,
    checkpoint: Any = None,
    progress: bool = True,
) -> Study:
    """Fit a map to the velocities of tracks, and test it: each half of the agents must predict the other.

    Args:
        tracks: `Tracks` with ids, or a list of them for several runs over one terrain.
        split: Give each crowd of `Tracks.split` a game of its own.
        window: This and the next six are as in `from_tracks`, but the default bounds have no margin.
        bounds: See `window`.
        cells: See `window`.
        steps: See `window`.
        smoothing: See `window`.
        walls: See `window`.
        order: See `window`.
        weights: Any of the games' `entropy`, `terminal` and `congestion`. By default the last snapshot is binding.
        unknown: As in `invert`. By default the mobility, and the potential if the map passes its test only so.
        mobility: As in `invert`.
        checkpoint: As in `invert`, for the fit to all agents.
        progress: As in `invert`.
    """
    scene = dict(window=window, bounds=bounds, cells=cells, steps=steps, smoothing=smoothing, walls=walls, order=order)
    runs = list(tracks) if isinstance(tracks, list | tuple) and tracks else [tracks]
    return plan(runs, split=split, weights=weights, unknown=unknown, mobility=mobility, **scene).run(
        checkpoint, progress
    )


class _Trial(NamedTuple):
    unknown: Any
    fits: list[Fit]  # One for each half.
    figures: dict[str, Any]
    doubts: list[str]


@dataclasses.dataclass(frozen=True)
class Plan:
    """A study whose input has been checked."""

    crowds: list[Crowd]
    scenes: list[Scene]
    weights: dict[str, Any]
    unknown: Any
    mobility: Any
    notes: list[str]

    def _fitted(self, scenes: list[Scene], **options: Any) -> Fit:
        pairs = [with_weights(scene.game, **self.weights) for scene in scenes], [scene.observations for scene in scenes]
        return invert(*pairs, **{"method": _METHOD, "progress": False} | options)

    def _test(self, halves: list[list[Scene]], progress: bool) -> _Trial:
        """That of the unknowns that were asked for, or of the potential too if only then the map passes."""
        with reporting(None, shown=progress) as report, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "invert: ")
            report.doing("compiling, and fitting a constant map to each half of the agents")
            flat = _both(lambda half: self._fitted(half, model=CosineMobility(modes=1)), halves)

            def trial(unknown: Any) -> _Trial:
                report.doing(f"fitting each half, for the {' and the '.join(np.ravel(unknown))}")
                fits = _both(lambda half: self._fitted(half, unknown=unknown, mobility=self.mobility), halves)
                found = _tested(fits, flat, halves)
                return _Trial(
                    unknown, fits, found, _verdict.doubts(found["error"], found["constant"], found["agreement"])
                )

            first = trial(self.unknown or "mobility")
            if (
                self.unknown
                or not first.doubts
                or _verdict.too_few(self._agents)
                or _verdict.aimless(first.figures["mean_field"])
            ):
                return first
            return first if (second := trial(["mobility", "potential"])).doubts else second

    @property
    def _agents(self) -> int:
        return sum(scene.agents for scene in self.scenes)

    def run(self, checkpoint: Any, progress: bool) -> Study:
        untested = _Trial(self.unknown or "mobility", [], {}, ["the agents could not be halved for a test"])
        unknown, fits, found, doubts = self._test(halves, progress) if (halves := _halves(self.crowds)) else untested
        fit = self._fitted(
            self.scenes, unknown=unknown, mobility=self.mobility, checkpoint=checkpoint, progress=progress
        )
        doubts = [*_verdict.too_few(self._agents), *doubts, *["the fit did not converge"] * (not fit.converged)]
        rough = ["A half's fit did not converge, so the test is only rough"] * (not all(f.converged for f in fits))
        return Study(
            fit=_relative(fit, fits, _verdict.traffic_map(_velocities(self.scenes))),
            scenes=self.scenes,
            doubts=tuple(doubts),
            notes=(*rough, *self.notes),
            _tracks=[crowd.lines() for crowd in self.crowds],
            **found,
        )


def plan(runs: list[Any], *, weights: Any, unknown: Any = None, mobility: Any = None, **layout: Any) -> Plan:
    for run in runs:
        if require_tracks(run).ids is None:
            raise ValueError("points without ids have no velocities: fit them by from_tracks and invert")
    if extra := set(weights or {}) - {"entropy", "terminal", "congestion"}:
        raise ValueError(f"weights may hold entropy, terminal and congestion, but not {', '.join(sorted(extra))}")
    by_run = lay_out(runs, **layout)
    crowds = [crowd for own in by_run for crowd in own]
    scenes = [crowd.scene() for crowd in crowds]
    if not _verdict.traffic_map(_velocities(scenes)).any():
        raise ValueError("no agent moves inside the window and the bounds, so the tracks say nothing of the map")
    horizon = np.mean([scene.game.grid.horizon for scene in scenes])
    weights = {"entropy": _ENTROPY / horizon, "terminal": np.inf} | (weights or {})
    scenes = [dataclasses.replace(scene, game=with_weights(scene.game, **weights)) for scene in scenes]
    return Plan(crowds, scenes, weights, unknown, mobility, _split_notes(runs, by_run))


def _both(work: Callable[[list[Scene]], Fit], halves: list[list[Scene]]) -> list[Fit]:
    return Devices(None).together(work, halves, small=True)


def _tested(fits: list[Fit], flat: list[Fit], halves: list[list[Scene]]) -> dict[str, Any]:
    seen = [_velocities(half) for half in halves]
    fields = [
        _verdict.mean_field(own, scene.game)
        for half in zip(seen, halves, strict=True)
        for own, scene in zip(*half, strict=True)
    ]
    traffic = [_verdict.traffic_map(half) for half in seen]
    walked = np.all([each > _WALKED * each.mean() for each in traffic], 0)
    maps = [
        np.log(fit.mobility) if "mobility" in fit.unknown or fit.potential is None else fit.potential for fit in fits
    ]
    return dict(
        error=_held_out_error(fits, halves),
        constant=_held_out_error(flat, halves),
        mean_field=_verdict.velocity_error(fields, [*seen[1], *seen[0]]),
        agreement=_verdict.agreement(maps, walked),
    )


def _split_notes(runs: list[Tracks], by_run: list[list[Crowd]]) -> list[str]:
    def note(run: Tracks, own: list[Crowd]) -> str:
        cause = "by their group" if run.groups is not None else "by heading, since their flows oppose"
        sizes = " and ".join(str(crowd.tracks._agents) for crowd in own)
        name = f" of {run.labels['source']}" if len(runs) > 1 and "source" in run.labels else ""
        return f"Split the agents{name} {cause}: {len(own)} crowds of {sizes} share the map"

    return [note(run, own) for run, own in zip(runs, by_run, strict=True) if len(own) > 1]
