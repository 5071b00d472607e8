"""Drift, grain, exits, growth, kernels, crowding and populations: `python benchmarks/further.py [section ...]`.

The metric's rules were chosen on the random games of seeds below 4000, and on the games of 32² cells in `steps`.
"""

import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from sums import EACH, KINDS, report

import monoop_mfg as mfg
from monoop_mfg import terms

import baseline
import games
import problems
from common import apart, clock, race, run

FIRST = 4000


def added(name, game):
    """The game with a term that changes its equilibrium by several per cent or more."""
    (x, y), most = game.grid.centres, game.initial.max()
    if name == "meeting":
        own = dataclasses.replace(game, congestion=0.02, terms=[terms.Meeting(0.015)])
        return [own, dataclasses.replace(own, initial=game.target, target=game.initial)]
    made = {
        "plain": lambda: [],
        "drift": lambda: [terms.Drift(0.3 * np.stack([np.cos(np.pi * x) * (0.5 - 2 * y), np.cos(np.pi * y) * 2 * x]))],
        "anisotropy": lambda: [terms.Anisotropy(games.grain(0.6 + 2 * x, 4.0, 2))],
        "exits": lambda: [terms.Exits((x > 0.44) & (abs(y + 0.25) < 0.125), -0.2)],
        "growth": lambda: [terms.Growth(4.0)],
        "interaction": lambda: [terms.Interaction(games.Bell(0.5, 0.1))],
        "crowding": lambda: [terms.Crowding(most / 2, 1.5)],
    }
    return dataclasses.replace(game, terms=made[name]())


