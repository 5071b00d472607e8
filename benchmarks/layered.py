"""Continuous games whose log(mobility) is linear in three layers, of which one has no effect."""

import functools

import agents
import filmed
import jax
import numpy as np

import monoop_mfg as mfg

import suite
from problems import random_field

PIXELS, NOISE = 96, 0.01
TRUTH = {"slope": -0.8, "cover=2": 0.6, "idle": 0.0}


def layers(seed, x, y):
    """Two smooth fields, and two classes that meet along a winding line."""
    slope, idle, side = (np.log(random_field(x, y, 300 + 3 * seed + k)) for k in range(3))
    return {"slope": 2 * slope, "idle": 2 * idle}, 1 + (side + 0.15 * np.sin(9 * x + 7 * y) > _middle(seed))


@functools.cache
def _middle(seed):
    return np.median(np.log(random_field(*mfg.Grid((32, 32), 1).centres, 302 + 3 * seed)))


def drawn(seed):
    def mobility(x, y):
        numbers, cover = layers(seed, x, y)
        return np.exp(TRUTH["slope"] * numbers["slope"] + TRUTH["cover=2"] * (cover == 2))

    random = np.random.default_rng(8000 + seed)
    way = np.array([np.cos(angle := random.uniform(0, 2 * np.pi)), np.sin(angle)])
    return suite.Continuous(*(filmed.crowd(random, side * way) for side in (-1, 1)), mobility, NOISE, 0.03, 0.3)


GAMES = {f"layered-{seed}": drawn(seed) for seed in range(5)}  # The rules were chosen on the first.
agents.GAMES |= {name: (game, None) for name, game in GAMES.items()}


def model(name, **options):
    """The rasters as a user would have them: finer than the fit, and with their coordinates."""
    import xarray

    x, y = mfg.Grid((PIXELS, PIXELS), 1).centres
    numbers, cover = layers(list(GAMES).index(name), x, y)
    placed = functools.partial(xarray.DataArray, coords={"x": x[:, 0], "y": y[0]})
    return mfg.LinearMobility(jax.tree.map(placed, numbers), classes={"cover": placed(cover)}, **options)


def film(name, seed):
    density, k = agents.played(name)[0], agents.FINE // suite.CELLS
    clean = density[::k].reshape(-1, suite.CELLS, k, suite.CELLS, k).mean((2, 4))
    return clean + np.random.default_rng(seed).normal(0, NOISE, clean.shape)
