"""Time to equal accuracy beside other libraries: `python benchmarks/peers.py [section ...]`.

Needs the `peers` extra. SCICO pins an older JAX, so it runs only if SCICO_PYTHON names an interpreter that has it.

Every method gets the exact Lipschitz constant, and runs for the fewest steps, within 5 %, that bring its relative
error within the goal. Compilation is not timed. Each library is tried with the methods that its examples use for the
problem, and for denoising also with our formulation: an accelerated gradient method on the dual.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from common import RESULTS, clock, race, run

GOALS = {"lasso": 1e-6, "nnls": 1e-6, "denoising": 1e-3}
SIDE, SMOOTHING = 256, 0.1
PATIENCE = 1.5  # Seconds. A method that needs longer is reported as given up, with the time it had.


def regression(problem):
    """The matrix, the data, the Lipschitz constant and the lasso's weight."""
    random, (rows, columns) = np.random.default_rng(0), (500, 2000) if problem == "lasso" else (1500, 1000)
    A = random.normal(size=(rows, columns)) / np.sqrt(rows)
    x = random.normal(size=columns) * (random.random(columns) < (0.03 if problem == "lasso" else 0.5))
    b = A @ (x if problem == "lasso" else np.abs(x)) + 0.02 * random.normal(size=rows)
    return A, b, np.linalg.norm(A, 2) ** 2, 0.02 * np.abs(A.T @ b).max()


def image():
    x, y = np.mgrid[:SIDE, :SIDE] / SIDE
    clean = 0.6 * (np.hypot(x - 0.4, y - 0.4) < 0.25) + 0.3 * ((x > 0.5) & (y > 0.3) & (y < 0.8)) + 0.2 * x
    return clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)


def gradient(u):
    return jnp.pad(jnp.diff(u, axis=0), ((0, 1), (0, 0))), jnp.pad(jnp.diff(u, axis=1), ((0, 0), (0, 1)))


def divergence(p):
    """Minus the transpose of `gradient`."""
    return jnp.diff(jnp.pad(p[0][:-1], ((1, 1), (0, 0))), axis=0) + jnp.diff(
        jnp.pad(p[1][:, :-1], ((0, 0), (1, 1))), axis=1
    )


def stacked(u):
    return jnp.stack(gradient(u))


def monoop(problem):
    import lineax as lx

    import monoop as mo
    from monoop import functions as F

    def runner(make, start, data, read=lambda x: x):
        def solve(data, steps):
            T = make(*data)
            return read(T.solution(mo.iterate(T, T.start(start), steps)))

        solve, data = jax.jit(solve), jax.device_put(data)
        return lambda steps: solve(data, steps)

    if problem != "denoising":
        A, b, bound, weight = regression(problem)
        g = F.L1Norm(weight) if problem == "lasso" else F.Orthant()
        return {
            "fista": runner(lambda A, b: mo.fista(g, F.LeastSquares(A, b), 1 / bound), np.zeros(A.shape[1]), (A, b))
        }
    noisy, field = image(), np.zeros((2, SIDE, SIDE))
    D = lx.FunctionLinearOperator(stacked, jax.ShapeDtypeStruct(noisy.shape, float))
    G, step = lx.FunctionLinearOperator(divergence, jax.ShapeDtypeStruct(field.shape, float)), 0.99 / 8**0.5
    return {
        "pdhg": runner(
            lambda y: mo.pdhg(F.Translated(F.SquaredL2Norm(), y), F.GroupNorm(SMOOTHING, 0), D, step, step),
            0 * noisy,
            (noisy,),
        ),
        "fista on the dual": runner(
            lambda y: mo.fista(F.GroupBall(SMOOTHING, 0), F.LeastSquares(G, -y), 1 / 8, check=False),
            field,
            (noisy,),
            lambda p: noisy + divergence(p),
        ),
    }


