"""What each command does. Each returns its exit code."""

import argparse
import itertools
from importlib import resources
from pathlib import Path

import jax
import numpy as np

from ..data._tracks import Tracks
from ..data.scenes._scene import describe
from ..game._game import Game
from ..inverse._invert import invert
from ..problem._grid import Grid
from ..problem._observations import Observations
from ..theory._table import statement_table
from ._inputs import read
from ._results import prepare, write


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
    return write(folder, fit, [*lines, describe(grid, {})], options.overwrite, truth=truth)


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


def inspect(options: argparse.Namespace) -> int:
    for path in options.file:
        found = read(path, options)
        if isinstance(found, Tracks) and found.ids is not None:
            _ = found._paths  # Refuses an agent who is in two places at once.
        print(found)
    return 0
