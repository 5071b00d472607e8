"""Problems that the benchmarks and the tests share."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_bvp
from scipy.stats import norm

import monoop_mfg as mfg
from monoop import functions as F

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"  # Other people's files, kept beside the checkout.


def game_of(case, order=1):
    """A `baseline.Case` as a game."""
    grid = mfg.Grid(case.initial.shape, case.steps, order=order)
    return mfg.Game(grid, case.initial, case.target, case.entropy, case.terminal)


def relative_error(found, true):
    return float(np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true))


def exact_gaussian(cells, steps, slope, start=0.3, goal=0.5, order=1, box=(0, 1)):
    """A game in `box` with mobility (1 + slope x)², that mobility, and the continuous equilibrium's density."""
    entropy, terminal, first_width, goal_width = 0.01, 0.05, 0.05, 0.06
    grid = mfg.Grid((cells,), steps, bounds=(box,), order=order)
    (x,), t = grid.centres, grid.times[:, None]
    y = np.log1p(slope * x) / slope if slope else x

    def ends(a, b):
        return [a[0] - first_width, b[1] - terminal * (1 / b[0] - b[0] / goal_width**2)]

    guess = np.stack([np.full(50, goal_width), np.zeros(50)])
    width = solve_bvp(lambda _, s: [s[1], -entropy / s[0]], ends, np.linspace(0, 1, 50), guess, tol=1e-9).sol
    bend = -entropy * slope
    speed = (terminal * (goal - start - bend / 2) - goal_width**2 * bend) / (goal_width**2 + terminal)
    density = norm.pdf(y, start + speed * t + bend * t**2 / 2, width(grid.times)[0][:, None]) / (1 + slope * x)
    game = mfg.Game(grid, density[0], norm.pdf(y, goal, goal_width) / (1 + slope * x), entropy, terminal)
    return game, (1 + slope * x) ** 2, density


