"""Files and answers that use all that release 8453c38 can state.

`python tests/release/samples.py COMMIT` writes them into that release's folder. Run it with the release's code first
on the path.
"""

import dataclasses
import sys
from pathlib import Path

import jax
import numpy as np

import monoop_mfg as mfg

HERE = Path(__file__).parent
GRID = mfg.Grid((6, 4), 3, bounds=((0, 3), (0, 2)), horizon=2.0, order=2, periodic="y")
X, Y = GRID.centres
WALLS, MOBILITY = (X == 1.25) & (Y > 1), 1.5 + np.cos(np.pi * Y) / 2 + X / 4
RICH = mfg.Game(
    GRID,
    (4 - X) * ~WALLS,
    (X > 0.5) * (1 + X),
    0.05,
    0.4,
    potential=0.1 * np.sin(2 * X),
    walls=WALLS,
    congestion=0.02,
    source=[0.05 * (2 - X) * ~WALLS] * 3,
    diffusion=0.03,
)
GAMES = {
    "rich": RICH,
    "upwind": dataclasses.replace(RICH, grid=dataclasses.replace(GRID, order=1), diffusion=None),
    "transport": mfg.Game(GRID, 4 - X, 1 + X, 0.0, np.inf),
}
SEEN = mfg.Observations(
    [0.5, 1.5], [(3.7 - 0.8 * X) * ~WALLS, (2.2 + 0.3 * X) * ~WALLS], ~WALLS, labels={"length": "m", "time": "s"}
)
METHODS = {"search": mfg.GaussNewton(), "descent": mfg.Descent(outer_steps=30, inner_steps=20, metric="matched")}
UNKNOWN = ["mobility", "potential", "congestion", "diffusion"]


def invert(method, checkpoint):
    options = dict(model=mfg.CosineMobility(6), method=METHODS[method], checkpoint=checkpoint, progress=False)
    return mfg.invert(RICH, SEEN, unknown=UNKNOWN, **options)


def equilibrium(name):
    found = mfg.solve(GAMES[name], MOBILITY, tol=1e-11)
    return {f"{name} {part}": np.asarray(getattr(found, part)) for part in ("density", "flux", "value")}


def told(fit):
    """What a program may read from a fit."""
    found = {f"{name} interval": np.stack(fit.interval(0.8, of=name)) for name in UNKNOWN}
    found |= {f"{name} sample": fit.sample(2, 1, of=name) for name in UNKNOWN}
    return found | {name: getattr(fit, name) for name in UNKNOWN} | {"predicted": fit.predict([0.7])}


if __name__ == "__main__":
    from monoop_mfg.storage import _checkpoint

    jax.config.update("jax_enable_x64", True)
    folder, _checkpoint._PATIENCE = HERE / sys.argv[1], 0  # So that the checkpoints hold a late state.
    fits = {method: invert(method, folder / f"checkpoint-{method}.npz") for method in METHODS}
    fits["search"].save(folder / "fit.npz")
    answers = {key: value for name in GAMES for key, value in equilibrium(name).items()}
    answers |= {f"{method} mobility": fit.mobility for method, fit in fits.items()}
    np.savez_compressed(folder / "answers.npz", **answers, **told(fits["search"]))
