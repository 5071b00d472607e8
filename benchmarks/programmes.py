"""Quadratic programmes by `admm(..., step="auto")`: `python benchmarks/programmes.py [section ...]`.

Needs the `peers` extra. The public problems are Maros and Meszaros's, read from `../shared/data/qp`. One is solved if
its objective is within 1e-5 of Clarabel's, relatively, and no constraint is off by more than 1e-5. monoop runs at its
defaults, and must also say that it converged. Its times and OSQP's are of whole calls from SciPy's matrices.
"""

import collections
import functools
import itertools
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

import monoop as mo
from monoop import functions as F

import planted
import problems
from common import apart, clock, peak_gigabytes, race, released, run

GOAL, BUDGET, SMALL = 1e-5, 20_000, 300


def load(path):
    data = scipy.io.loadmat(path)
    P, A = (data[name].astype(float).tocsc() for name in "PA")
    q, low, high = (data[name].ravel().astype(float) for name in "qlu")
    least = np.linalg.eigvalsh(P.toarray())[0] if len(q) <= SMALL else 0  # One problem's is slightly negative.
    P += (-1.01 * least if least < -1e-9 else 0) * scipy.sparse.eye(len(q), format="csc")
    return P, q, A, np.where(low < -1e19, -np.inf, low), np.where(high > 1e19, np.inf, high), float(data["r"].item())


def best_objective(P, q, A, low, high):
    x, equal = cp.Variable(len(q)), low == high
    below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    sides = (A[below], 1, high[below]), (A[above], -1, low[above])
    constraints = [sign * (rows @ x) <= sign * bound for rows, sign, bound in sides if len(bound)]
    constraints += [A[equal] @ x == low[equal]] if equal.any() else []
    return cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), constraints).solve(
        cp.CLARABEL, tol_gap_rel=1e-11
    )


def monoop(P, q, A, low, high):
    def call():
        T = mo.admm(F.Quadratic(P, q), F.Box(low, high), A, "auto")
        found = mo.fixed_point(T, T.start(np.zeros(len(q))), throw=False)
        return np.where(found.converged, T.solution(found.value), np.nan)

    return call


def osqp(P, q, A, low, high):
    from osqp import OSQP

    def call():
        options = dict(eps_abs=GOAL / 10, eps_rel=1e-8, max_iter=BUDGET, polishing=True, verbose=False)
        (solver := OSQP()).setup(P, q, A, low, high, **options)
        return solver.solve(raise_error=False).x

    return call


def jaxopt(P, q, A, low, high):
    from jaxopt import BoxOSQP

    solver = BoxOSQP(tol=GOAL / 10, maxiter=BUDGET, eq_qp_solve="lu", check_primal_dual_infeasability=False)
    data = jax.device_put(dict(params_obj=(P.toarray(), q), params_eq=A.toarray(), params_ineq=(low, high)))
    call = jax.jit(lambda data: solver.run(**data).params.primal[0])
    return lambda: call(data)


def mpax(P, q, A, low, high):
    from mpax import create_qp, raPDHG

    A, equal, free = A.toarray(), low == high, np.full(len(q), np.inf)
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    G, h = np.vstack([A[above], -A[below]]), np.concatenate([low[above], -high[below]])
    problem = create_qp(*map(jnp.asarray, (P.toarray(), q, A[equal], low[equal], G, h, -free, free)), False)
    solver = raPDHG(eps_abs=GOAL / 10, eps_rel=1e-8, iteration_limit=BUDGET, verbose=False)
    call = jax.jit(lambda: solver.optimize(problem).primal_solution)
    return call


def one(name, library):
    """Whether it solves this problem, and the times of its first call and of later ones."""
    *problem, constant = load(problems.DATA / "qp" / f"{name}.mat")
    (P, q, A, low, high), call = problem, globals()[library](*problem)
    (first, x), best = clock(call), apart(optimum, name)
    off = abs(x @ (P @ np.asarray(x)) / 2 + q @ x - best) / max(abs(best + constant), 1)
    solved = bool(np.max([off, np.maximum(low - A @ x, A @ x - high).max()]) <= GOAL)
    return solved, first, min(clock(call)[0] for _ in range(3 if library in ("monoop", "osqp") else 1))


def optimum(name):
    return best_objective(*load(problems.DATA / "qp" / f"{name}.mat")[:5])


def beside(library, largest=np.inf, slow=0.0):
    """The mean is over the problems that take it `slow` seconds or more."""
    paths, rows = sorted((problems.DATA / "qp").glob("*.mat")), []
    for name in (path.stem for path in paths if len(scipy.io.loadmat(path)["q"]) <= largest):
        rows.append(row := [apart(one, name, each) for each in ("monoop", library)])
        cells = (
            f"{1e3 * time:.1f} ms (first {first:.1f} s){'' if solved else ', unsolved'}" for solved, first, time in row
        )
        print(f"{name}:", " against ".join(cells), flush=True)
    solved, _, times = np.transpose(rows)
    print(f"of {len(rows)}, monoop solves {solved[0].sum():.0f} and {library} {solved[1].sum():.0f}")
    for label, chosen in (("all", times[1] >= slow), ("those that both solve", (times[1] >= slow) & solved.all(0))):
        mean = np.exp(np.log(times[0] / times[1])[chosen].mean())
        print(f"our time over its, {label} ({chosen.sum()}): {mean:.2f} in the geometric mean")


def public():
    beside("osqp", slow=0.02)


def peers():
    """They take dense matrices, so only the small problems."""
    for library in ("jaxopt", "mpax"):
        beside(library, SMALL)


