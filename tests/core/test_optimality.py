"""A success of `admm` or `pdhg` with the step "auto" is optimal, and a verdict true, at any scale."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F

import planted
from lawful import in_precision

INF, ROWS = np.inf, np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
SLOW = pytest.mark.slow
both = pytest.mark.parametrize("method", [mo.admm, pytest.param(mo.pdhg, marks=SLOW)])
settings = pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (mo.admm, np.float64),
        (mo.pdhg, np.float32),
        *(pytest.param(*pair, marks=SLOW) for pair in [(mo.admm, np.float32), (mo.pdhg, np.float64)]),
    ],
)


@functools.partial(jax.jit, static_argnums=0)
def _solve(method, P, q, K, low, high):
    T = method(F.Quadratic(P, q), F.Box(low, high), K, "auto")
    found = mo.fixed_point(T, T.start(0 * q), throw=False)
    return found, T.solution(found.value), T.multiplier(found.value)


def solve(method, dtype, curvatures, q, low, high, K=ROWS):
    """With two unknowns and three rows, so that all share one compilation."""
    with in_precision(dtype):
        return jax.device_get(_solve(method, *(np.array(a, dtype) for a in (np.diag(curvatures), q, K, low, high))))


def far(dtype):
    return {np.float64: 1e10, np.float32: 1e5}[dtype]


@settings
def test_a_feasible_point_does_not_pass_for_optimal(method, dtype):
    for bound in (1e5, 1e8, 1e-8):
        found, x, _ = solve(method, dtype, [0, 0], [1, 1], [0, bound, 0], [INF, INF, 1])
        assert found.converged
        np.testing.assert_allclose(x, [bound, 0], rtol=1e-4, atol=1e-4 * bound)


@settings
def test_a_heavy_cost_hides_no_other_unknown(method, dtype):
    for curvature, slope in ((far(dtype), -2 * far(dtype)), (0, -far(dtype))):
        found, x, _ = solve(method, dtype, [curvature, 1], [slope, -1], [-10, -0.1, 0], [10, 0.1, 10])
        assert found.converged or method is mo.pdhg  # It has one balance for all unknowns.
        assert np.allclose(x, [0.1, 1], rtol=1e-4) or not found.converged


@settings
def test_a_distant_minimum_is_not_called_unbounded(method, dtype):
    found, x, _ = solve(method, dtype, [1e-6, 1e-6], [-0.01, -0.01], [-INF, 0, 0], [INF] * 3)
    assert found.converged
    np.testing.assert_allclose(x, 1e4, rtol=1e-4)


@settings
def test_a_ray_makes_only_a_feasible_programme_unbounded(method, dtype):
    K = [[1, 0], [3, 0], [0, 1]]
    found, *_ = solve(method, dtype, [0, 0], [2, -1], [2, -INF, 1], [INF, 3, INF], K)
    assert found.result == mo.RESULTS.infeasible and np.isnan(found.certificate.direction).all()
    np.testing.assert_allclose(found.certificate.multiplier, np.array([-3, 1, 0]) / 10**0.5, atol=1e-4)
    found, x, _ = solve(method, dtype, [0, 0], [2, -1], [2, -INF, 1], [INF, 9, INF], K)
    assert found.result == mo.RESULTS.unbounded and 1.999 < x[0] < 3.001 and x[1] > 0.999
    np.testing.assert_allclose(found.certificate.direction, [0, 1], atol=1e-4)


@settings
def test_traced_bounds_that_cross_give_no_success(method, dtype):
    assert solve(method, dtype, [1, 1], [0, 0], [-INF, 2, 0], [INF, 1, 1])[0].result == mo.RESULTS.nonfinite


@pytest.mark.parametrize(
    "empty",
    [
        *(F.L2Ball, F.L1Ball, F.LinfBall, F.GroupBall, F.Simplex),
        lambda a: F.Box(1.0, a),
        lambda a: F.CappedSimplex(1.0, 0.5 + a / 3),
        lambda a: F.AffineSet(np.ones((2, 3)), jnp.array([1, a])),
    ],
)
def test_the_projection_on_a_traced_set_that_is_empty_is_nan(empty):
    near = jax.jit(jax.vmap(lambda a: empty(a).prox(jnp.arange(3.0))))(np.array([1.0, -1.0]))
    assert np.isfinite(near[0]).all() and np.isnan(near[1]).all()


@settings
def test_the_residuals_are_those_of_the_answer_in_its_own_scales(method, dtype):
    P, q = np.diag([1e3, 4e-3]), np.array([-1e3, -1e-3])
    found, x, y = solve(method, dtype, np.diag(P), q, [-INF, -INF, -INF], [1.1, INF, INF])
    primal, dual, gap = found.optimality
    x, y, tol = x.astype(float), y.astype(float), 1e-8 if dtype == np.float64 else 1e-5
    own = abs(P @ x + q + ROWS.T @ y) / (abs(P @ x) + abs(q) + ROWS.T @ abs(y))
    np.testing.assert_allclose(dual, own, atol=tol / 20)
    np.testing.assert_allclose(primal, [abs(x.sum() - 1.1) / 1.1, 0, 0], atol=tol / 20)
    assert found.converged and found.residual == max(primal.max(), dual.max(), gap) <= tol


@SLOW
@both
def test_a_solve_that_is_cut_short_tells_which_conditions_it_misses(method):
    T = method(F.Quadratic(np.diag([1.0, 4.0]), -np.ones(2)), F.Box(upper=np.array([1.0, 9.0, 9.0])), ROWS, "auto")
    found = mo.fixed_point(T, T.start(np.zeros(2)), max_steps=3, throw=False, record=True)
    x, y = T.solution(found.value), T.multiplier(found.value)
    pulls = np.array([x * np.array([1, 4]), -np.ones(2), ROWS.T @ y])
    assert not found.converged and found.steps == 3 and found.residual > 1e-3 and np.isfinite(found.history).all()
    np.testing.assert_allclose(found.optimality.dual, abs(pulls.sum(0)) / abs(pulls).sum(0))


@SLOW
@both
@pytest.mark.parametrize("way", ["wrapped", "watched", "resumed"])
def test_no_other_way_of_running_it_stops_at_a_feasible_point(method, way):
    def made(bound):
        return method(F.Linear(np.ones(2)), F.Box(np.array([0, bound, 0]), np.array([INF, INF, 1])), ROWS, "auto")

    z = (T := made(1e8)).start(np.zeros(2))
    if way == "resumed":
        z = mo.fixed_point(made(-INF), mo.fixed_point(made(2e8), z).value, throw=False).value
    options = dict(error_in=T.solution) if way == "watched" else {}
    found = mo.fixed_point(mo.Splitting(T) if way == "wrapped" else T, z, **options)
    assert T.solution(found.value)[0] == pytest.approx(1e8, rel=1e-6)


@SLOW
@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", [F.SquaredL2Norm, F.L1Norm, F.L2Norm, F.Huber])
def test_data_that_only_g_holds_set_the_scales(method, dtype, loss):
    """The fit is exact, so every multiplier vanishes."""
    random = np.random.default_rng(0)
    A, truth = random.normal(size=(8, 3)).astype(dtype), np.array([1, 0, -2], dtype)

    @jax.jit
    def run(weight, size):
        T = method(None, weight * F.Stretched(F.Translated(loss(), A @ truth), 1 / size), A, "auto")
        found = mo.fixed_point(T, T.start(0 * truth), throw=False)
        return found.converged, T.solution(found.value) / size

    with in_precision(dtype):
        for scales in [(1, 1), (1e-5, 1), (1e5, 1), (1, 1e-4), (1, 1e4)]:
            converged, x = run(*map(dtype, scales))
            assert converged, scales
            np.testing.assert_allclose(x, truth, atol=1e-3 if dtype == np.float32 else 1e-6, err_msg=str(scales))


@SLOW
@both
def test_a_heavy_penalty_is_no_constraint_and_a_poor_fit_no_ray(method):
    with in_precision(np.float32):
        clash = F.Translated(F.L1Norm(np.float32([1e6, 2e6])), np.float32([5, -5]))
        poor = F.LeastSquares(np.float32([[1, 1], [1, 1.01]]), np.float32([0, 0.01]))
        for parts, exact in (((None, clash, np.ones((2, 1))), [-5]), ((poor, F.Box(), np.eye(2)), [-1, 1])):
            T = method(*parts, "auto")
            found = mo.fixed_point(T, T.start(np.zeros(len(exact), np.float32)), throw=False)
            assert found.result != mo.RESULTS.infeasible and found.result != mo.RESULTS.unbounded
            np.testing.assert_allclose(T.solution(found.value), exact, rtol=0.3)  # The fit's condition is 1e5.


@SLOW
@pytest.mark.parametrize("method", [mo.admm, mo.pdhg])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_planted_programme_is_misjudged(method, dtype):
    solve, counts = jax.jit(functools.partial(planted.solved, method)), collections.Counter()
    with in_precision(dtype):
        for problem in (planted.planted(seed, planted.DECADES[dtype]) for seed in range(5000, 5500)):
            counts[planted.judged(problem, *solve(*(array.astype(dtype) for array in problem[:5])))[0]] += 1
    assert not counts["wrong"] and counts["right"] >= (475 if method is mo.admm else 330)


@SLOW
@both
@pytest.mark.parametrize("unit", [1, 1j])
def test_clashing_equations_get_farkas_proof_to_eleven_digits(method, unit):
    random = np.random.default_rng(0)
    K, b = (random.normal(size=shape) + unit * random.normal(size=shape) for shape in ((30, 29), 30))
    T = method(F.SquaredL2Norm(), F.Translated(F.Zero().conjugate(), b), K, "auto")
    found = mo.fixed_point(T, T.start(0 * K[0]), throw=False, max_steps=2000)
    y = found.certificate.multiplier
    assert found.result == mo.RESULTS.infeasible and np.vdot(y, b).real < 0
    assert (abs(K.conj().T @ y) <= 2e-11 * abs(K.T) @ abs(y)).all()


def _sets(random, size):
    """Sets that share a point, as the terms of bounded problems. Some have no interior there, and some no bound."""
    point, normal = size * random.normal(size=4), random.normal(size=4)
    cone = F.Translated(F.SecondOrderCone(), point - size * random.uniform() * np.array([1.0, 0, 0, 1]))
    ball = F.Translated(F.L2Ball(1.01 * size * np.linalg.norm(normal)), point + size * normal)
    heavy = F.Translated(F.L2Norm(10 ** random.uniform(-4, 4)), point + 1e3 * size * normal)
    return [ball, F.HalfSpace(normal, normal @ point), cone, F.Hyperplane(normal[::-1], normal[::-1] @ point), heavy]


@SLOW
@pytest.mark.parametrize("method", [mo.admm, mo.pdhg])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("pair", [(0, 1), (1, 0), (2, 3), (4, 2), (3, 4)])
def test_terms_that_couple_their_entries_get_no_false_verdict(method, dtype, pair):
    @jax.jit
    def result(f, g):
        T = method(f, g, np.eye(4, dtype=dtype), "auto")
        return mo.fixed_point(T, T.start(jnp.zeros(4, dtype)), throw=False, max_steps=2000).result

    with in_precision(dtype):
        random = np.random.default_rng(0)
        drawn = (_sets(random, 10 ** random.uniform(-6, 6)) for _ in range(100))
        said = collections.Counter(mo.RESULTS[result(*(sets[k] for k in pair))][:22] for sets in drawn)
    assert not said["the problem is infeasi"] + said["the problem is unbound"] and said[""] >= 70, said


@SLOW
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_planted_minimum_has_the_gradient_of_its_active_rows(dtype):
    """Penalties that are fitted to those rows lie far apart, and so would a derivative's rounding."""

    @jax.jit
    @jax.grad
    def gradient(q, P, K, low, high, unit):
        return (planted.solved(mo.admm, P, q, K, low, high)[1] / unit).sum()

    for seed in range(5000, 6000, len(planted.KINDS)):
        P, q, K, low, high, x, unit, *_ = planted.planted(seed, planted.DECADES[dtype])
        with in_precision(dtype):
            found = gradient(*(array.astype(dtype) for array in (q, P, K, low, high, unit)))
        size, P = abs(K) @ unit, P * unit * unit[:, None]
        rows = (K * unit / size[:, None])[np.minimum(K @ x - low, high - K @ x) < 1e-9 * size]
        system = np.block([[P / P.max(), rows.T], [rows, np.zeros((len(rows),) * 2)]])
        exact = -np.linalg.solve(system, np.append(np.ones(len(x)), np.zeros(len(rows))))[: len(x)]
        error = np.asarray(found) / unit * P.max() - exact
        assert abs(error).max() < planted.WRONG[dtype] * max(abs(exact).max(), 1), seed
