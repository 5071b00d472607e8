"""Continuous games, and data from them that no scheme made on the grid of the fit.

A game's data are its cell averages on 32² x 16. They come from solves of order 2 on grids four and six times finer,
extrapolated to a cell width of 0. Each is checked against solves of order 1 on grids three, four and six times finer,
extrapolated likewise. Twelve random games have data from grids three and four times finer, with no such check,
and four with diffusion from grids two and three times finer.
`python benchmarks/suite.py` makes whatever `benchmarks/continuous/` lacks, and the demo's data.
"""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import monoop_mfg as mfg

from problems import random_field, relative_error

STORE = Path(__file__).parent / "continuous"
DEMO = Path(__file__).parents[1] / "src" / "monoop_mfg" / "cli" / "demo.npz"
CELLS = 32


class Continuous(NamedTuple):
    """The fields are functions of `(x, y)` in the box [-0.5, 0.5]²."""

    initial: Callable
    target: Callable
    mobility: Callable
    noise: float  # The standard deviation that counts as light noise on these densities.
    entropy: float = 0.01
    terminal: float = 0.1
    congestion: float = 0.0
    potential: Callable | None = None
    diffusion: float = 0.0

    def on(self, cells, order):
        """The game with its ends as cell averages, and the mobility at the cells' centres."""
        grid = mfg.Grid((cells, cells), cells // 2, **({"order": order} if order > 1 else {}))  # As the release can.
        (x, y), (nodes, weights) = grid.centres, np.polynomial.legendre.leggauss(3)
        points = [(a / 2 / cells, w / 2) for a, w in zip(nodes, weights, strict=True)]
        ends = [sum(v * w * f(x + a, y + b) for a, v in points for b, w in points) for f in self[:2]]
        terms = dict(congestion=self.congestion, potential=self.potential and self.potential(x, y))
        terms |= {"diffusion": self.diffusion} if self.diffusion else {}
        return mfg.Game(grid, *ends, self.entropy, self.terminal, **terms), self.mobility(x, y)


def bump(x, y, a, b, width):
    return np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * width**2))


def band(distance, width):
    return np.exp(-(distance**2) / (2 * width**2))


def peaks(background, width, *centres):
    """A density of mass about 1, of which the share `background` is uniform."""
    height = (1 - background) / (2 * math.pi * width**2 * len(centres))
    return lambda x, y: background + height * sum(bump(x, y, a, b, width) for a, b in centres)


def wave(a, b, c=0.0):
    return lambda x, y: 1 + a * np.sin(np.pi * x) + b * np.sin(np.pi * y) + c * np.cos(2 * np.pi * x)


def two_bumps(x, y):
    """The map of the paper's Experiment 4."""
    level = 0.8 - 0.12 * np.cos(2 * np.pi * x) - 0.12 * np.cos(2 * np.pi * y)
    return level + 1.2 * bump(x, y, -0.18, 0.12, 0.1) + bump(x, y, 0.2, -0.16, 0.12)


SMOOTH = {
    "ridge": Continuous(
        wave(-0.45, -0.225),
        wave(0.45, 0.225),
        lambda x, y: 0.6 + 0.7 * bump(x, y, -0.15, 0.15, 0.122) - 0.3 * band(x - y - 0.3, 0.122),
        0.002,
    ),
    "ring": Continuous(
        wave(0.3, -0.45),
        wave(-0.3, 0.45),
        lambda x, y: 0.5 + 0.4 * band(np.sqrt((x - 0.05) ** 2 + y**2 + 0.05**2) - 0.28, 0.08),
        0.002,
        terminal=0.3,
    ),
    "valley": Continuous(
        wave(0.1, 0.5, 0.2),
        wave(-0.2, -0.5),
        lambda x, y: 0.9 + 0.3 * x - 0.45 * band(y - 0.2 * np.sin(5 * x), 0.11),
        0.002,
        entropy=0.03,
        terminal=0.2,
    ),
    "step": Continuous(
        wave(-0.6, 0.1),
        wave(0.5, -0.3),
        lambda x, y: 0.7 + 0.25 * np.tanh((x - 0.4 * y - 0.05) / 0.1),
        0.002,
        congestion=0.02,
        potential=lambda x, y: 0.02 * bump(x, y, 0.1, 0.2, 0.2),
    ),
}
PEAKED = {
    "pair": Continuous(
        peaks(0.25, 0.08, (-0.3, 0.25), (-0.3, -0.12)), peaks(0.25, 0.08, (0.3, -0.28), (0.28, 0.2)), two_bumps, 0.02
    ),
    "split": Continuous(
        peaks(0.3, 0.11, (0.0, -0.25)),
        peaks(0.3, 0.09, (-0.25, 0.25), (0.27, 0.2)),
        lambda x, y: 0.9 - 0.45 * bump(x, y, 0.02, 0.05, 0.11) + 0.5 * bump(x, y, -0.25, -0.1, 0.13),
        0.02,
    ),
    "merge": Continuous(
        peaks(0.25, 0.09, (0.3, 0.28), (0.28, -0.27), (-0.05, -0.3)),
        peaks(0.25, 0.12, (-0.25, 0.2)),
        lambda x, y: 0.6 + 0.5 * band(x + 0.6 * y - 0.05, 0.11),
        0.02,
        entropy=0.02,
        terminal=0.2,
    ),
    "ford": Continuous(
        peaks(0.2, 0.12, (-0.25, -0.2)),
        peaks(0.2, 0.12, (0.25, 0.2)),
        lambda x, y: 1.0 - 0.55 * band(x + 0.2 * y, 0.1) * (1 - bump(x, y, -0.03, 0.15, 0.14)),
        0.02,
        congestion=0.005,
    ),
}
GAMES = SMOOTH | PEAKED


