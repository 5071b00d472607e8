"""The problems and the training protocol of the paper's four experiments."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import optax

import monoop as mo
import monoop_mfg as mfg

import baseline
import problems
import suite
from common import POOLED, RESULTS, apart, clock, peak_gigabytes

SEEDS = (0, 1, 2)
OUTER_STEPS = {1: 500, 2: 300, 3: 1000, 4: 2000}
SETTINGS = {"clean": (0, 1), "noise": (0.01, 1), "half": (0, 0.5), "noise_half": (0.05, 0.5)}  # Noise, share of times.
WIDTH, BACKGROUND = 0.08, 0.3  # Experiment 4's peaks, and the uniform share of the mass: the paper leaves both open.


class Problem(NamedTuple):
    games: list
    observations: list
    truth: np.ndarray


def observe(grid, density, noise, share, random):
    slices = np.sort(random.choice(grid.steps, round(grid.steps * share), replace=False)) + 1
    noisy = density[slices] + noise * random.uniform(-0.5, 0.5, density[slices].shape)
    return mfg.Observations(grid.times[slices], np.maximum(noisy, 1e-8))


def mixture(index, cells):
    """Two peaks in the square ring that cross to two on its opposite side. The ten directions are evenly spread.

    The two densities are functions of `(x, y)`, with mass 1 on a grid of `cells`².
    """
    random = np.random.default_rng(index)

    def density(direction):
        angles = direction + np.array([-1, 1]) * random.uniform(0.15, 0.6, 2)
        rays = np.stack([np.cos(angles), np.sin(angles)], 1)
        centres = rays / np.abs(rays).max(1, keepdims=True) * random.uniform(0.25, 0.4, (2, 1))
        peaks = suite.peaks(0, WIDTH, *centres)
        mass = peaks(*baseline.centres((cells, cells))).mean()
        return lambda x, y: (1 - BACKGROUND) * peaks(x, y) / mass + BACKGROUND

    return density(np.pi * index / 5), density(np.pi * index / 5 + np.pi)


def mixture_game(cells, index):
    grid = mfg.Grid((cells, cells), cells // 2)
    return mfg.Game(grid, *(density(*grid.centres) for density in mixture(index, cells)), 0.01, 0.1)


def continuous_mixture(index, cells):
    """The same game at order 2, and its continuous equilibrium averaged over the cells."""
    game = suite.Continuous(*mixture(index, 512), suite.two_bumps, 0.0)
    if not (path := RESULTS / f"continuous-mixture-{index}-{cells}.npy").exists():
        RESULTS.mkdir(exist_ok=True)
        np.save(path, suite.limit(game, 2, (3, 4), cells))
    return game.on(cells, 2)[0], np.load(path)


def two_bumps(cells):
    return baseline.peaked_case(cells, 1, BACKGROUND).mobility


def restricted(cells):
    """The ten equilibria on a grid twice as fine, averaged over 2 x 2 cells, at every other time."""
    path = RESULTS / f"mixtures-{cells}.npy"
    if not path.exists():
        fine = np.stack([mfg.solve(mixture_game(2 * cells, i), two_bumps(2 * cells)).density[::2] for i in range(10)])
        RESULTS.mkdir(exist_ok=True)
        np.save(path, fine.reshape(10, -1, cells, 2, cells, 2).mean((3, 5)))
    return np.load(path)


def problem(experiment, cells, setting="clean", seed=0):
    if experiment == 4:  # Its masks and noise are the same for all seeds.
        games, random = [mixture_game(cells, index) for index in range(10)], np.random.default_rng(4)
        truth = two_bumps(cells)
        if setting == "continuous":
            games, clean = zip(*(continuous_mixture(index, cells) for index in range(10)), strict=True)
        elif setting == "same_grid":
            clean = [np.asarray(mfg.solve(game, truth).density) for game in games]
        else:
            clean = restricted(cells)
        return Problem(list(games), [observe(games[0].grid, density, 0.2, 0.25, random) for density in clean], truth)
    case = baseline.smooth_case((cells,), 16) if experiment == 1 else baseline.smooth_case((cells, cells), cells // 2)
    game = problems.game_of(case)
    density = np.asarray(mfg.solve(game, case.mobility, tol=1e-11).density)
    return Problem(
        [game], [observe(game.grid, density, *SETTINGS[setting], np.random.default_rng(seed))], case.mobility
    )


def adjoint(method):
    named = {"AD": mo.Unrolled(), "AD-ckpt": mo.Checkpointed(), "ID": mo.Implicit(1e-9)}
    return named[method] if method in named else mo.Truncated(int(method.split("-")[1]))


@functools.cache
def optimiser(experiment, rate=1e-2):
    schedule = optax.cosine_decay_schedule(rate, OUTER_STEPS[experiment], 0.1)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b1=0.9 if experiment == 4 else 0.5))


def options(experiment, method, steps=None):
    """The arguments of `invert`. As in the paper, a run goes on to its last step even if it diverges."""
    if method == "default":
        return {}
    steps, rate = steps or OUTER_STEPS[experiment], 1e-5 if method.endswith("-slow") else 1e-2
    descent = mfg.Descent(
        adjoint(method),
        steps,
        optimiser=optimiser(experiment, rate),
        batch_size=2 if experiment == 4 else None,
        patience=steps + 1,
    )
    if method.endswith("-flax"):
        import flax_start

        return dict(model=flax_start.Network(), method=descent)
    return dict(model=mfg.NeuralMobility(32 if experiment == 1 else 64), method=descent)


def invert(given, **arguments):
    with warnings.catch_warnings(action="ignore"):
        return mfg.invert(given.games, given.observations, progress=False, **arguments)


def train(experiment, cells, setting, method, seed):
    given = problem(experiment, cells, setting, seed)
    seconds, fit = clock(lambda: invert(given, seed=seed, **options(experiment, method)))
    final, best = (baseline.percent_error(c, given.truth) for c in (fit.final_mobility, fit.best_mobility))
    mobility = fit.final_mobility.round(6).tolist()
    return dict(error=final, best=best, seconds=seconds, memory=peak_gigabytes(), message=fit.message, map=mobility)


def result(experiment, cells, setting, method, seed):
    return apart(train, experiment, cells, setting, method, seed, environment=POOLED)


def row(experiment, cells, setting, method, seeds=SEEDS):
    """Print one row of a recovery table. Each seed runs in a fresh process."""
    if method == "default" and (experiment == 4 or setting == "clean"):
        seeds = seeds[:1]  # The seed changes neither it nor these data.
    runs = [result(experiment, cells, setting, method, seed) for seed in seeds]
    errors, best, seconds, memory = ([run[key] for run in runs] for key in ("error", "best", "seconds", "memory"))
    spread = f" ± {np.std(errors, ddof=1):.2g} ({', '.join(f'{e:.3g}' for e in errors)})" if len(runs) > 1 else ""
    figures = f"error {np.mean(errors):.3g}{spread} %, best by loss {np.mean(best):.3g} %"
    print(
        f"{cells:4} {setting:10} {method:10} {figures}; first seed: {seconds[0]:.0f} s, {memory[0]:.2f} GB", flush=True
    )


def update_times(experiment, cells, steps, *methods):
    """Each method's time for one compiled update: the median of three rounds, taken in turns in one process."""
    given = problem(experiment, cells)
    runs = [functools.partial(invert, given, **options(experiment, method, steps)) for method in methods]
    return (np.median([[clock(run)[0] for run in runs] for _ in range(4)][1:], axis=0) / (steps + 1)).tolist()


