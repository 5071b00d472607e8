"""Real tracks: `python benchmarks/real.py [section ...]`.

It resumes where it stopped. The tracks are other people's, and are read from `../shared/data`.
"""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path

import monoop_mfg as mfg
from monoop_mfg.cli import main

import problems
from common import RESULTS, apart, clock, released, run

STARTING = 4  # Seconds, for the imports.
CROWDS = ("school_bottleneck.csv", "entrance_gate.txt", "wide_bottleneck.txt", "corner.txt", "counterflow.txt")


def command(name, version):
    """With only the terms that the release has, and nothing compiled beforehand. `terrain.py` has the others."""
    options = ["--overwrite", *["--try", "--no-edges"] * (version == "now")]
    folder, os.environ["MONOOP_NO_CACHE"] = RESULTS / f"{Path(name).stem}-{version}", "1"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        seconds, code = clock(lambda: main(["invert", str(problems.DATA / name), "--out", str(folder), *options]))
    lines = (folder / "summary.txt").read_text().split("Data: ")[0].splitlines()
    if name in problems.GAPS:
        lines.append(f"Gap over walls: {problems.gap_ratio(mfg.load(folder / 'fit.npz'), name):.1f}")
    return dict(seconds=seconds, code=code, lines=lines)


def commands():
    for name in (*CROWDS, "storks_hourly.csv"):
        found = apart(command, name, "now")
        print(f"{name}: {found['seconds']:.0f} s, exit code {found['code']}", *found["lines"], sep="\n  ", flush=True)


def times():
    """The release is stopped once it has taken a tenth longer."""
    for name in CROWDS:
        ours, code = (
            apart(command, name, "now")["seconds"],
            f"import real; print(real.command({name!r}, 'release')['seconds'])",
        )
        options = dict(cwd=RESULTS.parent, env=os.environ | released(), capture_output=True, text=True)
        try:
            done = subprocess.run([sys.executable, "-c", code], timeout=1.1 * ours + STARTING, check=True, **options)
            old = f"{float(done.stdout):.0f} s"
        except subprocess.TimeoutExpired:
            old = "longer"
        print(f"{name}: {ours:.0f} s; the release {old}", flush=True)


if __name__ == "__main__":
    run(commands, times)
