"""`forecast`."""

import dataclasses
from typing import Any

import numpy as np

from ..data._tracks import Tracks
from ..data.scenes._counting import Layout, scene_of
from ..data.scenes._scene import Scene
from ..data.scenes._window import window_of
from ..game._company import meet
from ..game._game import Game, form_of
from ..inverse._fit import Fit
from ..inverse._forecast import Forecast, forecast_of
from ..problem._earth import Plane
from ._result import Study
from ._scenes import on_plane


def _scene_of(tracks: Tracks, fit: Fit) -> Scene:
    grid, labels = fit.grid, fit.observations[0].labels
    tracks = (tracks if (plane := Plane.of(labels)) is None else on_plane(tracks, plane))._on(
        grid.bounds, grid.periodic
    )
    walls = None if fit.games[0].walls is None else np.asarray(fit.games[0].walls)
    given: dict[str, Any] = dict(bounds=grid.bounds, cells=max(grid.shape), steps=grid.steps, order=grid.order)
    given |= dict(walls=walls, periodic=grid.periodic, unit=labels.get("time"))
    return scene_of(tracks, Layout(window=window_of(tracks, None), **given))


def _game_of(scene: Scene, fit: Fit) -> Game:
    """The fit's costs and terms, with the scene's crowd."""
    new, old, ours, theirs = scene.game, fit.games[0], fit.observations[0].labels, scene.observations.labels
    for key in ("length", "time", "centre"):
        if len({ours.get(key), theirs.get(key)} - {None}) > 1:
            raise ValueError(f"the new scene differs from the fit's in {key}: {theirs[key]!r}, not {ours[key]!r}")
    if new.grid.shape != old.grid.shape:
        return new  # It is refused, with the grid that it needs.
    crowd = dict(initial=new.initial, target=None if old.target is None else new.target, source=new.source)
    if old.target is None and form_of(old).doors is not None and new.source is not None:
        crowd["source"] = np.maximum(new.source, 0)
    grid = dataclasses.replace(new.grid, order=old.grid.order)
    return dataclasses.replace(old, grid=grid, walls=old.walls if new.walls is None else new.walls, **crowd)


def forecast(fit: Fit | Study, new: Game | Scene | Tracks, *, draws: int = 20, seed: int = 0) -> Forecast:
    """Apply a fit to another crowd on the same terrain, with its uncertainty.

    Args:
        fit: A `Fit`, or a `Study`.
        new: A `Game` on the fit's cells, which keeps all but what the fit sought. Or a `Scene` on them, or `Tracks`:
            these give only their ends, their horizon and who enters and leaves, and the rest is the fit's first game's.
        draws: How many maps to draw from the posterior. Each takes a solve.
        seed: Of the draws.
    """
    if not isinstance(fit := fit.fit if isinstance(fit, Study) else fit, Fit):
        raise TypeError(f"fit must be a Fit or a Study, not {type(fit).__name__}")
    if not isinstance(new, Game | Scene | Tracks):
        raise TypeError(f"new must be a Game, a Scene or Tracks, not {type(new).__name__}")
    if meet(fit.games):
        raise ValueError("a forecast is of one crowd, but this fit's populations meet: solve them under fit.sample")
    new = _scene_of(new, fit) if isinstance(new, Tracks) else new
    return forecast_of(fit, _game_of(new, fit) if isinstance(new, Scene) else new, draws, seed)