def pace(experiment, cells, steps, *methods):
    times = apart(update_times, experiment, cells, steps, *methods, environment=POOLED)
    for method, seconds in zip(methods, times, strict=True):
        print(f"{cells:4} {method:8} {1e3 * seconds:.1f} ms an update, {times[0] / seconds:.2f} times AD's speed")


def draw(name, truth, found):
    """The true map beside the reconstructions in `found`, and below them their errors on one scale."""
    from matplotlib.figure import Figure

    found = {method: np.array(run["map"]) for method, run in found.items()}
    figure = Figure(figsize=(2.3 * (len(found) + 1) + 0.8, 4.7), layout="constrained")
    top, bottom = figure.subplots(2, len(found) + 1, subplot_kw=dict(xticks=[], yticks=[]))
    low, high = (extreme([truth, *found.values()]) for extreme in (np.min, np.max))
    worst = max(np.abs(c - truth).max() for c in found.values())
    maps = top[0].imshow(truth.T, origin="lower", vmin=low, vmax=high)
    top[0].set_title("Truth")
    bottom[0].remove()
    for above, below, (method, c) in zip(top[1:], bottom[1:], found.items(), strict=True):
        above.imshow(c.T, origin="lower", vmin=low, vmax=high)
        above.set_title(f"{method}: {baseline.percent_error(c, truth):.1f} %")
        errors = below.imshow(np.abs(c - truth).T, origin="lower", vmin=0, vmax=worst, cmap="magma")
    figure.colorbar(maps, ax=top, label="mobility")
    figure.colorbar(errors, ax=bottom[1:], label="absolute error")
    figure.savefig(RESULTS / f"{name}.png", dpi=80)
    print(f"drew {RESULTS / name}.png")
