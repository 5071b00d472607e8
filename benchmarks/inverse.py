"""`invert` beside the paper's method: `python benchmarks/inverse.py [section ...]`.

Each fit runs in a fresh process, so its time includes compilation. Results are kept in `benchmarks/results/`:
delete that folder to measure again.

`clean` runs the baseline's 1000 outer steps in full. Elsewhere, to save an hour, the baseline's time is scaled up
from 40 of its steps, which all cost the same, and its error comes from `Descent`, which takes the same steps.
"""

import warnings

import numpy as np

import monoop as mo
import monoop_mfg as mfg

import baseline
import problems
from common import apart, clock, run
from problems import game_of, relative_error

CASE = baseline.smooth_case((32, 32), 16)
GAME = game_of(CASE)
X, Y = GAME.grid.centres


def bump(a, b, width):
    return np.exp(-((X - a) ** 2 + (Y - b) ** 2) / (2 * width**2))


MAPS = {
    "ridge_and_bump": 0.6 + 0.5 * np.exp(-((X + 0.6 * Y - 0.1) ** 2) / (2 * 0.07**2)) + 0.4 * bump(-0.2, 0.25, 0.08),
    "ring": 0.5 + 0.5 * np.exp(-((np.hypot(X - 0.05, Y) - 0.28) ** 2) / (2 * 0.06**2)),
    "bumps": 0.7 + 0.8 * bump(-0.18, 0.12, 0.1) + 0.5 * bump(0.25, -0.2, 0.07) - 0.4 * bump(0.2, 0.3, 0.09),
    "soft_step": 0.5 + 0.4 / (1 + np.exp(-(X - 0.4 * Y - 0.05) / 0.04)),
    "valley": 0.9 + 0.3 * X - 0.5 * np.exp(-((Y - 0.2 * np.sin(5 * X)) ** 2) / (2 * 0.08**2)),
}


def data(name, seed):
    """The true map, the observed slices and their densities. With a `seed`, half the times and noise."""
    truth = MAPS.get(name, CASE.mobility)
    density = baseline.forward(CASE._replace(mobility=truth), 1200)
    return truth, *((np.arange(1, 17), density[1:]) if seed is None else problems.noisy_half(GAME.grid, density, seed))


def default(name, seed):
    truth, slices, densities = data(name, seed)
    seconds, fit = clock(lambda: mfg.invert(GAME, mfg.Observations(slices / 16, densities), progress=False))
    return dict(seconds=seconds, error=baseline.percent_error(fit.mobility, truth), converged=fit.converged)


def published(name, seed, depth, steps):
    """The baseline itself for `steps` outer steps, and its time scaled to 1000."""
    truth, slices, densities = data(name, seed)
    update, carry, mobility = baseline.trainer(
        CASE, densities, slices, depth=depth, width=64, outer_steps=1000, seed=seed or 0
    )
    first, carry = clock(lambda: update(carry))
    rest = 0.0
    for _ in range(steps - 1):
        seconds, carry = clock(lambda carry=carry: update(carry))
        rest += seconds
    return dict(seconds=first + rest * 999 / (steps - 1), error=baseline.percent_error(mobility(carry), truth))


def protocol(name, seed, depth):
    truth, slices, densities = data(name, seed)
    options = dict(model=mfg.NeuralMobility(64), method=mfg.Descent(mo.Truncated(depth), 1000), seed=seed or 0)
    with warnings.catch_warnings(action="ignore"):
        fit = mfg.invert(GAME, mfg.Observations(slices / 16, densities), progress=False, **options)
    return dict(error=baseline.percent_error(fit.mobility, truth))


def compare(label, ours, error, seconds):
    print(
        f"{label}: baseline {error:.3g} % in {seconds:.0f} s; ours {ours['error']:.2g} % in {ours['seconds']:.1f} s "
        f"({error / ours['error']:.3g} times less error, {seconds / ours['seconds']:.1f} times faster)",
        flush=True,
    )


def clean():
    compare("Experiment 3", apart(default, "paper", None), **apart(published, "paper", None, 10, 1000))


def maps():
    for name in MAPS:
        ours, seconds = apart(default, name, None), apart(published, name, None, 10, 40)["seconds"]
        compare(name, ours, apart(protocol, name, None, 10)["error"], seconds)


def noisy():
    for seed in range(3):
        ours, seconds = apart(default, "paper", seed), apart(published, "paper", seed, 25, 40)["seconds"]
        compare(f"draw {seed}", ours, apart(protocol, "paper", seed, 25)["error"], seconds)


def covered():
    shares = []
    for seed in range(20):
        truth, noise = problems.random_map(GAME.grid, seed), (0.01, 0.05)[seed % 2]
        slices, densities = problems.noisy_half(GAME.grid, np.asarray(mfg.solve(GAME, truth).density), seed, noise)
        low, high = mfg.invert(GAME, mfg.Observations(slices / 16, densities), progress=False).interval(0.9)
        shares.append(float(np.mean((low <= truth) & (truth <= high))))
    return shares


def coverage():
    shares = 100 * np.array(apart(covered))
    print(f"90 % intervals cover {shares.mean():.1f} % of cells ({shares.min():.0f} to {shares.max():.0f} % a problem)")


def refinement():
    for cells in (32, 64, 128, 256):
        game, truth, density = problems.exact_gaussian(cells, cells // 4, slope=1)
        fit = mfg.invert(game, mfg.Observations(game.grid.times, density), progress=False)
        weight = np.sqrt(density.mean(0))
        error = 100 * relative_error(weight * fit.mobility, weight * truth)
        print(f"{cells} x {cells // 4}: {error:.2f} % weighted by the mass that passes; {fit.message}", flush=True)


if __name__ == "__main__":
    run(clean, maps, noisy, coverage, refinement)