def pyproximal(problem):
    import pylops
    import pyproximal as px
    from pyproximal.optimization.primal import ProximalGradient
    from pyproximal.optimization.primaldual import PrimalDual

    def fista(f, g, size, bound, steps):
        return ProximalGradient(f, g, np.zeros(size), tau=1 / bound, niter=steps, acceleration="fista")

    if problem != "denoising":
        A, b, bound, weight = regression(problem)
        f, g = px.L2(pylops.MatrixMult(A), b), px.L1(weight) if problem == "lasso" else px.Box(lower=0)
        return {"fista": lambda steps: fista(f, g, A.shape[1], bound, steps)}
    y, D, step = image().ravel(), pylops.Gradient((SIDE, SIDE), kind="forward"), 0.99 / 8**0.5
    norm = px.L21(2, SMOOTHING)
    return {
        "pdhg": lambda steps: PrimalDual(px.L2(b=y), norm, D, 0 * y, step, step, niter=steps),
        "fista on the dual": lambda steps: y - D.H @ fista(px.L2(D.H, y), norm.H, 2 * y.size, 8, steps),
    }


def jaxopt(problem):
    import jaxopt as jo

    def runner(make, start, *arguments, read=lambda x: x):
        def solve(arguments, steps):
            return read(make(maxiter=steps, tol=0.0, unroll=False).run(start, *arguments).params)

        solve, arguments = jax.jit(solve, static_argnums=1), jax.device_put(arguments)
        return lambda steps: solve(arguments, steps)

    def descents(loss, prox, bound, *arguments, **options):
        return {
            name: runner(
                lambda step=step, **k: jo.ProximalGradient(loss, prox, stepsize=step, **k), *arguments, **options
            )
            for name, step in (("fista", 1 / bound), ("fista, line search", 0.0))
        }

    if problem == "denoising":

        def dual(p, y):
            return jnp.sum((y + divergence(p)) ** 2) / 2

        noisy = image()
        return descents(
            dual,
            lambda p, *_: discs(p),
            8,
            np.zeros((2, SIDE, SIDE)),
            SMOOTHING,
            noisy,
            read=lambda p: noisy + divergence(p),
        )
    A, b, bound, weight = regression(problem)
    prox = jo.prox.prox_lasso if problem == "lasso" else jo.prox.prox_non_negative_lasso
    arguments, loss = (np.zeros(A.shape[1]), weight / len(b) * (problem == "lasso"), (A, b)), jo.objective.least_squares
    coordinates = runner(lambda **k: jo.BlockCoordinateDescent(loss, prox, **k), *arguments)
    return descents(loss, prox, bound / len(b), *arguments) | {"coordinate descent": coordinates}


def scico(problem):
    from scico import functional, linop, loss, optimize

    def runner(solver, read=lambda solver: solver.x):
        first = dict(vars(solver))

        def solve(steps):  # One solver is reused, since a new one would compile again.
            vars(solver).update(first)
            for _ in range(steps):
                solver.step()
            return read(solver)

        return solve

    if problem != "denoising":
        A, b, bound, weight = regression(problem)
        f = loss.SquaredL2Loss(jnp.asarray(b), linop.MatrixOperator(jnp.asarray(A)))
        g = weight * functional.L1Norm() if problem == "lasso" else functional.NonNegativeIndicator()
        return {"fista": runner(optimize.AcceleratedPGM(f, g, bound, jnp.zeros(A.shape[1])))}
    y = jnp.asarray(image())
    D, step = linop.FiniteDifference(y.shape, y.dtype, append=0), 0.99 / 8**0.5
    f, g = loss.SquaredL2Loss(y), SMOOTHING * functional.L21Norm()

    class Discs(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, p, lam=1.0, **_):
            return discs(p)

    dual = optimize.AcceleratedPGM(loss.SquaredL2Loss(y, D.T), Discs(), 8.0, jnp.zeros((2, SIDE, SIDE)))
    return {
        "pdhg": runner(optimize.PDHG(f, g, D, step, step, x0=0 * y)),
        "fista on the dual": runner(dual, lambda s: y - D.T(s.x)),
    }


def reference(problem):
    """A solution far more accurate than the goal, certified without any of the libraries."""
    if problem == "denoising":
        noisy = image()
        p = hand_written(lambda p: -stacked(noisy + divergence(p)), discs, 1 / 8)(jnp.zeros((2, SIDE, SIDE)), 20_000)
        u = noisy + divergence(p)
        gap = SMOOTHING * jnp.hypot(*gradient(u)).sum() - jnp.vdot(stacked(u), p)
        assert np.sqrt(2 * gap) < GOALS[problem] / 10 * np.linalg.norm(u), "the duality gap bounds the error"
        return np.asarray(u)
    A, b, _, weight = regression(problem)
    x = np.asarray(monoop(problem)["fista"](3000))
    trial = x - A.T @ (A @ x - b)
    kept = np.sign(trial) * np.maximum(np.abs(trial) - weight, 0) if problem == "lasso" else np.maximum(trial, 0)
    assert np.linalg.norm(x - kept) < 1e-11, "the optimality condition holds"
    return x


