"""The centred scheme beside the paper's: `python benchmarks/orders.py [section ...]`. Times are of compiled code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import monoop_mfg as mfg

import baseline
import problems
import suite
from common import clock, race, run
from problems import game_of, relative_error


def exact():
    for label, slope, ends in (("Gaussian", 0, (0.35, 0.65)), ("variable mobility", 1, (0.3, 0.5))):
        errors = []
        for cells, box in ((64, (0, 1)), *((n, (-0.125, 1.125)) for n in (80, 160, 320))):
            steps = round(cells / 4 / (box[1] - box[0]))
            game, mobility, density = problems.exact_gaussian(cells, steps, slope, *ends, order=2, box=box)
            errors.append(relative_error(mfg.solve(game, mobility).density[1:], density[1:]))
        print(f"{label}: {errors[0]:.2e} at 64 x 16; orders {np.log2(np.divide(errors[1:-1], errors[2:])).round(2)}")
    gaps = [np.abs(mfg.solve(game, 1.0).density[1:] - d) for game, d in (problems.ramp(n, 2) for n in (64, 128, 256))]
    for norm, measure in (("L1", np.mean), ("L2", lambda gap: np.mean(gap**2) ** 0.5), ("largest", np.max)):
        print(f"ramp, {norm}: orders {-np.diff(np.log2([measure(gap) for gap in gaps])).round(2)}")


def programs(game, mobility):
    """A compiled solve, and a compiled solve with its implicit gradient."""
    weights = np.cos(np.tensordot([5, 3], game.grid.centres, 1))
    gradient = jax.grad(lambda c: jnp.sum(weights * mfg.solve(game, c).density ** 2))
    return [jax.jit(f).lower(mobility).compile() for f in (lambda c: mfg.solve(game, c), gradient)]


def cost():
    cases = {"smooth": baseline.smooth_case((32, 32), 16), "peaked": baseline.peaked_case(32, 16, 0.05)}
    for name, case in cases.items():
        both = [each for order in (1, 2) for each in programs(game_of(case, order), case.mobility)]
        times = race(*(functools.partial(each, case.mobility) for each in both), rounds=15)
        memory = np.array([each.memory_analysis().temp_size_in_bytes for each in both])
        steps = [int(each(case.mobility).steps) for each in both[::2]]
        print(f"{name}: {steps} steps, {(1e3 * times).round()} ms; order 2 over order 1, solve and with its gradient:")
        print(f"  time {(times[2:] / times[:2]).round(2)}, memory {(memory[2:] / memory[:2]).round(2)}", flush=True)


def accuracy(goal=0.005, name="ford"):
    """Order 1 would need a grid beyond this machine's patience, so its error and time are scaled from 128² x 64."""

    def measure(cells, order):
        factor, solve = (
            cells // suite.CELLS,
            functools.partial(mfg.solve, *suite.GAMES[name].on(cells, order), tol=goal / 10),
        )
        error = relative_error(mfg.restrict(np.asarray(solve().density)[::factor], (32, 32)), suite.stored(name)[0])
        seconds = min(clock(solve)[0] for _ in range(2))
        print(f"order {order}, {cells}² x {cells // 2}: {100 * error:.2f} % in {seconds:.3g} s", flush=True)
        return error, seconds

    ours = next(seconds for error, seconds in (measure(cells, 2) for cells in (32, 64, 96)) if error <= goal)
    (coarse, _), (error, seconds) = (measure(cells, 1) for cells in (64, 128))
    factor = error / goal  # At first order, and with no rise in the steps or in their cost a cell.
    print(f"order 1 falls {coarse / error:.2f} times a halving, and needs {128 * factor:.0f}²: ", end="")
    print(f"{seconds * factor**3 / ours:.0f} times as long. On 128² it already takes {seconds / ours:.0f} times")


def sharp():
    for name, (game, mobility) in problems.sharp_games(32, 2).items():
        found, tight = (mfg.solve(game, mobility, tol=tol, throw=False) for tol in (1e-6, 1e-9))
        density = np.asarray(found.density)
        facts = f"error {relative_error(density, np.asarray(tight.density)):.0e}, least {density.min():g}"
        print(f"{name}: converged {found.converged} in {found.steps} steps, {facts}, largest {density.max():.2f}")


if __name__ == "__main__":
    run(exact, cost, accuracy, sharp)
