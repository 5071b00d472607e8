"""Experiment 2, scaling: `python benchmarks/experiment_2.py [--full] [section ...]`. It resumes where it stopped.

Without `--full`, 64² runs one seed of each method, and 128² one seed of JFB-10.
The last section, `paper_seed`, needs the extra `peers`.
"""

from common import FULL, run
from protocol import SEEDS, pace, row


def small():
    for method in ("AD", "JFB-10"):
        row(2, 32, "clean", method)


def spread():
    row(2, 32, "clean", "JFB-10", range(12))


def medium():
    for method in ("JFB-10", "AD"):
        row(2, 64, "clean", method, SEEDS if FULL else SEEDS[:1])


def large():
    for method in ("JFB-10", "AD-ckpt", "AD") if FULL else ("JFB-10",):
        row(2, 128, "clean", method, SEEDS[:1])


def default():
    for cells in (32, 64, 128):
        row(2, cells, "clean", "default")


def times():
    pace(2, 32, 10, "AD", "JFB-10")
    pace(2, 64, 2, "AD", "JFB-10")


def paper_seed():
    for experiment in (2, 3):  # They differ only in the number of steps.
        row(experiment, 32, "clean", "JFB-10-flax", SEEDS[:1])


if __name__ == "__main__":
    run(small, spread, medium, large, default, times, paper_seed)
