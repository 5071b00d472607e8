"""The time and memory of `invert`, beside the release: `python benchmarks/speed.py [section ...]`.

Each measurement runs in a fresh process with no cache of compiled code, unless it says so.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import monoop_mfg as mfg

import baseline
import suite
from common import RESULTS, apart, clock, peak_gigabytes, released, run
from problems import relative_error

SMOOTH = baseline.smooth_case((32, 32), 16)


def data(name, order):
    """The paper's smooth problem with noise 0.002, from our own scheme, or else a game of the suite."""
    if name in suite.GAMES:
        return suite.problem(name, order)
    if not (path := RESULTS / "speed-smooth.npy").exists():
        np.save(path, baseline.forward(SMOOTH, 1200))
    game = mfg.Game(mfg.Grid((32, 32), 16), SMOOTH.initial, SMOOTH.target)
    return game, suite.observe(np.load(path), 0.002), SMOOTH.mobility


def two_calls(name, order, version):
    game, seen, truth = data(name, order)
    (first, fit), (second, _) = (clock(lambda: mfg.invert(game, seen, progress=False)) for _ in range(2))
    return np.round([first, second, 100 * relative_error(fit.mobility, truth)], 2).tolist()


def calls():
    """Seconds for the first and the second call, and the error in per cent."""
    RESULTS.mkdir(exist_ok=True)
    for name in ("paper", "ford"):
        data(name, 1)
        old, new = apart(two_calls, name, 1, "release", environment=released()), apart(two_calls, name, 1, "now")
        print(f"{name}: release {old}; order 1 {new}, faster by {np.divide(old, new)[:2].round(1)}", end="")
        print(f"; order 2 {apart(two_calls, name, 2, 'now')}" if name in suite.GAMES else "", flush=True)


def command():
    """The command on one game's snapshots, and then on another's."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def seconds(game, environment):
            problem, seen, _ = suite.problem(game, 1)
            arrays = {key: getattr(problem, key) for key in ("target", "entropy", "terminal")}
            np.savez(folder / "film.npz", densities=np.concatenate([problem.initial[None], seen.densities]), **arrays)
            shutil.rmtree(folder / "out", ignore_errors=True)
            code = "import sys; from monoop_mfg.cli import main; sys.exit(main())"
            arguments = [sys.executable, "-c", code, "invert", folder / "film.npz", "--out", folder / "out"]
            return clock(
                lambda: subprocess.run(arguments, env=os.environ | environment, capture_output=True, check=True)
            )[0]

        first, again = (seconds(game, {"MONOOP_CACHE_DIR": name, "MONOOP_NO_CACHE": ""}) for game in ("merge", "split"))
        old = seconds("split", released())
        print(f"first {first:.0f} s, again {again:.0f} s; the release {old:.0f} s: {old / again:.1f} times as long")


def peak(task, cells, order, *label):
    """The seconds that a task takes on `cells`² x 32, and the bytes by which it raises the process's peak."""
    grid = mfg.Grid((cells, cells), 32, order=order)
    ridge, (x, y) = suite.GAMES["ridge"], grid.centres
    game, truth = mfg.Game(grid, ridge.initial(x, y), ridge.target(x, y)), ridge.mobility(x, y)
    before = peak_gigabytes()
    seconds, found = clock(lambda: mfg.solve(game, truth, metric="cellwise" if task == "solve" else "matched"))
    if task == "solve":
        return dict(seconds=seconds, bytes=1e9 * (peak_gigabytes() - before))
    seen = suite.observe(np.asarray(found.density)[::4], 0.002 * cells / 32)  # The same information on every grid.
    seconds, fit = clock(lambda: mfg.invert(game, seen, progress=False))
    found = dict(error=100 * relative_error(fit.mobility, truth), message=fit.message)
    return found | dict(seconds=seconds, bytes=1e9 * (peak_gigabytes() - before))


def large():
    """One fit on 256² x 32, beside release 8453c38."""
    now, old = apart(peak, "invert", 256, 2), apart(peak, "invert", 256, 2, "release", environment=released("8453c38"))
    print(f"now {now}\nrelease {old}")
    print(*(f"{key}: {now[key] / old[key]:.2f} of the release's" for key in ("seconds", "bytes")), sep="; ")


def memory():
    """The growth of the peak between two grids, which leaves out what the compiler takes."""
    for task, order in itertools.product(("solve", "invert"), (1, 2)):
        small, large = (apart(peak, task, cells, order)["bytes"] for cells in (64, 256))
        print(f"{task}, order {order}: {(large - small) / 32 / (256**2 - 64**2):.0f} bytes a cell", flush=True)


if __name__ == "__main__":
    run(calls, command, large, memory)
