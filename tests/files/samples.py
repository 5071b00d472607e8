"""The problems behind the sample files.

`python tests/files/samples.py` writes those of a new format version.
"""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import monoop_mfg as mfg
from monoop_mfg import terms

HERE, GRID = Path(__file__).parent, mfg.Grid((8,), 3, bounds=((0, 2),), horizon=3.0)
X = np.arange(8) / 8
GAMES = [mfg.Game(GRID, 2 - X, 1 + X, 0.02, 0.3, congestion=0.01), mfg.Game(GRID, 1 + X, 2 - X, 0.02, 0.5)]
MIXED = [
    GAMES[0],
    dataclasses.replace(GAMES[1], grid=dataclasses.replace(GRID, order=2), source=[0.02 - X / 20] * 3),
]  # From format 2 on.
SEEN = [
    mfg.Observations(
        [1.0, 2.5], [1.875 - 0.75 * X, 1.625 - X / 8 + X * (1 - X) / 4], X != 0.5, labels={"length": "µm"}
    ),
    mfg.Observations([2.0], [1.25 + 0.375 * X]),
]
MOVING = [  # From format 2 on.
    SEEN[0],
    mfg.Observations(
        [2.0], SEEN[1].densities, counted=True, fluxes=mfg.Vectors([0.5, 2.0], [[-X * (1 - X) / 3]] * 2, X)
    ),
]
METHODS = {"search": mfg.GaussNewton(), "descent": mfg.Descent(outer_steps=40, inner_steps=20, batch_size=1)}


class Ramp(eqx.Module):
    weights: jax.Array

    def __call__(self, point):
        return jnp.exp(self.weights[0] + self.weights[1] * point[0])


class Power(eqx.Module):
    weight: np.ndarray
    power: np.ndarray

    def __call__(self, density):
        return self.weight * density**self.power


def invert(method="search", **options):
    options = dict(game=GAMES, observations=SEEN, model=Ramp(np.zeros(2)), method=METHODS[method]) | options
    return mfg.invert(**{"unknown": ["mobility", "potential", "congestion"], "progress": False} | options)


SUMS = [  # From format 3 on.
    dataclasses.replace(GAMES[0], target=None, terms=[terms.FinalCost(X * X / 9), terms.Ceiling(2.5)]),
    dataclasses.replace(
        MIXED[1], potential=np.outer([1, 0, -1], X / 50), terms=[terms.Local(Power(np.array(0.01), np.array(2.5)))]
    ),
]
OWN = ["mobility", *(mfg.Unknown(name, shared=False) for name in ("entropy", "final_cost", "local.weight"))]

if __name__ == "__main__":
    from monoop_mfg.storage import _checkpoint
    from monoop_mfg.storage._archive import VERSIONS

    _checkpoint._PATIENCE = 0  # So that the files hold a late state.
    for method in METHODS:
        if not (path := HERE / f"checkpoint-{VERSIONS['monoop checkpoint']}-{method}.npz").exists():
            invert(method, game=MIXED, observations=MOVING, checkpoint=path)
    invert(game=SUMS, observations=MOVING, unknown=OWN).save(HERE / f"fit-{VERSIONS['monoop fit']}.npz")
