"""Several runs and crowds as games on one grid."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data._paths import jitter, within
from ..data._scatter import diffusion_of
from ..data._tracks import Tracks
from ..data.scenes._counting import Layout, scene_of
from ..data.scenes._resolution import resolution_for, tight_box
from ..data.scenes._scene import Scene, grid_in
from ..data.scenes._window import clock, window_of
from ..game._game import restated, with_values
from ..problem._earth import Plane

_DRAWN = 60  # Tracks of a crowd. More would hide the map.


class Crowd(NamedTuple):
    tracks: Tracks
    layout: Layout
    run: int = 0

    def scene(self) -> Scene:
        """It has a source, if only of zeros, so that all crowds share their compiled code."""
        game = (scene := scene_of(self.tracks, self.layout)).game
        source = np.zeros((game.grid.steps, *game.grid.shape)) if game.source is None else game.source
        return dataclasses.replace(scene, game=dataclasses.replace(game, source=source))

    def lines(self) -> np.ndarray:
        """The points of some tracks, with NaN between them. Among them are those that go furthest each way."""
        paths = within(self.tracks._paths, np.array(self.layout.window))
        furthest = paths.agent[np.ravel([paths.points.argmin(0), paths.points.argmax(0)])]
        paths = paths.rows((paths.agent % -(-self.tracks._agents // _DRAWN) == 0) | np.isin(paths.agent, furthest))
        points = self.tracks._wrapped(paths.points)
        seams = ~np.isclose(np.diff(points, axis=0), np.diff(paths.points, axis=0)).all(1)
        return np.insert(points, 1 + np.flatnonzero(seams | ~paths.joined), np.nan, axis=0)

    def halves(self) -> list["Crowd"]:
        """The agents of the window, dealt out at random. The deal depends on their ids, but not on the rows' order."""
        dealt = np.random.default_rng(0).permutation(np.unique(np.asarray(self.tracks._during(self.layout.window).ids)))
        halves = (np.isin(np.asarray(self.tracks.ids), dealt[k::2]) for k in (0, 1))
        return [self._replace(tracks=self.tracks._rows(half)) for half in halves]


def on_plane(run: Tracks, plane: Plane) -> Tracks:
    if (own := Plane.of(run.labels)) is None:
        raise ValueError("the new tracks have no longitudes and latitudes, but the fit's had")
    return run._but(positions=plane.flat(*own.degrees(run.positions)), labels=run.labels | plane.labels)


def _on_one_plane(runs: list[Tracks]) -> list[Tracks]:
    """Each file of longitudes and latitudes was projected around its own centre."""
    planes = [plane for run in runs if (plane := Plane.of(run.labels))]
    if len(planes) < len(runs) or len(set(planes)) == 1:
        return runs
    degrees = [plane.degrees(run.positions) for plane, run in zip(planes, runs, strict=True)]
    shared = Plane.around(*np.concatenate(degrees, axis=1))
    return [on_plane(run, shared) for run in runs]


def on_one_terrain(runs: list[Tracks]) -> list[Tracks]:
    """The runs in shared coordinates."""
    runs = _on_one_plane(runs)

    def units(run: Tracks) -> dict[str, Any]:
        time = "s" if run.frame_rate or run.start else run.labels.get("time")
        where = {key: run.labels.get(key) for key in ("length", "centre")}
        return where | {"time": time, "dimensions": run.positions.shape[1]}

    for key in units(runs[0]):
        if len(found := {units(run)[key] for run in runs} - {None}) > 1:
            raise ValueError(
                f"runs over one terrain must share their coordinates, but differ in {key}: {sorted(found)}"
            )
    return runs


def lay_out(
    runs: list[Tracks],
    *,
    split: bool = True,
    window: Any = None,
    bounds: Any = None,
    cells: Any = None,
    steps: Any = None,
    **rest: Any,
) -> list[list[Crowd]]:
    """The crowds of each run."""
    runs = [run._on(bounds, rest.get("periodic", False)) for run in on_one_terrain(runs)]
    windows = [window_of(run, window) for run in runs]
    present = [run._during(own) for run, own in zip(runs, windows, strict=True)]
    if bounds is None:
        points = [within(run._paths, np.array(own)).points for run, own in zip(present, windows, strict=True)]
        bounds = tight_box(np.concatenate(points), max(jitter(run._paths) for run in present))
    shared = rest | resolution_for(present, bounds, cells, steps)
    grid_in(
        bounds, runs[0].positions.shape[1], shared["cells"], shared["steps"], 1.0, rest.get("order", 2), to_fit=True
    )
    unit = clock(runs[0], windows[0][0], windows[0][1] - windows[0][0])[1].get("time")  # One map needs one.
    layouts = [Layout(window=own, bounds=bounds, unit=unit, **shared) for own in windows]
    crowds = [run.split() if split else [run] for run in present]
    return [
        [Crowd(crowd if len(own) > 1 else run, layout, index) for crowd in own]
        for index, (run, own, layout) in enumerate(zip(runs, crowds, layouts, strict=True))
    ]


def wandering(crowds: list[Crowd], scenes: list[Scene]) -> float:
    """The diffusion that the tracks show, in the games' units, or 0 if a usual agent strays by less than a cell."""
    runs = []
    for crowd, scene in zip(crowds, scenes, strict=True):
        paths, (start, end) = crowd.tracks._paths, scene.window
        paths = paths.rows((paths.times >= start) & (paths.times <= end))
        runs += [paths._replace(times=paths.times * scene.game.grid.horizon / (end - start))] * bool(len(paths.times))
    if not (found := diffusion_of(runs) if runs else 0.0):
        return 0.0
    stay = np.mean(np.concatenate([paths.times[paths.ends[1]] - paths.times[paths.ends[0]] for paths in runs]))
    return found if 2 * found * stay > min(scenes[0].game.grid.spacing) ** 2 else 0.0


def with_weights(scenes: Sequence[Scene], weights: dict[str, Any]) -> list[Scene]:
    """A hard terminal needs a target of the final mass."""
    games = (dataclasses.replace(restated(with_values(scene.game, weights))) for scene in scenes)
    return [dataclasses.replace(scene, game=game) for scene, game in zip(scenes, games, strict=True)]
