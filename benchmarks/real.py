"""Real tracks, and reading large files: `python benchmarks/real.py [section ...]`.

It resumes where it stopped. The tracks are other people's, and are read from `../shared/data`.
"""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import monoop_mfg as mfg
from monoop_mfg.cli import main

import problems
from common import RESULTS, apart, clock, peak_gigabytes, run

WINDOWS = {"school_bottleneck.csv": ["--window", "410", "730"], "entrance_gate.txt": [], "storks_hourly.csv": []}


def command(name):
    folder = RESULTS / Path(name).stem
    with contextlib.redirect_stdout(io.StringIO()):
        code = main(["invert", str(problems.DATA / name), "--out", str(folder), "--overwrite", *WINDOWS[name]])
    verdict = next(line for line in (folder / "summary.txt").read_text().splitlines() if "Held-out" in line)
    gap = (
        f" Gap over walls: {problems.gap_ratio(mfg.load(folder / 'fit.npz'), name):.1f}"
        if name in problems.GAPS
        else ""
    )
    return f"{name}: exit code {code}. {verdict}{gap}"


def commands():
    for name in WINDOWS:
        print(apart(command, name), flush=True)


def school_split(every, *unknown):
    scene = problems.school()
    seen, held = scene.observations, np.arange(17) % every > 0
    fit = mfg.invert(scene.game, seen.select(~held), unknown=unknown, progress=False)
    gap = problems.gap_ratio(fit, "school_bottleneck.csv")
    scores = fit.score(seen.select(held))
    return f"one slice in {every}, {' and '.join(unknown)}: {scores} Gap over walls: {gap:.1f}; {fit.message}"


def school():
    for case in ((2, "mobility", "potential"), (2, "mobility"), (8, "mobility", "potential")):
        print(apart(school_split, *case), flush=True)


def read_times():
    random, found = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**3, 10**5, 10**6):  # The first pays for the imports.
            agent, frame = np.divmod(random.permutation(rows), 100)
            table = pd.DataFrame({"id": agent, "frame": frame, "x": random.random(rows), "y": random.random(rows)})
            table.to_csv(path := Path(folder) / "tracks.csv", index=False, float_format="%.4f")
            before = peak_gigabytes()
            found[rows] = clock(lambda: mfg.from_tracks(mfg.read_tracks(path)).agents)[0]
        return found[10**5], found[10**6], (peak_gigabytes() - before) * 1e9 / path.stat().st_size


def reading():
    small, large, growth = apart(read_times)
    print(f"100 000 rows in {small:.2f} s, ten times as many in {large / small:.1f} times as long")
    print(f"the peak of memory rose by {growth:.0f} times the file's size")


if __name__ == "__main__":
    run(commands, school, reading)
