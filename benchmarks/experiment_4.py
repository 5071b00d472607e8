"""Experiment 4, ten instances that share a map: `python benchmarks/experiment_4.py [--full] [section ...]`.

It resumes where it stopped. Without `--full`, the paper's methods run at half resolution: data from 64² x 32,
fitted on 32² x 16. The default runs at both sizes.
"""

import protocol
from common import FULL, run
from protocol import SEEDS, pace, row

CELLS = 64 if FULL else 32
METHODS = ("AD", "JFB-10", "JFB-25")


def recovery():
    for method in METHODS:
        row(4, CELLS, "noisy", method)


def default():
    for cells in (32, 64):
        row(4, cells, "noisy", "default")


def continuous():
    """The same ten games at order 2, on data from the continuous game."""
    row(4, 32, "continuous", "default")


def same_grid():
    """The same noise on data from the fit's own grid, to show how much of the error is the gap between two grids."""
    for method in ("JFB-25", "default"):
        row(4, CELLS, "same_grid", method, SEEDS[:1])


def picture():
    found = {method: protocol.result(4, CELLS, "noisy", method, 0) for method in (*METHODS, "default")}
    protocol.draw("experiment_4", protocol.two_bumps(CELLS), found)


def times():
    pace(4, CELLS, 5, *METHODS)


if __name__ == "__main__":
    run(recovery, default, continuous, same_grid, picture, times)
