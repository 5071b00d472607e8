"""The solver beside the baseline and CVXPY: `python benchmarks/forward.py [section ...]`."""

import functools

import jax
import numpy as np

import monoop as mo
import monoop_mfg as mfg

import baseline
from common import clock, race, run
from oracles import cvxpy_density
from problems import game_of, relative_error


def theirs(case):
    return jax.jit(
        lambda c, count: baseline.run(baseline.pdhg(case), c, baseline.cold_start(case), count), static_argnums=1
    )


def ours(case):
    return jax.jit(lambda c, tol: mfg.solve(game_of(case), c, tol=tol))


def step():
    for cells in (32, 64):
        case = baseline.smooth_case((cells, cells), cells // 2)
        game, slow = game_of(case), theirs(case)
        fast = jax.jit(lambda c, game=game: mo.iterate(mfg.pdhg(game, c), mfg.cold_start(game), 100))
        times = race(lambda f=slow, c=case.mobility: f(c, 100), lambda f=fast, c=case.mobility: f(c))
        old, new = times * 1e9 / (100 * cells**3 / 2)
        print(f"{cells}²: {old:.0f} against {new:.0f} ns a cell and step, {old / new:.1f} times faster")


def temporaries(case):
    """The bytes that XLA sets aside for one JFB-10 gradient: the baseline's, and ours."""
    game, slices = game_of(case), np.arange(1, case.steps + 1)
    observed = np.ones((case.steps, *case.initial.shape))
    update, carry, _ = baseline.trainer(case, observed, slices, depth=10, width=64, outer_steps=1, seed=0)

    def loss(c, z):
        z = mo.iterate(mfg.pdhg(game, c), z, 100, adjoint=mo.Truncated(10))
        return ((z[0].density - observed) ** 2).mean(), z

    programs = update.lower(carry), jax.jit(jax.grad(loss, has_aux=True)).lower(case.mobility, mfg.cold_start(game))
    return [program.compile().memory_analysis().temp_size_in_bytes for program in programs]


def tape():
    for cells in (32, 64):
        old, new = temporaries(baseline.smooth_case((cells, cells), cells // 2))
        print(f"{cells}²: {old / 1e6:.0f} against {new / 1e6:.1f} MB, {old / new:.0f} times smaller")


def to_accuracy(case, goal):
    """Race both solvers, each stopped as soon as its true error is within `goal`. Return our time and the answer."""
    fast, chunk = ours(case), jax.jit(lambda z: baseline.run(baseline.pdhg(case), case.mobility, z, 25))
    exact = np.asarray(fast(case.mobility, goal / 1000).density)
    tol = next(t for t in goal / 2.0 ** np.arange(9) if relative_error(fast(case.mobility, t).density, exact) <= goal)
    z, count = baseline.cold_start(case), 0
    while (error := relative_error(z[0], exact[1:])) > goal and count < 10_000:
        z, count = chunk(z), count + 25
    slow, timed = theirs(case), min(count, 1000)  # Each of the baseline's steps costs the same.
    old, new = race(lambda: slow(case.mobility, timed), lambda: [fast(case.mobility, tol) for _ in range(5)])
    old, new = old * count / timed, new / 5
    print(
        f"baseline {count} steps (error {error:.1e}), {old:.2f} s; "
        f"ours {fast(case.mobility, tol).steps} steps, {new * 1e3:.0f} ms: {old / new:.0f} times faster"
    )
    return new, exact


def smooth():
    case = baseline.smooth_case((32, 32), 16)
    new, exact = to_accuracy(case, 1e-9)
    seconds, density = clock(lambda: cvxpy_density(game_of(case), case.mobility))
    print(f"CVXPY {seconds:.0f} s (difference {relative_error(density, exact):.0e}): {seconds / new:.0f} times faster")


def peaked():
    for background in (0.3, 0.05):
        print(f"background {background}: ", end="")
        to_accuracy(baseline.peaked_case(32, 16, background), 1e-6)
    for background in (0.005, 0.0):
        case = baseline.peaked_case(32, 16, background)
        fast = ours(case)
        exact, (seconds,) = fast(case.mobility, 1e-10).density, race(lambda f=fast, c=case.mobility: f(c, 1e-6))
        found = fast(case.mobility, 1e-6)
        error = relative_error(found.density, exact)
        print(f"background {background}: {found.steps} steps, {seconds * 1e3:.0f} ms, error {error:.1e}")


def tolerance():
    cases = {"smooth": baseline.smooth_case((32, 32), 16)} | {
        b: baseline.peaked_case(32, 16, b) for b in (0.3, 0.005, 0)
    }
    for name, case in cases.items():
        fast = ours(case)
        exact = fast(case.mobility, 1e-11).density
        ratios = [relative_error(fast(case.mobility, tol).density, exact) / tol for tol in np.logspace(-2, -8, 13)]
        print(f"{name}: the true error is {min(ratios):.2g} to {max(ratios):.2g} times tol")


def scaling():
    cases = [baseline.smooth_case((cells, cells), cells // 2) for cells in (32, 64, 128)]
    calls = [functools.partial(ours(case), case.mobility, 1e-9) for case in cases]
    for case, call, seconds in zip(cases, calls, race(*calls), strict=True):
        steps = int(call().steps)
        cost = seconds * 1e9 / (steps * case.steps * case.initial.size)
        print(f"{len(case.initial)}²: {steps} steps, {seconds:.3f} s, {cost:.0f} ns a cell and step")


if __name__ == "__main__":
    run(step, tape, smooth, peaked, tolerance, scaling)