def ramp(cells, order=1):
    """Optimal transport from x + 1/2 to 1 on [0, 1], and its exact densities after the first."""
    grid = mfg.Grid((cells,), cells // 2, bounds=((0, 1),), order=order)
    (x,), t = grid.centres, grid.times[1:, None]
    root = np.sqrt(2 * t * x + (1 - t / 2) ** 2)
    return mfg.Game(grid, x + 0.5, np.ones(cells), entropy=0, terminal=np.inf), (root + t - 1) / (t * root)


def sharp_games(cells, order):
    """Crowds with sharp edges in a vacuum, without entropy. No step or metric was tuned on these."""
    grid = mfg.Grid((cells, cells), cells // 2, order=order)
    (x, y), open_box, wall = grid.centres, *np.zeros((2, cells, cells), bool)
    wall[:, cells // 2] = np.abs(x[:, 0] + 0.1) > 0.12
    square = 1.0 * ((np.abs(x - 0.1) < 0.2) & (np.abs(y + 0.27) < 0.15))
    moved = np.roll(square, (-cells // 4, cells // 2), (0, 1))
    disc, blob = np.hypot(x + 0.1, y - 0.3) < 0.15, np.exp(-((x - 0.2) ** 2 + (y - 0.25) ** 2) / 0.02)
    ends = {"moved square": (moved, np.inf, 1.0), "to a disc": (disc, 0.5, random_map(grid, 30))}
    ends["to a blob"] = blob, 2.0, random_map(grid, 31)
    return {
        name + suffix: (mfg.Game(grid, square, target, 0.0, terminal, walls=walls), mobility)
        for suffix, walls in (("", open_box), (", through a gap", wall))
        for name, (target, terminal, mobility) in ends.items()
    }


def random_map(grid, seed):
    return random_field(*grid.centres, seed)


def random_field(x, y, seed):
    """A ridge, a bump and a soft step of random place, size and sign: no short cosine series."""
    random = np.random.default_rng(seed)

    def line():
        angle = random.uniform(0, np.pi)
        return x * np.cos(angle) + y * np.sin(angle) - random.uniform(-0.25, 0.25)

    a, b = random.uniform(-0.3, 0.3, 2)
    features = [
        np.exp(-((line() / random.uniform(0.08, 0.16)) ** 2) / 2),
        np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * random.uniform(0.08, 0.16) ** 2)),
        np.tanh(line() / random.uniform(0.08, 0.2)) / 2,
    ]
    sizes = random.uniform(0.2, 0.7, 3) * random.choice([-1, 1], 3)
    return random.uniform(0.5, 1.0) * np.exp(np.tensordot(sizes, features, 1))


def school():
    """The school bottleneck of Seyfried, Schadschneider and Boltes (doi 10.34735/ped.2014.1), as a scene."""
    tracks = mfg.read_tracks(DATA / "school_bottleneck.csv")
    return mfg.from_tracks(tracks, window=(410, 730), bounds=((-4, 4), (-3, 5)), hold=True)


# The gap's middle and half its width, how far from that middle the walls reach along x, and their span in y.
GAPS = {
    "school_bottleneck.csv": (0.0, 0.4, 2.39, -0.26, 0.3),
    "entrance_gate.txt": (0.0, 0.25, 2.8, -0.3, 0.0),
    "wide_bottleneck.txt": (0.9, 1.5, 4.0, -0.53, 0.53),
}


def gap_ratio(fit, name):
    """The mean mobility in a data set's gap over that in the walls beside it."""
    (x, y), (middle, half, reach, low, high) = fit.grid.centres, GAPS[name]
    level, off = (low < y) & (y < high), abs(x - middle)
    gap, walls = (fit.mobility[level & part] for part in (off < half, (off > half) & (off < reach)))
    return float(gap.mean() / walls.mean())


def programme(kind, seed, columns=20, rows=40):
    """The objective, box and matrix of a random programme, whose rows and columns span four decades in size.

    Two kinds combine ten of their constraints into one that they miss by 1e-3 to 1, or meet with 1e-8 to 1e-4 to spare.
    """
    random = np.random.default_rng(seed)
    A, root = random.normal(size=(rows, columns)), random.normal(size=(seed % 3 * columns // 3, columns))
    point, slope, ray = random.normal(size=(3, columns))
    if kind == "unbounded":
        A, root = A * -np.sign(A @ ray)[:, None], root - np.outer(root @ ray, ray) / (ray @ ray)
        A[:5] -= np.outer(A[:5] @ ray, ray) / (ray @ ray)
        slope -= ray * (slope @ ray + random.uniform(0.1, 2)) / (ray @ ray)
    else:
        A[0] = -random.uniform(0.1, 1, 10) @ A[1:11]
        slope = -A.T @ random.uniform(0, 1, rows)  # So that the objective is bounded.
    high = A @ point + random.uniform(0, 1, rows) * (np.arange(rows) > 10)
    high[0] += {"infeasible": -(10 ** random.uniform(-3, 0)), "barely feasible": 10 ** random.uniform(-8, -4)}.get(
        kind, 0
    )
    across, down = 10 ** random.uniform(-2, 2, rows), 10 ** random.uniform(-2, 2, columns)
    objective = F.Quadratic((root * down).T @ (root * down), slope * down)
    return objective, F.Box(upper=across * high), across[:, None] * A * down


def wandering_gaussian(cells, steps, diffusion, order=2):
    """A game with diffusion and mobility 1 on [-1/4, 5/4], and the cell means of the continuous equilibrium."""
    entropy, terminal, start, goal, first_width, goal_width = 0.01, 0.05, 0.35, 0.65, 0.05, 0.06
    grid = mfg.Grid((cells,), steps, bounds=((-0.25, 1.25),), order=order)

    def ends(first, last):
        slope = diffusion / last[0] + terminal * (1 / last[0] - last[0] / goal_width**2)
        return np.array([first[0] - first_width, last[1] - slope])

    def bend(t, y):
        return np.stack([y[1], -(diffusion**2) / y[0] ** 3 - entropy / y[0]])

    times = np.linspace(0, 1, 65)
    width = solve_bvp(bend, ends, times, np.stack([0.07 + 0 * times, 0 * times]), tol=1e-9, max_nodes=10**5)
    edges, t = np.linspace(-0.25, 1.25, cells + 1), grid.times[:, None]

    def means(centre, width):  # Each side from its own tail, so that nothing cancels.
        left, right = (np.abs(np.diff(norm.cdf(sign * (edges - centre) / width))) for sign in (1, -1))
        return np.where(edges[1:] < centre, left, right) / grid.spacing[0]

    density = means(
        start + t * terminal * (goal - start) / (goal_width**2 + terminal), width.sol(grid.times)[0][:, None]
    )
    return mfg.Game(grid, density[0], means(goal, goal_width), entropy, terminal, diffusion=diffusion), density


def bridge(cells, steps, diffusion=0.05, order=2):
    """A Schrödinger bridge on a circle, across its seam: the product of a forward and a backward heat kernel."""
    grid = mfg.Grid((cells,), steps, bounds=((0, 1),), order=order, periodic=True)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    x, t = grid.centres[0][:, None] + nodes / 2 / cells, grid.times[:, None, None]

    def kernel(centre, age):
        return sum(np.exp(-((x - centre + turn) ** 2) / (4 * diffusion * age)) for turn in range(-6, 7)) / age**0.5

    density = (kernel(0.8, t + 0.3) * kernel(0.15, 1.3 - t)) @ weights
    density /= density.mean(1, keepdims=True)
    return mfg.Game(grid, density[0], density[-1], 0.0, np.inf, diffusion=diffusion), density
