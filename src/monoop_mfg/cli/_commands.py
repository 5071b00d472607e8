"""What each command does. Each returns its exit code."""

import argparse
import dataclasses
import itertools
import sys
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..data._arrays import holds_arrays
from ..data._counting import from_tracks
from ..data._reading import read_tracks
from ..data._scene import Scene, describe
from ..data._snapshots import from_snapshots
from ..data._tracks import Tracks
from ..inverse._invert import invert
from ..problem._checks import as_count
from ..problem._game import Game
from ..problem._grid import Grid
from ..problem._observations import Observations
from ..storage._checkpoint import read_checkpoint
from ..theory._table import statement_table
from ._results import CHECKPOINT, prepare, write

_FOR_TRACKS = ("columns", "frame_rate", "decimal", "dayfirst", "encoding")
_FOR_ARRAYS = ("times", "variable", "axes")
_FOR_BOTH = ("window", "bounds", "cells", "steps", "walls", "order")


def demo(options: argparse.Namespace) -> int:
    fresh = (Path("monoop-demo" + (f"-{k}" if k > 1 else "")) for k in itertools.count(1))
    folder = options.out or next(path for path in fresh if options.overwrite or not path.exists())
    prepare(folder, options.overwrite)
    # The snapshots are those of the continuous game, from far finer grids. `benchmarks/suite.py` makes them.
    with resources.files("monoop_mfg.cli").joinpath("demo.npz").open("rb") as file:
        data = {name: array.astype(float) for name, array in np.load(file).items()}
    grid, noise, truth, clean = Grid((32, 32), steps=16, order=2), 0.005, data["mobility"], data["snapshots"]
    game = Game(grid, data["initial"], data["target"])
    seen = Observations(grid.times[2::2], clean + np.random.default_rng(0).normal(0, noise, clean.shape))
    fit = invert(game, seen)
    low, high = fit.interval(0.9)
    lines = [
        f"Data: {len(clean)} snapshots of a continuous game, with noise {noise} (estimated: {fit.noise:.2g})",
        f"Error of the map: {100 * np.linalg.norm(fit.mobility - truth) / np.linalg.norm(truth):.2f} %",
        f"The 90 % interval holds the true map in {100 * np.mean((low <= truth) & (truth <= high)):.0f} % of the cells",
    ]
    return write(folder, fit, [*lines, describe(grid, {})], options.overwrite, truth)


def theorems(options: argparse.Namespace) -> int:
    statuses = []
    with jax.enable_x64(True):
        for problem, name, report in statement_table(options.seed, options.step, options.only):
            margin = "" if report.status == "not applicable" else f"{report.worst:+.1e}"
            print(f"{name:28} {problem:21} {report.status:15} {margin:9}", flush=True)
            statuses.append(report.status)
            if report.status == "refuted":
                print(report)
    print(", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses)))
    return int("refuted" in statuses)


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}


def _read(options: argparse.Namespace) -> tuple[Tracks | None, Scene | None]:
    """Tracks are returned as they were read, and gridded snapshots as a scene."""
    gridded = holds_arrays(options.file)
    for name in _given(options, *((*_FOR_TRACKS, "smoothing") if gridded else _FOR_ARRAYS)):
        flag = name.replace("_", "-").replace("columns", "column")
        raise ValueError(f"--{flag} does not apply to {options.file}, which holds {'arrays' if gridded else 'tracks'}")
    if gridded:
        return None, from_snapshots(options.file, **_given(options, *_FOR_ARRAYS, *_FOR_BOTH))
    return read_tracks(options.file, **_given(options, *_FOR_TRACKS)), None


def inspect(options: argparse.Namespace) -> int:
    tracks, scene = _read(options)
    if tracks is not None and tracks.ids is not None:
        tracks._each()  # Refuses an agent who is in two places at once.
    print(tracks or scene)
    return 0


def _held_out(seen: Observations, every: int | None) -> np.ndarray:
    count = len(seen.times)
    if every is None and count < 9:
        held = (np.arange(count) == count // 2) & (count >= 4)
    else:
        held = (np.arange(count) % as_count("--fit-every", 2 if every is None else every) > 0) & (
            np.arange(count) < count - 1
        )
    return held & seen.mask.reshape(count, -1).any(1)


def invert_file(options: argparse.Namespace) -> int:
    checkpoint = options.out / CHECKPOINT
    if options.order is None and checkpoint.exists():  # A fit begun at another order, or by a release that had just 1.
        options.order = int(read_checkpoint(checkpoint)[0].get("game.0.grid.order", 2))
    tracks, scene = _read(options)
    scene = scene or from_tracks(tracks, **_given(options, *_FOR_BOTH, "smoothing"))  # pyright: ignore
    game, seen = scene.game, scene.observations
    if options.terminal == np.inf:
        game = dataclasses.replace(game, target=game.target * (game.initial.sum() / game.target.sum()))
    game = dataclasses.replace(game, **_given(options, "entropy", "terminal", "congestion"))
    held = _held_out(seen, options.fit_every)
    unknown = options.unknown or ["mobility", *["potential"] * bool(tracks)]
    if ("mobility" in unknown) == (options.mobility is not None):
        raise ValueError("the mobility must be either named in --unknown or given by --mobility")
    prepare(options.out, options.overwrite)
    if checkpoint.exists():
        print(f"Resuming from {checkpoint}, at order {game.grid.order}", file=sys.stderr)
    fit = invert(
        game,
        seen.select(~held),
        unknown=unknown,
        mobility=options.mobility,
        checkpoint=checkpoint,
    )
    lines = [f"Data: {options.file.name}", *([str(tracks)] if tracks else []), str(scene)]
    if held.any():
        lines += [
            f"Held out: {held.sum()} of {len(held)} snapshots (--fit-every 1 fits all)",
            str(fit.score(seen.select(held))),
        ]
    else:
        lines.append("No snapshot was held out, so nothing tests this fit")
    code = write(options.out, fit, lines, options.overwrite)
    checkpoint.unlink(missing_ok=True)
    return code
