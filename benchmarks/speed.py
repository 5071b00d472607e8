"""The time and memory of large solves and fits: `python benchmarks/speed.py [section ...]`.

Each measurement runs in a fresh process with no cache of compiled code.
"""

import itertools

import numpy as np

import monoop_mfg as mfg

import suite
from common import apart, clock, peak_gigabytes, released, run
from problems import relative_error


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
    run(large, memory)
