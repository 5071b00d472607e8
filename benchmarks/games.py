"""Random games with every term, for the benchmarks and the tests."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import monoop as mo
import monoop_mfg as mfg
from monoop_mfg import terms

SIZES = {1: ((64,), 16), 2: ((24, 24), 12), 3: ((10, 10, 10), 6)}
SMALL = {1: ((12,), 5), 2: ((7, 5), 4), 3: ((5, 3, 3), 3)}
# Each part, with the share of the games that have it.
PARTS = {
    "target": 0.7,
    "potential": 0.6,
    "changing": 0.3,
    "walls": 0.25,
    "source": 0.2,
    "diffusion": 0.2,
    "final cost": 0.4,
    "local": 0.3,
    "ceiling": 0.3,
    "periodic": 0.2,
}
FURTHER = "drift", "anisotropy", "exits", "growth", "interaction", "crowding"


class Power(eqx.Module):
    weight: np.ndarray = eqx.field(converter=np.asarray)
    power: np.ndarray = eqx.field(converter=np.asarray)

    def __call__(self, density):
        return self.weight * density**self.power


class Bell(eqx.Module):
    """A kernel."""

    strength: np.ndarray = eqx.field(converter=np.asarray)
    range: np.ndarray = eqx.field(converter=np.asarray)

    def __call__(self, offset):
        return self.strength * jnp.exp(-jnp.sum((offset / self.range) ** 2) / 2)


def grain(angle, ratio, ndim):
    """A tensor of determinant 1 that is `ratio` times larger along this angle, from x towards the last axis."""
    way = np.zeros((ndim, *np.shape(angle)))
    way[-1], way[0] = np.sin(angle), np.cos(angle)
    plain = np.eye(ndim).reshape(ndim, ndim, *[1] * np.ndim(angle))
    return (plain + (ratio - 1) * way * way[:, None]) / ratio ** (1 / ndim)


class Kind(NamedTuple):
    """All on which a solve's compiled code depends."""

    ndim: int
    order: int
    parts: frozenset

    @staticmethod
    def drawn(seed, further=False):
        """With `further`, it has one or more of those terms too."""
        random = np.random.default_rng([seed, 0])
        parts = {part for part, share in PARTS.items() if random.random() < share}
        parts |= set() if "target" in parts else {"final cost"}
        ndim, order = int(random.choice([1, 2, 2, 3])), int(random.choice([1, 2, 2]))
        if further:
            parts |= {FURTHER[seed % len(FURTHER)], *(part for part in FURTHER if random.random() < 0.2)}
            order = 2 if "anisotropy" in parts or parts >= {"drift", "crowding"} else order
        return Kind(ndim, order, frozenset(parts))