def measure(library, problem):
    """For each of a library's methods, the steps and the seconds that reach the goal."""
    exact, results = np.load(RESULTS / f"peers-{problem}.npy").ravel(), {}
    for name, solve in globals()[library](problem).items():

        def reaches(steps, solve=solve):
            return np.linalg.norm(np.ravel(solve(steps)) - exact) <= GOALS[problem] * np.linalg.norm(exact)

        low, high = 0, 32
        while not (reached := reaches(high)) and clock(lambda solve=solve, steps=high: solve(steps))[0] < PATIENCE:
            low, high = high, 2 * high
        while reached and high - low > max(0.05 * high, 1):
            low, high = (low, middle) if reaches(middle := (low + high) // 2) else (middle, high)
        seconds = float(race(lambda solve=solve, steps=high: solve(steps), rounds=5 if reached else 1)[0])
        results[name if reached else f"{name}, given up"] = high, seconds
    return results


def compare(problem):
    RESULTS.mkdir(exist_ok=True)
    if not (RESULTS / f"peers-{problem}.npy").exists():
        np.save(RESULTS / f"peers-{problem}.npy", reference(problem))
    interpreters = dict.fromkeys(["monoop", "pyproximal", "jaxopt"], sys.executable) | {
        "scico": os.getenv("SCICO_PYTHON")
    }
    ours = None
    for library, python in interpreters.items():
        if python is None:
            continue
        code = f"import json, peers; print(json.dumps(peers.measure({library!r}, {problem!r})))"
        output = subprocess.run(
            [python, "-W", "ignore", "-c", code], cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE
        )
        results = json.loads(output.stdout.splitlines()[-1])
        ours = ours or min(seconds for _, seconds in results.values())
        for name, (steps, seconds) in results.items():
            print(
                f"{library}, {name}: {steps} steps, {seconds * 1e3:.0f} ms, {seconds / ours:.1f} times ours", flush=True
            )


def lasso():
    compare("lasso")


def nnls():
    compare("nnls")


def denoising():
    compare("denoising")


def discs(p):
    return p / jnp.maximum(jnp.sqrt(p[0] ** 2 + p[1] ** 2) / SMOOTHING, 1)


def hand_written(slope, prox, step):
    """FISTA with restart, in plain JAX."""

    def advance(_, state):
        y, x, t = state
        new = prox(y - step * slope(y))
        t = jnp.where(jnp.sum((y - new) * (new - x)) >= 0, 1, t)
        later = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return new + (t - 1) / later * (new - x), new, later

    return jax.jit(lambda x, steps: jax.lax.fori_loop(0, steps, advance, (x, x, 1.0))[1])


def overhead():
    A, b, bound, weight = jax.device_put(regression("lasso"))
    noisy, step = image(), 0.99 / 8**0.5

    @jax.jit
    def fista(A, b):
        def shrink(x):
            return jnp.sign(x) * jnp.maximum(jnp.abs(x) - weight / bound, 0)

        return hand_written(lambda x: (A @ x - b) @ A, shrink, 1 / bound)(jnp.zeros(A.shape[1]), 300)

    @jax.jit
    def pdhg(y):
        def advance(_, state):
            u, p = state
            new = discs(p + step * stacked(u))
            return (u + step * (divergence(2 * new - p) + y)) / (1 + step), new

        return jax.lax.fori_loop(0, 300, advance, (0 * y, jnp.zeros((2, SIDE, SIDE))))[0]

    for name, composed, by_hand in (
        ("fista on the lasso", monoop("lasso")["fista"], lambda: fista(A, b)),
        ("pdhg on denoising", monoop("denoising")["pdhg"], lambda: pdhg(noisy)),
    ):
        np.testing.assert_allclose(composed(300), by_hand(), atol=1e-9)
        ours, theirs = race(lambda composed=composed: composed(300), by_hand, rounds=21)
        print(f"{name}: composed {ours * 1e3:.0f} ms, by hand {theirs * 1e3:.0f} ms, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    run(lasso, nnls, denoising, overhead)
