"""A term's parameters and the mobility, both from films: `python benchmarks/recovered.py [term ...]`.

The films are those of continuous games, extrapolated from grids three and four times finer than the fit's 24² x 12,
with noise of 1 % of the mean density. The fit is told the ends and the costs, and starts far from what it seeks.
"""

import dataclasses
import sys
import warnings

import jax
import numpy as np

import monoop_mfg as mfg
from monoop_mfg import terms

import suite
from common import RESULTS, apart, clock
from games import Bell, grain
from problems import relative_error

CELLS, NOISE, SEEDS = 24, 0.01, 3
# The true term, that from which the fit starts, and the number of runs, each in another direction.
CASES = {
    "drift": (terms.Drift([0.12, -0.2]), terms.Drift([0.0, 0.0]), 2),
    "anisotropy": (terms.Anisotropy(2 * (C := grain(0.5, 3.0, 2)) / C.trace()), terms.Anisotropy(np.eye(2)), 2),
    "interaction": (terms.Interaction(Bell(0.6, 0.12)), terms.Interaction(Bell(0.2, 0.2)), 1),
    "growth": (terms.Growth(3.0), terms.Growth(1.0), 1),
    "crowding.scale": (terms.Crowding(4.0, 1.0), terms.Crowding(12.0, 1.0), 1),
}
WAYS = np.array([[0.22, 0.12], [-0.12, 0.22]])


def posed(term, run, cells):
    ends = (suite.peaks(0.3, 0.12, side * WAYS[run]) for side in (-1, 1))
    game, mobility = suite.Continuous(*ends, suite.two_bumps, NOISE, 0.02, 0.2).on(cells, 2)
    return dataclasses.replace(game, terms=[term]), mobility


def film(name, run):
    if not (path := RESULTS / f"recovered-{name}-{run}.npy").exists():
        fine, finer = (
            np.asarray(mfg.solve(*posed(CASES[name][0], run, k * CELLS), tol=1e-5).density)[::k]
            .reshape(-1, CELLS, k, CELLS, k)
            .mean((2, 4))
            for k in (3, 4)
        )
        RESULTS.mkdir(exist_ok=True)
        np.save(path, finer + (finer - fine) * 9 / 7)
    return np.load(path)


def fitted(name, seed):
    """A line for each number that is sought."""
    (true, first, runs), random = CASES[name], np.random.default_rng(seed)
    games, (mobility, *_) = zip(*(posed(first, run, CELLS) for run in range(runs)), strict=True)
    films = [film(name, run) for run in range(runs)]
    seen = [mfg.Observations(games[0].grid.times, own + random.normal(0, NOISE, own.shape)) for own in films]
    with warnings.catch_warnings(action="ignore"):
        seconds, fit = clock(lambda: mfg.invert(list(games), seen, unknown=["mobility", name], progress=False))
    lines = [f"{seconds:.0f} s, converged {fit.converged}, {len(fit.doubts)} doubts"]
    lines.append(f"map {relative_error(fit.mobility, mobility):.1%}")
    for key, value in zip(fit.unknown[1:], [a for a in jax.tree.leaves(true) if a.dtype == float], strict=False):
        low, high = fit.interval(0.9, of=key)
        inside = np.mean((low < value) & (value < high))
        lines.append(f"{key} {relative_error(fit.estimate(key), value):.2%}, {inside:.0%} inside")
    return "; ".join(lines)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        for seed in range(SEEDS):
            print(f"{name}, noise {seed}:", apart(fitted, name, seed), flush=True)