def random_game(kind, seed, sizes=SIZES, width=1.0):
    """A game and its mobility. The ends are Gaussians, so many times as wide as usual, over a background of 0 to 1."""
    random, (shape, steps), has = np.random.default_rng([seed, 1]), sizes[kind.ndim], kind.parts.__contains__
    grid = mfg.Grid(shape, steps, order=kind.order, periodic="x" if has("periodic") else False)
    points, times = np.moveaxis(grid.centres, 0, -1), (np.arange(steps) + 0.5) / steps

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def place(reach=0.3):
        return random.uniform(-reach, reach, kind.ndim)

    def square(centre):
        return np.sum((points - centre) ** 2, -1)

    def bump(centre, radius):
        return np.exp(-square(centre) / (2 * radius**2))

    def moving(draw):
        start, way = place(0.2), place()
        return np.stack([draw(start + (t - 0.5) * way) for t in times]) if has("changing") else draw(start)

    walls = np.zeros(shape, bool)
    if has("walls"):  # In one dimension at a side, and else a block that the crowd can go round.
        first, thick = shape[0] // 2 * (kind.ndim > 1), 1 + seed % max(shape[0] // 5, 1)
        walls[(slice(first, first + thick), slice(random.integers(1, shape[-1] - 1), None))[: kind.ndim]] = True
    background = 0.0 if random.random() < 0.25 else spread(1e-4, 1)
    ends = [(bump(place(), width * random.uniform(0.06, 0.15)) + background) * ~walls for _ in range(2)]
    initial, target = (end / end.mean() for end in ends)
    given, extra = dict(entropy=0.0 if random.random() < 0.2 else spread(0.003, 0.1)), []
    given["congestion"] = spread(1e-3, 0.1) if random.random() < 0.25 else 0.0
    if has("potential"):
        height, radius, disc = spread(0.03, 3), random.uniform(0.08, 0.2), random.random() < 0.5
        given["potential"] = height * moving(lambda c: square(c) < radius**2 if disc else bump(c, radius))
    if has("source"):  # Mass enters at one place, and a share of the thinnest background leaves everywhere.
        rates = spread(0.1, 1) * bump(place(), 0.1) - 0.3 * initial[~walls].min()
        given["source"] = np.multiply.outer(1 + np.sin(6 * times) / 2, rates * ~walls)
        target = target * (1 + given["source"].mean())
    if has("target"):
        given |= dict(target=target, terminal=np.inf if random.random() < 0.25 else spread(0.1, 10))
    given |= dict(walls=walls) if has("walls") else {}
    given |= dict(diffusion=spread(1e-3, 0.05)) if has("diffusion") else {}
    if has("final cost"):
        extra.append(terms.FinalCost(spread(0.3, 5) * square(place()) / 2 + spread(0.003, 0.1) * bump(place(), 0.1)))
    if has("local"):
        power = random.uniform(1.3, 4)
        extra.append(terms.Local(Power(spread(0.003, 0.3) * initial.max() ** (1 - power), power)))
    if has("ceiling"):  # The ends just fit under it.
        least = np.maximum(initial, target) if given.get("terminal") == np.inf else initial
        extra.append(terms.Ceiling(np.maximum(random.uniform(1, 1.3) * (initial.max() + 0.5), 1.1 * least)))
    contrast = random.uniform(-1.5, 1.5)
    mobility = spread(0.5, 2) * np.exp(contrast * moving(lambda centre: bump(centre, 0.15)))
    if has("drift"):
        wind, eddy = place(0.4), place(0.4)
        flows = moving(lambda centre: np.multiply.outer(eddy, bump(centre, 0.2)))
        extra.append(terms.Drift(flows + wind.reshape(-1, *[1] * kind.ndim)))
    if has("anisotropy"):
        angle = random.uniform(0, np.pi) + random.uniform(0, 2) * bump(place(), 0.25)
        extra.append(terms.Anisotropy(grain(angle, spread(1.5, 10), kind.ndim)))
    if has("exits"):
        distance = np.where(walls, np.inf, square(place(0.5)))
        extra.append(terms.Exits(distance <= distance.min() + 0.01, random.uniform(-0.2, 0.2)))
    if has("growth"):
        extra.append(terms.Growth(spread(0.3, 10)))
    if has("interaction"):
        reach = spread(0.04, 0.12)
        extra.append(terms.Interaction(Bell(spread(0.003, 0.3) / (2.5 * reach) ** kind.ndim, reach)))
    if has("crowding"):
        extra.append(terms.Crowding(spread(0.2, 2) * initial.max(), random.uniform(0.3, 2)))
    return mfg.Game(grid, initial, **given, terms=extra), mobility


def gradient_errors(game, mobility, nudge=1e-5):
    """For each floating array, the gap between a gradient and central differences along a random direction.

    The loss has the density and the cost in it. A gap is relative to the size of the product's terms,
    plus a thousandth of the loss for an array that has no effect.
    """
    random = np.random.default_rng(0)
    point, rest = eqx.partition(jax.tree.map(np.asarray, (game, mobility)), eqx.is_inexact_array)
    weights = random.normal(size=(game.grid.steps + 1, *game.grid.shape)) / game.initial.size

    @jax.jit
    @jax.value_and_grad
    def both(point):
        found = mfg.solve(*eqx.combine(point, rest), tol=1e-12, adjoint=mo.Implicit(1e-9))
        return jnp.vdot(weights, found.density) + found.cost

    (paths, structure), gradients, errors = jax.tree.flatten_with_path(point), jax.tree.leaves(both(point)[1]), {}
    for (path, value), gradient in zip(paths, gradients, strict=True):
        way = np.where(np.isfinite(value), value, 0) * random.normal(size=value.shape)
        if np.isinf(game.terminal) and way.ndim and way.any():  # A binding target leaves the masses no freedom.
            way -= np.where(way != 0, np.abs(value), 0) * way.sum() / np.abs(value)[way != 0].sum()
        if way.any():
            moved = [[leaf + s * nudge * way if at == path else leaf for at, leaf in paths] for s in (1, -1)]
            high, low = (both(structure.unflatten(list(map(np.asarray, leaves))))[0] for leaves in moved)
            slope, size = (high - low) / (2 * nudge), np.linalg.norm(gradient * way) + 1e-3 * abs(high)
            errors[jax.tree_util.keystr(path)] = float(abs(np.vdot(gradient, way) - slope) / size)
    return errors