def random_game(seed):
    """Smooth for an even seed, and peaked for an odd one."""
    random, mobility = np.random.default_rng(1000 + seed), functools.partial(random_field, seed=seed)
    angle, entropy, terminal = random.uniform(0, 2 * np.pi), *10 ** random.uniform((-2, -1), (-1.5, -0.6))
    way = np.array([np.cos(angle), np.sin(angle)])
    if seed % 2:
        background, width, counts = random.uniform(0.2, 0.35), random.uniform(0.09, 0.13), random.integers(1, 3, 2)
        spots = [
            0.22 * side * way + random.uniform(-0.15, 0.15, (n, 2)) for side, n in zip((-1, 1), counts, strict=True)
        ]
        return Continuous(*(peaks(background, width, *each) for each in spots), mobility, 0.02, entropy, terminal)
    ends = [wave(*(side * 0.45 * way + random.uniform(-0.05, 0.05, 2)), random.uniform(-0.1, 0.1)) for side in (-1, 1)]
    return Continuous(*ends, mobility, 0.002, entropy, terminal)


UNSEEN = {f"random-{seed}": random_game(seed) for seed in range(12)}  # No rule of `invert` is chosen on these.


WANDERING = {
    "ring-wandering": GAMES["ring"]._replace(diffusion=0.02),
    "ford-wandering": GAMES["ford"]._replace(diffusion=0.005),
    "random-2-wandering": UNSEEN["random-2"]._replace(diffusion=0.005),
    "random-3-wandering": UNSEEN["random-3"]._replace(diffusion=0.01),
}
EVERY = GAMES | UNSEEN | WANDERING


def limit(game, order, factors, cells=CELLS):
    """The cell averages on `cells`² x `cells / 2` to which the scheme of this order converges."""
    found = []
    for factor in factors:
        with jax.enable_x64(True):
            density = np.asarray(mfg.solve(*game.on(factor * cells, order), tol=1e-6).density[::factor])
        found.append(density.reshape(-1, cells, factor, cells, factor).mean((2, 4)))
    powers = np.float_power(factors, -np.array([0, *range(order, order + len(factors) - 1)])[:, None])
    return np.tensordot(np.linalg.solve(powers, np.eye(len(factors))[0]), found, 1)


def stored(name):
    """The game's densities, and their relative distance from those by order 1, which is NaN for an unseen game."""
    if not (path := STORE / f"{name}.npz").exists():
        densities = limit(EVERY[name], 2, (4, 6) if name in GAMES else (3, 4) if name in UNSEEN else (2, 3))
        gap = relative_error(limit(GAMES[name], 1, (3, 4, 6)), densities) if name in GAMES else np.nan
        STORE.mkdir(exist_ok=True)
        np.savez(path, densities=densities.astype(np.float32), gap=gap)
    with np.load(path) as file:
        return file["densities"].astype(float), float(file["gap"])


def observe(densities, noise, seed=0):
    """Every slice after the first, with Gaussian noise."""
    later = densities[1:] + np.random.default_rng(seed).normal(0, noise, densities[1:].shape)
    return mfg.Observations(np.linspace(0, 1, len(densities))[1:], later)


def problem(name, order, noisy=True, seed=0):
    """The game, its observations and its true map."""
    continuous = EVERY[name]
    game, truth = continuous.on(CELLS, order)
    return game, observe(stored(name)[0], continuous.noise * noisy, seed), truth


def demo_arrays():
    arrays = dict(mobility=GAMES["ridge"].on(CELLS, 2)[1], snapshots=stored("ridge")[0])
    return {name: array.astype(np.float32) for name, array in arrays.items()}


if __name__ == "__main__":
    for name in EVERY:
        print(f"{name}: the two schemes' limits differ by {stored(name)[1]:.1e}", flush=True)
    np.savez(DEMO, **demo_arrays())
