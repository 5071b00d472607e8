"""Maps from simulated agents, with the command's defaults: `python benchmarks/tracks.py [section ...]`.

`agents.py` says how they are made and judged. Results are kept in `benchmarks/results/`.
"""

import json
import warnings

import agents
import numpy as np

import monoop_mfg as mfg
from monoop_mfg.data.scenes._resolution import cells_across

from common import RESULTS, run

COUNTS = (300, 3000, 30_000)


def judged(name, count, noisy):
    """Noise is a quarter of a cell on each position, with a tenth of the sightings lost."""
    if not (path := RESULTS / f"tracks-{name}-{count}-{noisy}.json").exists():
        cell = 1 / cells_across(count)
        tracks = agents.simulate(name, count, noise=noisy * cell / 4, missing=noisy / 10)
        with warnings.catch_warnings(action="ignore"):
            study = mfg.study_tracks(tracks, progress=False)
        path.write_text(json.dumps(agents.judge(study.fit, name) | {"doubts": study.doubts}))
    return json.loads(path.read_text())


def table(names, counts):
    for count in counts:
        for noisy in (False, True):
            found = [judged(name, count, noisy) for name in names]
            errors, covered = ([each[key] for each in found] for key in ("error", "covered"))
            print(
                f"{count} agents{', noisy' * noisy}: error {np.mean(errors):.3f} {np.round(errors, 3)}; covered "
                f"{np.mean(covered):.0f} % {np.round(covered)}; doubted {sum(bool(each['doubts']) for each in found)}",
                flush=True,
            )
    print(*names, f"with a constant map: {np.round([each['constant'] for each in found], 2)}")


def unseen():
    table(agents.UNSEEN, COUNTS)


def chosen_on():
    table(agents.CHOSEN_ON, COUNTS[:2])


def hopeless():
    """Agents who walk at random, and ten who play a game."""
    random = np.random.default_rng(0)
    points = random.uniform(-0.5, 0.5, (300, 1, 2)) + np.cumsum(random.normal(0, 0.01, (300, 97, 2)), 1)
    points = 0.5 - np.abs((points + 0.5) % 2 - 1)  # They bounce off the sides.
    wanderers = mfg.Tracks(np.repeat(range(300), 97), np.tile(np.linspace(0, 1, 97), 300), points.reshape(-1, 2))
    for tracks in (wanderers, agents.simulate("random-1", 10)):
        print(mfg.study_tracks(tracks, progress=False), flush=True)


if __name__ == "__main__":
    run(unseen, chosen_on, hopeless)
