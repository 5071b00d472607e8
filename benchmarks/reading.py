"""Reading files: `python benchmarks/reading.py [section ...]`. Times are medians of turns within one run."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import monoop_mfg as mfg

import writers
from common import race, run

ROWS = 10_000


def growth():
    """The time for ten times the rows, or for ten times the cells."""
    with tempfile.TemporaryDirectory() as folder:
        for name, write in (writers.TRACKS | writers.GRIDS).items():
            paths, gridded = [Path(folder) / f"{name}-{k}" for k in (1, 10)], name in writers.GRIDS
            for path, k in zip(paths, (1, 10), strict=True):
                write(
                    np.random.default_rng(0).random((10 * k, 128, 96))
                    if gridded
                    else writers.walks(k * ROWS // 100, 100),
                    path,
                )
            small, large = race(
                *(functools.partial(mfg.from_snapshots if gridded else mfg.read_tracks, p) for p in paths), rounds=3
            )
            print(f"{name}: {large:.2f} s, {large / small:.1f} times as long", flush=True)


def million():
    """A million rows in random order, beside `pandas.read_csv` with no options."""
    table = writers.walks(10_000, 100).sample(frac=1, random_state=0)
    kinds = {
        "numbers": lambda: table,
        "named agents": lambda: table.assign(id="agent " + table.id.astype(str)),
        "timestamps and degrees": lambda: writers.on_earth(table.assign(frame=table.frame + 100 * table.id)),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, make in kinds.items():
            make().to_csv(path := Path(folder) / "tracks.csv", index=False)
            ours, theirs = race(*(functools.partial(read, path) for read in (mfg.read_tracks, pd.read_csv)), rounds=9)
            print(f"{name}: {ours:.2f} s, {ours / theirs:.1f} times pandas'", flush=True)
        ours, theirs = race(lambda: mfg.read_tracks(path), lambda: pd.read_csv(path, parse_dates=["time"]), rounds=5)
        print(f"the last, if pandas parses the dates too: {ours / theirs:.1f} times")


if __name__ == "__main__":
    run(growth, million)
