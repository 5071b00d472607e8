"""The command `invert`: from its files and options to a study."""

import argparse
from typing import Any

import numpy as np

from ..data._tracks import Tracks
from ..data.scenes._counting import from_tracks
from ..data.scenes._resolution import box_around, cells_across
from ..data.scenes._scene import Scene, grid_in
from ..problem._earth import SPHERICAL
from ..study._film import plan_film
from ..study._held_out import HeldOutPlan, held_out
from ..study._plan import AbstractPlan
from ..study._result import picture_of
from ..study._scenes import on_one_terrain, with_weights
from ..study._tracks import plan_tracks
from ..unknowns._layers import LinearMobility
from ..unknowns._models import CosineMobility, PiecewiseMobility
from ._inputs import FOR_BOTH, given, read
from ._results import CHECKPOINT, prepare, write
from ._resuming import as_begun, with_guessed_game

_WEIGHTS = ("entropy", "terminal", "congestion", "diffusion")


def _scenes(runs: list[Any], options: argparse.Namespace) -> list[Scene]:
    if isinstance(runs[0], Scene):
        return runs
    runs = on_one_terrain(runs)
    if options.split is None:
        runs = [crowd for run in runs for crowd in ([run] if run.groups is None else run.split())]
    settings = given(options, *FOR_BOTH, "smoothing", "hold")
    if len(runs) > 1 and not options.periodic:
        settings.setdefault("bounds", box_around(np.concatenate([run.positions for run in runs])))
    if not options.hold:
        settings |= {name: settings.get(name) for name in ("smoothing", "cells")}
    if options.cells or options.steps:
        box = settings["bounds"] if "bounds" in settings else box_around(runs[0].positions)
        grid_in(
            box,
            runs[0].positions.shape[1],
            options.cells or cells_across(1),
            options.steps or cells_across(1) // 2,
            1.0,
            options.order or 2,
            to_fit=True,
        )
    return [from_tracks(run, **settings) for run in runs]


def _model(options: argparse.Namespace) -> Any:
    if not (options.layers or options.classes):
        if options.remainder is not None:
            raise ValueError("--no-remainder needs a --layer or --classes")
        return {True: PiecewiseMobility(), False: CosineMobility(), None: None}[options.edges]
    if options.edges:
        raise ValueError("--edges does not apply beside layers, which bring their own")
    names = [name for name, _ in (*options.layers, *options.classes)]
    if len(set(names)) < len(names):
        raise ValueError(f"each layer needs a name of its own, but they are called {names}")
    return LinearMobility(dict(options.layers), classes=dict(options.classes), remainder=options.remainder is None)


def _plan(runs: list[Any], options: argparse.Namespace, *, hold_out: bool) -> AbstractPlan:
    weights, sought = (
        given(options, *_WEIGHTS),
        given(options, "unknown", "mobility", "terms") | {"model": _model(options)},
    )
    tracks, every = isinstance(runs[0], Tracks), options.fit_every
    if not (tracks or hold_out) and every in (None, 1):
        return plan_film(runs, weights, **sought)
    if tracks and all(run.ids is not None for run in runs) and not options.hold and every in (None, 1):
        return plan_tracks(runs, weights=weights, sought=sought, **given(options, *FOR_BOTH, "smoothing", "split"))
    scenes = _scenes(runs, options)
    shared = {"entropy": scenes[0].game.entropy} if tracks else {}  # One map needs one unit, whatever the horizons.
    scenes = with_weights(scenes, shared | weights)
    return HeldOutPlan(scenes=scenes, held=[held_out(scene.observations, every) for scene in scenes], **sought)


def invert_files(options: argparse.Namespace) -> int:
    version, saved = as_begun(options)
    options.projection = SPHERICAL if version == 1 else None
    runs = [read(path, options) for path in options.file]
    options.hold = True if version == 1 else options.hold
    if len({type(run) for run in runs}) > 1:
        raise ValueError("the files must all hold tracks, or all hold arrays")
    if ("mobility" in (options.unknown or ["mobility"])) == (options.mobility is not None):
        raise ValueError("the mobility must be either named in --unknown or given by --mobility")
    lines, older = [], version in (1, 2)
    for path, run in zip(options.file, runs, strict=True):
        lines += [f"Data: {path.name}", *[str(run)] * isinstance(run, Tracks)]
    runs = [with_guessed_game(run, k, saved) if older and isinstance(run, Scene) else run for k, run in enumerate(runs)]
    planned = _plan(runs, options, hold_out=older)
    prepare(options.out, options.overwrite)
    study = planned.run(options.out / CHECKPOINT, progress=True)
    lines = [str(study), *lines, *map(str, study.scenes)]
    code = write(options.out, study.fit, lines, options.overwrite, drawn=picture_of(study))
    (options.out / CHECKPOINT).unlink(missing_ok=True)
    return code
