"""`admm` and `pdhg` with the step "auto", their verdicts and multipliers, and sparse matrices and blocks."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import monoop as mo
from monoop import functions as F

import problems

RANDOM = np.random.default_rng(0)
both = pytest.mark.parametrize("method", [mo.admm, pytest.param(mo.pdhg, marks=pytest.mark.slow)])
TIGHT = dict(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


@eqx.filter_jit
def solve(method, f, g, K, start, **options):
    T = method(f, g, K, "auto")
    found = mo.fixed_point(T, T.start(start), max_steps=20_000, throw=False, **options)
    return found, T.solution(found.value), T.multiplier(found.value)


@both
def test_badly_scaled_programmes_are_solved_or_proved_hopeless(method):
    for seed in (201, 202, 203):
        f, g, K = problems.programme("barely feasible", seed)
        (found, x, y), exact = solve(method, f, g, K, np.zeros(20)), cp.Variable(20)
        objective = cp.quad_form(exact, cp.psd_wrap(f.matrix)) / 2 + f.offset @ exact
        best = cp.Problem(cp.Minimize(objective), [K @ exact <= g.upper]).solve(cp.CLARABEL)
        assert found.converged and f(x) == pytest.approx(best, rel=1e-5) and np.isnan(found.certificate.direction).all()
        assert y.min() >= 0 and np.linalg.norm(f.gradient(x) + K.T @ y) < 1e-4 * np.linalg.norm(abs(K.T) @ y)

        f, g, K = problems.programme("infeasible", seed)
        y = (found := solve(method, f, g, K, np.zeros(20))[0]).certificate.multiplier
        assert found.result == mo.RESULTS.infeasible and y.min() >= 0 and y @ g.upper < 0
        assert np.linalg.norm(K.T @ y) < 1e-5 * np.linalg.norm(abs(K.T) @ y)

        f, g, K = problems.programme("unbounded", seed)
        ray = (found := solve(method, f, g, K, np.zeros(20))[0]).certificate.direction
        assert found.result == mo.RESULTS.unbounded and f.offset @ ray < 0 and ray @ f.matrix @ ray < 1e-9
        assert (K @ ray < 1e-5 * abs(K) @ abs(ray)).all()


@pytest.mark.slow
@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_programme_is_misjudged(method, dtype):
    decided = dict(infeasible=mo.RESULTS.infeasible, unbounded=mo.RESULTS.unbounded, feasible=mo.RESULTS.successful)
    for kind, right in decided.items():
        for seed in range(300, 320):
            parts = problems.programme("barely feasible" if kind == "feasible" else kind, seed)
            result = solve(method, *parts, np.zeros(20, dtype))[0].result
            assert result == right or all(result != wrong for wrong in decided.values()), (kind, seed)


@pytest.mark.slow
@both
def test_verdicts_hold_for_any_sets_and_at_any_scale(method):
    def result(f, g, K=np.eye(2)):  # noqa: B008
        return solve(method, f, g, K, np.zeros(2))[0].result

    for size in (1e-9, 1.0, 1e9):
        ball, slope = F.L2Ball(size), np.array([-1.0, 0.5])
        assert result(ball, F.HalfSpace(np.ones(2), -1.5 * size)) == mo.RESULTS.infeasible
        assert result(ball, F.HalfSpace(np.ones(2), -1.4 * size)) == mo.RESULTS.successful
        assert result(F.Tilted(F.Orthant(), slope), F.L1Norm(0.9)) == mo.RESULTS.unbounded
        assert result(F.Tilted(F.Orthant(), slope), F.Box(upper=size)) == mo.RESULTS.successful


@pytest.mark.slow
@both
@pytest.mark.parametrize("adjoint", [mo.Implicit(), mo.Truncated(600), mo.AdaptiveTruncated(1e-7)], ids=type)
def test_gradients_reach_all_the_data_through_solution_and_multiplier(method, adjoint):
    random = np.random.default_rng(1)
    data, ways = ([random.normal(size=shape) for shape in [(6, 4), 4, (5, 4), 5]] for _ in range(2))

    def exact(root, q, K, high):
        x = cp.Variable(4)
        cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [rows := K @ x <= high]).solve(**TIGHT)
        assert 0 < (rows.dual_value > 1e-6).sum() < 4
        return x.value.sum() + rows.dual_value.sum()

    def score(data):
        root, q, K, high = data
        parts = F.Quadratic(root.T @ root, q), F.Box(upper=high), K
        _, x, y = solve(method, *parts, np.zeros(4), adjoint=adjoint, tol=1e-11)
        return x.sum() + y.sum()

    ends = [exact(*(a + h * way for a, way in zip(data, ways, strict=True))) for h in (1e-4, -1e-4)]
    found = sum(map(np.vdot, jax.jit(jax.grad(score))(data), ways))
    assert found == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)


TALL, TARGET, STEPS = RANDOM.normal(size=(9, 6)), RANDOM.normal(size=9), np.diff(np.eye(6), axis=0)


@pytest.mark.slow
@both
@pytest.mark.parametrize("form", ["sum", "stack", "opaque", "matrix-free"])
def test_terms_that_are_no_programme(method, form, monkeypatch):
    x = cp.Variable(6)
    objective = cp.sum_squares(TALL @ x - TARGET) / 2 + cp.norm(STEPS @ x)
    cp.Problem(cp.Minimize(objective), [x >= 0]).solve(**TIGHT)
    parts = F.LeastSquares(TALL, TARGET) + F.Orthant(), F.L2Norm(), STEPS
    if form != "sum":
        blocks = dict(fit=1e3 * TALL, steps=STEPS)
        opaque = lx.FunctionLinearOperator(lambda x: dict(fit=1e3 * TALL @ x, steps=jnp.diff(x)), jnp.zeros(6))
        g = F.SeparableSum(dict(fit=F.Translated(F.SquaredL2Norm(1e-6), 1e3 * TARGET), steps=F.L2Norm()))
        parts = F.Orthant(), g, opaque if form == "opaque" else blocks
    if form == "matrix-free":
        monkeypatch.setattr("monoop.splittings._auto_admm._MOST_ENTRIES", 0)
        jax.clear_caches()
    found, answer, _ = solve(method, *parts, np.zeros(6))
    assert found.converged and found.steps < 2000
    np.testing.assert_allclose(answer, x.value, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [mo.admm, mo.pdhg, lambda f, g, K: mo.pd3o(None, g, K, f)])
def test_multipliers_with_a_fixed_step_equal_cvxpys(method):
    x = cp.Variable(6)
    cp.Problem(cp.Minimize(cp.sum_squares(TALL @ x - TARGET) / 2), [rows := STEPS @ x <= 0]).solve(**TIGHT)
    T = method(F.LeastSquares(TALL, TARGET), F.Box(upper=0.0), STEPS)
    np.testing.assert_allclose(T.multiplier(mo.fixed_point(T, T.start(np.zeros(6))).value), rows.dual_value, atol=1e-5)


def scattered(rows, columns, count, dtype=float):
    """With duplicates, one full row, and empty ones."""
    places = (
        np.append(RANDOM.integers(rows // 2, size=count), [3] * columns),
        RANDOM.integers(columns, size=count + columns),
    )
    values = RANDOM.normal(size=(count + columns, 2)) @ [1, 1j if dtype is complex else 0]
    return scipy.sparse.coo_array((values, places), shape=(rows, columns))


FORMS = {
    "coo": lambda A: A,
    "csc_matrix": scipy.sparse.csc_matrix,
    "bcoo": lambda A: sparse.BCOO.from_scipy_sparse(A).sum_duplicates(nse=A.nnz + 9),
    "bcsr": lambda A: sparse.BCSR.from_scipy_sparse(A.tocsr()),
}


@pytest.mark.parametrize(
    ("form", "shape", "dtype"),
    [
        ("coo", (40, 90, 60), float),
        ("csc_matrix", (9000, 200_000, 50_000), complex),
        *(pytest.param(form, (9000, 200_000, 50_000), float, marks=pytest.mark.slow) for form in FORMS),
        pytest.param("bcoo", (40, 90, 60), complex, marks=pytest.mark.slow),
    ],
)
def test_a_sparse_matrix_acts_as_scipys_does_in_memory_that_follows_its_nonzeros(form, shape, dtype):
    A, x = scattered(*shape, dtype), RANDOM.normal(size=shape[1]).astype(dtype)
    f = F.LeastSquares(FORMS[form](A), 1.0)
    np.testing.assert_allclose(eqx.filter_jit(f.gradient)(x), A.conj().T @ (A @ x - 1), atol=1e-7)
    assert sum(leaf.size for leaf in jax.tree.leaves(f)) < 12 * A.nnz


@pytest.mark.slow
def test_gradients_reach_the_entries_of_a_sparse_matrix():
    A = sparse.BCOO.from_scipy_sparse(scattered(40, 90, 60))

    def score(values, convert):
        return F.LeastSquares(convert(sparse.BCOO((values, A.indices), shape=A.shape)), 1.0).prox(np.ones(90))[0]

    found, expected = (jax.jit(jax.grad(score), static_argnums=1)(A.data, f) for f in (lambda A: A, sparse.todense))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_table_of_blocks_equals_the_assembled_matrix():
    corner, (x, y) = scipy.sparse.eye(20, 30), (RANDOM.normal(size=6), RANDOM.normal(size=30))
    side = lx.FunctionLinearOperator(lambda v: 2 * v[:9], jax.ShapeDtypeStruct((30,), float))
    whole = np.block([[TALL, 2 * np.eye(9, 30)], [np.zeros((20, 6)), corner.toarray()]])
    f = F.LeastSquares(((TALL, side), (None, corner)), (TARGET, 0.0))
    expected = whole.T @ (whole @ np.append(x, y) - np.append(TARGET, np.zeros(20)))
    np.testing.assert_allclose(np.concatenate(eqx.filter_jit(f.gradient)((x, y))), expected, atol=1e-12)
    assert f.smoothness == pytest.approx(np.linalg.norm(whole, 2) ** 2)