def with_potential(seed):
    """An ordinary game at order 2: Gaussian ends over a thin background, and a bump or a disc between them."""
    random, grid = np.random.default_rng([seed, 2]), mfg.Grid((24, 24), 12, order=2)

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def square(centre):
        return np.sum((np.moveaxis(grid.centres, 0, -1) - centre) ** 2, -1)

    background, radius, middle = spread(1e-3, 0.1), random.uniform(0.08, 0.2), square(random.uniform(-0.1, 0.1, 2))
    ends = [np.exp(-square([x, random.uniform(-0.25, 0.25)]) / spread(0.01, 0.04)) + background for x in (-0.3, 0.3)]
    potential = spread(0.03, 3) * (middle < radius**2 if seed % 2 else np.exp(-middle / radius**2))
    initial, target = (end / end.mean() for end in ends)
    return mfg.Game(grid, initial, target, spread(0.003, 0.1), spread(0.3, 3), potential=potential), np.ones((24, 24))


def homeward(ndim, cells, pull=0.5, start=-0.1, home=0.4, width=0.07):
    """A Gaussian crowd with the final cost `pull |x - home|² / 2` and no entropy.

    It returns the game, the exact cell means and cost, and the function that takes agents to their places.
    """
    grid = mfg.Grid((cells,) * ndim, cells // 4, order=2)
    edges, share = np.linspace(-0.5, 0.5, cells + 1), grid.times * pull / (1 + pull)
    rows = np.diff(norm.cdf(edges, (start + share * (home - start))[:, None], width * (1 - share)[:, None])) * cells
    density = np.stack([functools.reduce(np.multiply.outer, [row] * ndim) for row in rows])
    final = terms.FinalCost(pull * np.sum((grid.centres - home) ** 2, 0) / 2)
    cost = ndim * pull / (1 + pull) * ((home - start) ** 2 + width**2) / 2
    game = mfg.Game(grid, density[0], entropy=0.0, terms=[final])
    return game, density, cost, lambda starts: starts + np.multiply.outer(share, home - starts)


def homeward_errors(ndim, cells):
    """The relative errors of the density and the cost, and in cells the largest of 200 agents of the crowd."""
    game, density, cost, paths = homeward(ndim, cells)
    found, starts = mfg.solve(game, 1.0, tol=1e-4), np.random.default_rng(0).normal(-0.1, 0.07, (200, ndim))
    gap = np.linalg.norm(found.paths(starts) - paths(starts), axis=-1).max() * cells
    return np.linalg.norm(found.density - density) / np.linalg.norm(density), abs(float(found.cost) / cost - 1), gap


def pressed_film(seed, cells=32):
    """A game whose `Local` cost starts far from the truth, its noisy film, the true numbers, and the mobility.

    The film is that of the continuous game, by extrapolation from grids four and eight times finer.
    """
    random = np.random.default_rng([seed, 3])
    truth = {"local.weight": random.uniform(0.005, 0.02), "local.power": random.uniform(1.6, 3.2)}

    def posed(cells, *numbers):
        grid = mfg.Grid((cells,), cells // 2, order=2)
        (x,), edges = grid.centres, np.linspace(-0.5, 0.5, cells + 1)
        initial = 0.3 + 0.7 * np.diff(norm.cdf(edges, -0.2, 0.09)) * cells
        parts = [terms.FinalCost((x - 0.25) ** 2 / 2), terms.Local(Power(*numbers))]
        return mfg.Game(grid, initial, entropy=0.01, terms=parts), 0.8 + 0.2 * np.sin(5 * x)

    fine, finer = (
        np.asarray(mfg.solve(*posed(k * cells, *truth.values())).density)[::k].reshape(-1, cells, k).mean(-1)
        for k in (4, 8)
    )
    film, (game, mobility) = finer + (finer - fine) / 3, posed(cells, 0.05, 2.0)
    return game, mfg.Observations(game.grid.times, film + random.normal(0, 0.005, film.shape)), truth, mobility