def outcomes(method, dtype, seeds):
    """For each kind of planted programme, how its solves end. And the largest error of a success."""
    solve = jax.jit(lambda P, q, K, low, high: planted.solved(method, P, q, K, low, high))
    counts, worst = collections.Counter(), 0.0
    with jax.enable_x64(dtype == np.float64):
        for problem in (planted.planted(seed, planted.DECADES[dtype]) for seed in seeds):
            outcome, error = planted.judged(problem, *solve(*(array.astype(dtype) for array in problem[:5])))
            counts[outcome], worst = counts[outcome] + 1, max(worst, error)
    return dict(counts), worst


def verdicts():
    """The rules were chosen on seeds below 1000."""
    for method, dtype in itertools.product((mo.admm, mo.pdhg), (np.float64, np.float32)):
        counts, worst = outcomes(method, dtype, range(10_000, 12_000))
        print(f"{method.__name__}, {dtype.__name__}: {counts}; a success is off by at most {worst:.0e}", flush=True)


def proxes(step, *label):
    """The seconds for the first and for a hundred uses, set-up included, and the bytes that they add to the peak."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(500, 500))
    L, points = scipy.sparse.kronsum(line, line).tocsr(), np.random.default_rng(0).normal(size=(4, 500**2))
    jax.block_until_ready(jax.jit(jnp.sin)(points))
    before, start, times = peak_gigabytes(), time.perf_counter(), []
    prox = functools.partial(jax.jit(F.Quadratic.prox), jax.device_put(F.Quadratic(L)))
    for k in range(100):
        near = np.asarray(prox(points[k % 4], step))
        times.append(time.perf_counter() - start)
    assert np.abs(near + step * (L @ near) - points[3]).max() < 1e-8
    return times[0], times[-1], peak_gigabytes() - before


def laplacian():
    """The prox of one on 500² points, beside release 8453c38, which iterates."""
    for step in (1.0, 100.0, 10_000.0):
        new, old = apart(proxes, step), apart(proxes, step, "release", environment=released("8453c38"))
        cells = (f"first {first:.1f} s, all {every:.1f} s, {size:.2f} GB" for first, every, size in (new, old))
        print(f"step {step:g}: {' against '.join(cells)}; {old[1] / new[1]:.1f} times faster", flush=True)


def batch(count=256, columns=20, equal=5, rows=20):
    """Programmes `min x' P x / 2 + q' x` with `A x = b` and `G x <= h`, and the gradient of `|x|²` in `q`, `b`, `h`."""
    import qpax
    from cvxpylayers.jax import CvxpyLayer

    random = np.random.default_rng(0)
    root, A, G = (random.normal(size=(count, size, columns)) for size in (columns, equal, rows))
    root = np.linalg.cholesky(root @ root.mT / columns + 0.1 * np.eye(columns)).mT
    P, (q, inside) = root.mT @ root, random.normal(size=(2, count, columns))
    b, h = np.matvec(A, inside), np.matvec(G, inside) + random.uniform(0, 1, (count, rows))

    def ours(q, b, h, P, A, G):
        box = F.Box(jnp.append(b, jnp.full(rows, -jnp.inf)), jnp.append(b, h))
        T = mo.admm(F.Quadratic(P, q), box, jnp.vstack([A, G]), "auto")
        return T.solution(mo.fixed_point(T, T.start(jnp.zeros(columns))).value)

    def interior(q, b, h, P, A, G):
        return qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-9, target_kappa=1e-9, max_iter=50)

    x, shapes = cp.Variable(columns), [array.shape[1:] for array in (q, b, h, root, A, G)]
    parameters = Pq, Pb, Ph, Proot, PA, PG = [cp.Parameter(shape) for shape in shapes]
    model = cp.Problem(cp.Minimize(cp.sum_squares(Proot @ x) / 2 + Pq @ x), [PA @ x == Pb, PG @ x <= Ph])
    layer = CvxpyLayer(model, parameters=parameters, variables=[x])

    def differentiated(solver):
        return jax.value_and_grad(lambda data: (jnp.sum((x := solver(*data)) ** 2), x), has_aux=True)

    calls = {
        name: jax.jit(differentiated(lambda *data, single=single: jax.vmap(single)(*data, P, A, G)))
        for name, single in (("monoop", ours), ("qpax", interior))
    }
    calls["cvxpylayers"] = differentiated(lambda *data: layer(*data, root, A, G, solver_args={"eps": 1e-8})[0])
    data, results = jax.device_put((q, b, h)), {}
    for name, call in calls.items():
        results[name] = (*call(data), race(lambda call=call: call(data), rounds=3)[0])
    exact = [exact_answer(*each) for each in zip(np.asarray(results["monoop"][0][1]), P, q, A, b, G, h, strict=True)]
    for name, ((_, x), (gradient, *_), seconds) in results.items():
        errors = (
            np.linalg.norm(v - e, axis=1) / np.linalg.norm(e, axis=1)
            for v, e in zip((x, gradient), np.moveaxis(exact, 1, 0), strict=True)
        )
        print(f"{name}: {1e3 * seconds:.0f} ms; median and worst error of x, then of the gradient:", end="")
        print(*(f" {np.median(error):.0e} {error.max():.0e}" for error in errors))


def exact_answer(guess, P, q, A, b, G, h):
    """The solution and the gradient of `|x|²` in `q`, by dense algebra on the active rows, which it checks."""
    active = G @ guess > h - 1e-6
    C, size = np.vstack([A, G[active]]), len(q)
    system = np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]])
    x, multipliers = np.split(np.linalg.solve(system, np.concatenate([-q, b, h[active]])), [size])
    assert (G @ x <= h + 1e-9).all() and (multipliers[len(A) :] >= -1e-9).all(), "the optimality conditions hold"
    return x, -np.linalg.solve(system, np.append(2 * x, np.zeros(len(C))))[:size]


if __name__ == "__main__":
    run(public, peers, verdicts, laplacian, batch)
