"""The command `invert`: by the velocities of tracks, or else by snapshots."""

import argparse
import sys
from typing import Any

import numpy as np

from ..data._tracks import Tracks
from ..data.scenes._counting import from_tracks
from ..data.scenes._resolution import box_around, cells_across
from ..data.scenes._scene import Scene, grid_in
from ..inverse._invert import invert
from ..problem._checks import as_count
from ..problem._earth import SPHERICAL
from ..problem._observations import Observations
from ..storage._archive import read_archive
from ..storage._checkpoint import KIND
from ..study import _verdict
from ..study._result import picture_of
from ..study._scenes import on_one_terrain, with_weights
from ..study._study import plan
from ._inputs import FOR_BOTH, given, read
from ._results import CHECKPOINT, prepare, write

_WEIGHTS = ("entropy", "terminal", "congestion", "diffusion")


def _as_begun(options: argparse.Namespace) -> bool:
    """Resume a checkpoint at its order. Return whether it is of format 1, which held agents, on a round Earth."""
    if not (path := options.out / CHECKPOINT).exists():
        return False
    header, arrays = read_archive(path, KIND)
    options.order = options.order or int(arrays.get("problem/game.0.grid.order", 1))
    print(f"Resuming from {path}, at order {options.order}", file=sys.stderr)
    return header["version"] == 1


def _held_out(seen: Observations, every: int | None) -> np.ndarray:
    count = len(seen.times)
    if every is None and count < 9:
        held = (np.arange(count) == count // 2) & (count >= 4)
    else:
        held = np.arange(count) % as_count("--fit-every", 2 if every is None else every) > 0
    return held & (np.arange(count) < count - 1) & seen.mask.reshape(count, -1).any(1)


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


def _by_snapshots(runs: list[Any], options: argparse.Namespace, read_lines: list[str]) -> int:
    scenes, tracks = _scenes(runs, options), isinstance(runs[0], Tracks)
    shared = {"entropy": scenes[0].game.entropy} if tracks else {}  # One map needs one unit, whatever the horizons.
    games = [with_weights(scene.game, **shared | given(options, *_WEIGHTS)) for scene in scenes]
    held = [_held_out(scene.observations, options.fit_every) for scene in scenes]
    unknown = options.unknown or ["mobility", *["potential"] * tracks]
    prepare(options.out, options.overwrite)
    seen = [scene.observations.select(~own) for scene, own in zip(scenes, held, strict=True)]
    fit = invert(games, seen, unknown=unknown, mobility=options.mobility, checkpoint=options.out / CHECKPOINT)
    lines, doubts = read_lines, _verdict.too_few(sum(scene.agents for scene in scenes)) if tracks else []
    for index, (scene, own) in enumerate(zip(scenes, held, strict=True)):
        if own.any():
            scores = fit.score(scene.observations.select(own), index)
            lines += [
                str(scene),
                f"Held out: {own.sum()} of {len(own)} snapshots (--fit-every 1 fits all)",
                str(scores),
            ]
            if not _verdict.beats(scores.fit, scores.constant):
                doubts.append("it predicts unseen snapshots no better than a constant map")
        else:
            lines += [str(scene), "No snapshot was held out, so nothing tests this fit"]
    verdict = [_verdict.headline(list(dict.fromkeys(doubts)))] * bool(doubts)
    return write(options.out, fit, [*verdict, *lines], options.overwrite)


def _by_velocities(runs: list[Any], options: argparse.Namespace, read_lines: list[str]) -> int:
    settings = given(options, *FOR_BOTH, "smoothing", "split", "unknown", "mobility")
    planned = plan(runs, weights=given(options, *_WEIGHTS), **settings)
    prepare(options.out, options.overwrite)
    study = planned.run(options.out / CHECKPOINT, progress=True)
    lines = [str(study), *read_lines, *map(str, study.scenes)]
    return write(options.out, study.fit, lines, options.overwrite, drawn=picture_of(study))


def invert_files(options: argparse.Namespace) -> int:
    options.projection = SPHERICAL if (old := _as_begun(options)) else None
    runs = [read(path, options) for path in options.file]
    options.hold = True if old else options.hold
    if len({type(run) for run in runs}) > 1:
        raise ValueError("the files must all hold tracks, or all hold arrays")
    if ("mobility" in (options.unknown or ["mobility"])) == (options.mobility is not None):
        raise ValueError("the mobility must be either named in --unknown or given by --mobility")
    lines = []
    for path, run in zip(options.file, runs, strict=True):
        lines += [f"Data: {path.name}", *[str(run)] * isinstance(run, Tracks)]
    followed = all(isinstance(run, Tracks) and run.ids is not None for run in runs)
    moving = followed and not options.hold and options.fit_every in (None, 1)
    code = (_by_velocities if moving else _by_snapshots)(runs, options, lines)
    (options.out / CHECKPOINT).unlink(missing_ok=True)
    return code