def counted(name, kind, cells):
    """The steps to 1e-6, the seconds of the first and of a compiled call, and the contrast of the densities."""
    case = (
        baseline.smooth_case((cells,) * 2, cells // 2)
        if kind == "smooth"
        else baseline.peaked_case(cells, cells // 2, 0.05)
    )
    game = added(name, problems.game_of(case, 2))
    first, found = clock(lambda: mfg.solve(game, case.mobility, tol=1e-6, throw=False))
    found = found[0] if isinstance(game, list) else found
    later = race(lambda: mfg.solve(game, case.mobility, tol=1e-6, throw=False), rounds=1)[0]
    return (
        int(found.steps) if found.converged else np.nan,
        first,
        later,
        float(found.density.max() / found.density.min()),
    )


def steps():
    cases = [(kind, cells) for kind in ("smooth", "peaked") for cells in (32, 64)]
    plain = np.array([apart(counted, "plain", *case) for case in cases])
    print(*cases, "\nplain:", *(f"{n:.0f} steps, first {first:.1f} s, {later:.2f} s;" for n, first, later, _ in plain))
    for name in (*games.FURTHER, "meeting"):
        ratios = np.array([apart(counted, name, *case) for case in cases]) / plain
        print(
            f"{name}, times the plain game's:",
            *(f"steps {a:.2f}, first {b:.1f}, time {c:.1f}, contrast {d:.3g};" for a, b, c, d in ratios),
            flush=True,
        )


def answers():
    """Against the exact equilibria."""
    sizes = dict.fromkeys((exact.drift, exact.kernel, exact.growth), (64, 128, 256, 512))
    for case, cells in (sizes | {exact.tensor: (32, 48, 64), exact.exit: (32, 64, 128, 256)}).items():
        errors = np.array([exact.errors(case, n) for n in cells])
        orders = np.diff(np.log(errors), axis=0) / -np.diff(np.log(cells))[:, None]
        print(f"{case.__name__}: on {cells[-1]} cells the density errs by {errors[-1, 0]:.1e} and the cost by", end=" ")
        print(f"{errors[-1, 1]:.1e}; their orders are {orders.T.round(2).tolist()}", flush=True)


def solved(seed):
    """As in `sums.py`."""
    kind, rows = games.Kind.drawn(seed, further=True), []
    with jax.enable_x64(bool(seed // len(games.FURTHER) % 3)):
        for own in range(EACH * seed, EACH * (seed + 1)):
            game, mobility = games.random_game(kind, own)
            found = mfg.solve(game, mobility, throw=False)
            rows.append(
                [own, found.density.dtype == np.float64, float(game.entropy), bool(found.converged), int(found.steps)]
            )
    return [list(map(float, row)) for row in rows]


def arrival():
    """300 random games that have one or more of these terms beside any others."""
    seeds, double, entropy, converged, counts = np.concatenate([apart(solved, FIRST + k) for k in range(KINDS)]).T
    groups = {"all": entropy >= 0, "with entropy": entropy > 0, "without": entropy == 0, "float32": double == 0}
    kinds = [games.Kind.drawn(int(seed) // EACH, further=True) for seed in seeds]
    groups |= {name: np.array([name in kind.parts for kind in kinds]) for name in games.FURTHER}
    for name, own in groups.items():
        report(name, converged[own], counts[own])


def unbalanced(ease=16.0, blur=2e-3):
    """The Wasserstein-Fisher-Rao cost between two crowds of unlike mass, beside POT's static form of it.

    POT's plan comes from Sinkhorn's method, far its quickest, and is priced without the blur that this adds.
    """
    import ot

    for cells in (16, 32, 48):
        grid = mfg.Grid((cells, cells), cells // 2, order=2)
        ends = [
            0.1 + mass * exact.gaussian(grid, at, 0.1 * np.eye(2))
            for mass, at in ((1, (-0.15, -0.1)), (2, (0.15, 0.1)))
        ]
        game = mfg.Game(grid, *ends, 0.0, np.inf, terms=[terms.Growth(ease)])
        (first, _), (later, found) = (clock(lambda game=game: mfg.solve(game, 1.0, tol=1e-4)) for _ in range(2))
        points, masses = grid.centres.reshape(2, -1).T, [end.ravel() * grid.cell_volume for end in ends]
        prices = -2 * np.log(np.cos(np.minimum(ot.dist(points, metric="euclidean") * ease**0.5 / 2, np.pi / 2)))
        seconds, plan = clock(lambda a=masses, M=prices: ot.sinkhorn_unbalanced(*a, M, blur, 1.0, numItermax=10_000))
        static = np.sum(plan * prices) + sum(scipy.special.kl_div(plan.sum(1 - k), masses[k]).sum() for k in (0, 1))
        print(f"{cells}²: {found.cost:.6f} in {later:.2f} s (first {first:.1f} s);", end=" ")
        print(f"POT {2 / ease * static:.6f} in {seconds:.1f} s", flush=True)


def evacuation(cells=24):
    """A hall with a pillar and a door, and the mean time that agents spend in it under a further potential."""
    grid = mfg.Grid((cells, cells), cells // 2, order=2)
    x, y = grid.centres
    walls, door = np.hypot(x - 0.15, y) < 0.1, (x > 0.45) & (abs(y) < 0.1)
    crowd = (0.05 + np.exp(-((x + 0.15) ** 2 + y**2) / 0.05)) * ~walls
    parts = [terms.Exits(door), terms.Crowding(3.0, 1.0)]

    def stay(design, start):
        game = mfg.Game(
            grid, crowd / crowd.mean(), entropy=0.03, potential=0.6 + 0.4 * jnp.tanh(design), walls=walls, terms=parts
        )
        found = mfg.solve(game, 1.0, tol=1e-6, start=start, throw=False)
        return jnp.trapezoid(found.density.mean((1, 2)), grid.times), found

    return stay, jnp.zeros(grid.shape)


def design(count=200):
    """Gradient steps on that potential. Each solve starts from the last."""
    (stay, shape), optimiser, times, failed = evacuation(), optax.adam(0.03), [], 0
    step, moments, found = jax.jit(jax.value_and_grad(stay, has_aux=True)), optimiser.init(shape), stay(shape, None)[1]
    for _ in range(count):
        seconds, ((value, found), gradient) = clock(lambda shape=shape, found=found: step(shape, found))
        failed += not (found.converged and np.isfinite(gradient).all())
        change, moments = optimiser.update(jnp.nan_to_num(gradient), moments)
        shape, times = shape + change, [*times, (float(value), seconds, int(found.steps))]
    stays, seconds, counts = np.transpose(times)
    print(f"{failed} of {count} solves or gradients fail; the mean stay falls from {stays[0]:.3f} to {stays[-1]:.3f}")
    print(
        f"a step takes {np.median(seconds):.2f} s (first {seconds[0]:.0f} s), and at most {counts.max():.0f} iterations"
    )


if __name__ == "__main__":
    run(steps, answers, arrival, unbalanced, design)
