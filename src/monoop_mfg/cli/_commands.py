"""What each command does. Each returns its exit code."""

import argparse
import itertools
from importlib import resources
from pathlib import Path

import jax
import numpy as np

from ..data._tracks import Tracks
from ..data.scenes._snapshots import from_snapshots
from ..study._film import plan_film
from ..study._verdict import centred, size
from ..theory._table import statement_table
from ._inputs import read
from ._results import prepare, write

_DEMO_NOISE = 0.002


def demo(options: argparse.Namespace) -> int:
    fresh = (Path("monoop-demo" + (f"-{k}" if k > 1 else "")) for k in itertools.count(1))
    folder = options.out or next(path for path in fresh if options.overwrite or not path.exists())
    prepare(folder, options.overwrite)
    # The snapshots are those of the continuous game, from far finer grids. `benchmarks/suite.py` makes them.
    with resources.files("monoop_mfg.cli").joinpath("demo.npz").open("rb") as file:
        data = {name: array.astype(float) for name, array in np.load(file).items()}
    truth, clean, mass = data["mobility"], data["snapshots"], data["snapshots"].mean(0)
    scene = from_snapshots(clean + np.random.default_rng(0).normal(0, _DEMO_NOISE, clean.shape))
    fit = plan_film([scene], {}, unknown=["mobility"]).run(None, progress=True).fit
    gap, (low, high) = centred(np.log(fit.mobility / truth), mass), np.log(fit.interval(0.9))
    error, constant = size(gap, mass), size(centred(np.log(truth), mass), mass)
    covered = np.average(np.abs(gap) <= (high - low) / 2, weights=mass)
    lines = [
        f"Data: a film of a continuous game, with noise {_DEMO_NOISE} (estimated: {fit.noise:.2g}), and nothing else",
        f"Error of the map: {100 * error:.2f} %, after the best common factor. A constant has {100 * constant:.0f} %",
        f"The 90 % interval holds the true map for {100 * covered:.0f} % of the mass",
    ]
    return write(folder, fit, [*lines, str(scene)], options.overwrite, truth=fit.mobility / np.exp(gap))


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
