"""Edges, layers, and what passes for ground: `python benchmarks/terrain.py [section ...]`.

Every figure is of a study with its defaults. With `--full` the games are those on which no rule was chosen.
It resumes where it stopped. The real tracks are other people's, and are read from `../shared/data`.
"""

import json
import time
import warnings

import agents
import crowds
import layered
import numpy as np
import obstacles

import monoop_mfg as mfg
from monoop_mfg.study import _ground, _verdict
from monoop_mfg.study._halves import _WALKED, velocities_of

import problems
from common import FULL, RESULTS, run

DRAWS = 10  # Of each of four games.


def kept(function, *arguments):
    if not (path := RESULTS / ("-".join(["terrain", function.__name__, *map(str, arguments)]) + ".json")).exists():
        RESULTS.mkdir(exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            start, found = time.perf_counter(), function(*arguments)
        path.write_text(json.dumps(found | {"seconds": time.perf_counter() - start}))
    return json.loads(path.read_text())


def show(name, found):
    print(
        f"{name}:",
        "; ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in found.items()),
        flush=True,
    )


def said(study):
    """The spread is weighted by how far the agents moved in each cell."""
    lines = [line for line in study.notes if line.startswith(("Kept", "Tried", "Could not", "Error of the pre"))]
    spread = _ground.spread(study.fit, _verdict.traffic_map(velocities_of(study.scenes)))
    return dict(spread=spread, held_out=study.error, flat=study.constant, terms=lines, doubts=study.doubts)


def obstacle(name):
    study = mfg.study_snapshots(obstacles.film(name), progress=False)
    return obstacles.judged(name, study.fit) | dict(unknown=study.fit.unknown, doubts=study.doubts)


def edges():
    for name in obstacles.UNSEEN if FULL else obstacles.TUNING:
        show(name, kept(obstacle, name))


def drawn(name, data, seed):
    if data == "film":
        fit = mfg.study_snapshots(layered.film(name, seed), model=layered.model(name), progress=False).fit
    else:
        fit = mfg.study_tracks(agents.simulate(name, 1000, seed), model=layered.model(name), progress=False).fit
    return {key: [value, *map(float, fit.interval(0.9, of=key))] for key, value in fit.coefficients.items()}


def layers():
    for data in ("film", "agents"):
        names = list(layered.GAMES)[1:] if FULL else list(layered.GAMES)[:1]
        found = [kept(drawn, name, data, seed) for seed in range(DRAWS) for name in names]
        for key, truth in layered.TRUTH.items():
            value, low, high = np.transpose([each[key] for each in found])
            errors, inside = np.abs(value - truth), np.mean((low < truth) & (truth < high))
            show(f"{data}, {key}", dict(true=truth, rms=np.sqrt(np.mean(errors**2)), most=errors.max(), inside=inside))


def crowded(name):
    return said(mfg.study_tracks(agents.simulate(name, 1000, cells=64), progress=False))


def adrift(seed):
    return said(mfg.study_tracks(crowds.drifters(seed, diffusion=0.001 * (seed % 2)), progress=False))


def even():
    for name in list(crowds.CROWDED)[7:] if FULL else list(crowds.CROWDED)[:7]:
        show(name, kept(crowded, name))
    for seed in range(3, 6) if FULL else range(3):
        show(f"drifters-{seed}", kept(adrift, seed))


def read(name):
    if not name.startswith("uo-"):
        return mfg.read_tracks(problems.DATA / name)
    rows = np.loadtxt(problems.DATA / "corridor" / name)
    return mfg.Tracks(rows[:, 0].astype(int), rows[:, 1] / 16, rows[:, 2:4] / 100)


def corridor():
    return sorted(path.name for path in (problems.DATA / "corridor").iterdir())


def walked(name, every=False):
    terms = ["drift", "crowding", "ceiling", "growth", "exits"] if every else None
    return said(mfg.study_tracks(read(name), terms=terms, progress=False))


def queues():
    for name in ("wide_bottleneck.txt", "entrance_gate.txt", *corridor()):
        show(name, kept(walked, name))


def gains():
    """What each term gains on a queue, whether there is a sign of it or not."""
    for name in ("wide_bottleneck.txt", "entrance_gate.txt", "uo-180-180-070.txt"):
        show(name, kept(walked, name, True))


def twice(name):
    """The first and the second half of a run's time stand in for two runs. The maps count where both crowds walked."""
    first, last = (tracks := read(name)).times.min(), tracks.times.max()
    bounds, middle = np.transpose([tracks.positions.min(0), tracks.positions.max(0)]), (first + last) / 2
    windows = (first, middle), (middle, last)
    studies = [mfg.study_tracks(tracks, window=own, bounds=bounds, cells=32, progress=False) for own in windows]
    traffic = [_verdict.traffic_map(velocities_of(study.scenes)) for study in studies]
    walked = np.all([own > _WALKED * own.mean() for own in traffic], 0)
    return dict(correlation=_verdict.agreement([np.log(study.fit.mobility) for study in studies], walked))


def gates():
    for name in ("wide_bottleneck.txt", "entrance_gate.txt"):
        show(name, kept(twice, name))


def together():
    study = mfg.study_tracks(list(map(read, corridor())), progress=False)
    return said(study) | {name: study.runs[name].round(3).tolist() for name in study.runs.dtype.names}


def runs():
    show("corridor", kept(together))


if __name__ == "__main__":
    run(edges, layers, even, queues, gains, gates, runs)
