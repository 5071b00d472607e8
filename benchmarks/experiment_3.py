"""Experiment 3, noise and missing times: `python benchmarks/experiment_3.py [section ...]`.

It resumes where it stopped, and always runs at the paper's size.
"""

import numpy as np

import protocol
from common import POOLED, apart, run
from protocol import SETTINGS, pace, row


def recovery():
    for setting in reversed(SETTINGS):
        for method in ("AD", "JFB-10", "JFB-25")[: 3 if setting == "noise_half" else 2]:
            row(3, 32, setting, method)


def default():
    for setting in SETTINGS:
        row(3, 32, setting, "default")


def alignment():
    import probes

    checkpoints = apart(probes.sweep, 3, 0, environment=POOLED)
    for depth in ("1", "5", "10", "25"):
        cosines = np.array([checkpoint[depth]["cosine"] for checkpoint in checkpoints])
        print(f"r = {depth:2}: mean cosine with warm AD {cosines.mean():+.2f}, positive at {np.mean(cosines > 0):.0%}")
    print(f"warm against cold AD: least cosine {min(checkpoint['check'] for checkpoint in checkpoints):.3f}")


def picture():
    found = {
        method: protocol.result(3, 32, "noise_half", method, 0) for method in ("AD", "JFB-10", "JFB-25", "default")
    }
    protocol.draw("experiment_3", protocol.problem(3, 32).truth, found)


def times():
    pace(3, 32, 10, "AD", "JFB-10", "JFB-25")


if __name__ == "__main__":
    run(recovery, default, alignment, picture, times)
