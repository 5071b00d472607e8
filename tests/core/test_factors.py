"""Resolvents of sparse matrices, against dense algebra. And which large matrices are refused."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import monoop as mo
from monoop import functions as F
from monoop._core import factors, fill, krylov

import problems

SIZE, RANDOM, SLOW = 90, np.random.default_rng(0), pytest.mark.slow
X, STEPS = RANDOM.normal(size=SIZE), RANDOM.uniform(0.5, 50, SIZE)


def band(size, *values):
    return scipy.sparse.diags_array(values, offsets=range(-1, 2), shape=(size, size), dtype=None).tocsr()


LINE, TURN, WIDE = band(SIZE, -1.0, 2.0, -1.0), band(SIZE, -3.0, 0.1, 3.0), band(SIZE, 1.0, -3.0, 0.5)[::2]
TWICE = scipy.sparse.vstack([WIDE, WIDE[:5] + WIDE[1:6]]).tocsr()

# Each has a matrix, and gives a resolvent at X from that matrix in some form.
CASES = {
    "Quadratic": (LINE, lambda A: F.Quadratic(A, 1.0).prox(X, STEPS)),
    "LeastSquares": (WIDE, lambda A: F.LeastSquares(A, 1.0, 3.0).prox(X, STEPS)),
    "AffineSet": (WIDE, lambda A: F.AffineSet(A, 1.0).prox(X, STEPS)),
    "Affine": (TURN, lambda A: mo.resolvent(mo.Affine(A, X), STEPS)(X)),
    "sum": (LINE, lambda A: (2 * F.Translated(F.Quadratic(A), 1.0) + F.SquaredL2Norm()).prox(X, 0.5)),
    "blocks": (
        WIDE,
        lambda A: F.LeastSquares((A, lx.IdentityLinearOperator(jax.eval_shape(lambda: X))), (1.0, X)).prox(X, 2.0),
    ),
    "metric": (LINE + scipy.sparse.eye(SIZE), lambda A: mo.Metric(A).solve(X)),
    "in a metric": (LINE + scipy.sparse.eye(SIZE), lambda A: mo.resolvent(F.SquaredL2Norm(STEPS / 50), 0.5, A)(X)),
    "primal-dual metric": (WIDE, lambda A: mo.PrimalDualMetric(A, 0.2, 0.2, check=False).solve((X, X[::2]))[0]),
    "admm": (WIDE, lambda A: mo.admm(F.SquaredL2Norm(), F.L1Norm(), A, 2.0)((X[::2], X))[1]),
}
EVERY = [pytest.param(name, marks=() if name in ("Affine", "AffineSet") else SLOW) for name in CASES]


def scored(name, form):
    """As a function of a factor on each value. That on the diagonal keeps every matrix in its class."""
    matrix, resolve = CASES[name]
    A = sparse.BCOO.from_scipy_sparse(matrix)
    return jax.jit(
        jax.value_and_grad(lambda values: jnp.sin(resolve(form(sparse.BCOO((values, A.indices), shape=A.shape)))).sum())
    ), A


@pytest.fixture
def no_iterations(monkeypatch):
    monkeypatch.setattr(krylov, "iterated", lambda action, b, symmetric: jax.tree.map(lambda leaf: leaf * np.nan, b))
    monkeypatch.setattr("monoop._core.inner.fixed_point", None)


@pytest.mark.parametrize("name", EVERY)
def test_a_factor_gives_the_dense_value_and_gradient(name, request):
    dense, A = scored(name, sparse.todense)
    expected = dense(A.data)
    request.getfixturevalue("no_iterations")
    value, gradient = scored(name, lambda A: A)[0](A.data)
    np.testing.assert_allclose(value, expected[0], rtol=1e-9)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-8)


@pytest.fixture(params=["cpu", "default"])
def either_callback(request, monkeypatch):
    """The second is the one that an accelerator would make."""
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, **by: by[request.param](*arguments))
    yield
    jax.clear_caches()


@SLOW
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_a_batch_of_matrices_steps_and_scales(dtype, no_iterations, either_callback):
    matrix = (TURN + 1j * LINE if dtype == np.complex128 else TURN).astype(dtype)
    A, x = sparse.BCOO.from_scipy_sparse(matrix), X.astype(dtype)

    def near(scale, step):
        own = sparse.BCOO((scale * A.data, A.indices), shape=A.shape)
        return mo.resolvent(mo.Affine(own), step / scale)(x), F.LeastSquares(own).prox(x, step / scale / scale)

    scales, steps = (np.array(each, x.real.dtype) for each in ([1e-9, 1, 1e9, np.nan], [0.1, 30]))
    found = jax.jit(jax.vmap(jax.vmap(near, (0, None)), (None, 0)))(scales, steps)
    for own, M in zip(found, (matrix, matrix.conj().T @ matrix), strict=True):
        exact = np.array([np.linalg.solve(np.eye(SIZE) + step * M.toarray(), X) for step in steps])
        np.testing.assert_allclose(own[:, :3], exact[:, None].repeat(3, 1), atol=2e4 * np.finfo(dtype).eps)
        assert np.isnan(own[:, 3]).all()


@SLOW
def test_dependent_rows_are_fine_unless_they_clash():
    b = TWICE @ STEPS
    near = (project := F.AffineSet(TWICE, b).prox)(X)
    np.testing.assert_allclose([near, project(near)], [F.AffineSet(TWICE.toarray(), b).prox(X)] * 2, atol=1e-9)
    with pytest.raises(RuntimeError, match="inner linear solve failed"):
        F.AffineSet(TWICE, b + np.eye(len(b))[-1]).prox(X)


@SLOW
def test_a_matrix_is_factorised_once_and_one_that_would_not_fit_is_iterated(monkeypatch):
    made, make = [], factors._Factor
    monkeypatch.setattr(factors, "_Factor", lambda *arguments: made.append(make(*arguments)) or made[-1])
    exact = np.linalg.solve(np.eye(SIZE) + 7 * LINE.toarray(), X)
    for step, fits in ((7.0, True), (3.5, False)):
        monkeypatch.setattr(fill, "fits", lambda *_, fits=fits: fits)
        for _ in range(3):
            np.testing.assert_allclose(F.Quadratic(7 / step * LINE).prox(X, step), exact, atol=1e-10)
    assert [each.solver is not None for each in made] == [True, False]


def test_grids_trees_and_stars_fit_and_a_random_graph_does_not():
    size, line = 40_000, band(200, 1.0, 1.0, 1.0)
    nodes, ones = np.arange(size), np.ones(size)
    tree, star = (scipy.sparse.csr_array((ones, (nodes, ends)), (size, size)) for ends in (nodes // 2, 0 * nodes))
    tangle = scipy.sparse.random_array((size, size), density=4 / size, rng=0)
    assert [fill.fits(A, 2000) for A in (scipy.sparse.kronsum(line, line), tree, star, tangle)] == [True] * 3 + [False]


@SLOW
@pytest.mark.parametrize("fits", [True, False])
def test_admm_and_its_gradient_on_a_long_sparse_programme(fits, monkeypatch):
    """Data that only fall are smoothed to their mean by a fit that must not fall."""
    size = 9000 if fits else 6000
    monkeypatch.setattr(fill, "fits", lambda *_: fits)
    data = np.tile([1.0, 0.0], size // 2) + np.arange(size) // 2
    K = sparse.BCOO.from_scipy_sparse(band(size, 0.0, -1.0, 1.0)[:-1])

    def first(weights):
        P = sparse.BCOO((weights, np.arange(size).repeat(2).reshape(-1, 2)), shape=(size, size))
        T = mo.admm(F.Quadratic(P, -weights * data), F.Orthant(), K, "auto")
        found = mo.fixed_point(T, T.start(np.zeros(size)))
        return T.solution(found.value)[0], found.steps

    (value, steps), gradient = jax.jit(jax.value_and_grad(first, has_aux=True))(np.ones(size))
    assert value == pytest.approx(0.5, abs=1e-6) and (steps <= 100 or not fits)
    np.testing.assert_allclose(gradient[:4], [0.25, -0.25, 0, 0], atol=1e-5)


@SLOW
@pytest.mark.skipif(not (problems.DATA / "qp").exists(), reason="needs the public programmes")
@pytest.mark.parametrize("name", ["QSHARE2B", "CONT-050", "DTOC3"])
def test_public_programmes_reach_clarabels_optimum(name):
    import programmes

    P, q, A, low, high, _ = programmes.load(problems.DATA / "qp" / f"{name}.mat")
    x = programmes.monoop(P, q, A, low, high)()
    assert x @ (P @ x) / 2 + q @ x == pytest.approx(programmes.optimum(name), rel=1e-6)


@pytest.mark.parametrize("size", [4, 40])
@pytest.mark.parametrize("traced", [False, True])
def test_the_indices_of_a_bcoo_are_read_as_jax_reads_them(size, traced):
    places = np.array([[0, -1], [-2, 1], [1, size + 3], [size, 0], [2, -size - 1], [3, 2], [3, 2]])
    x, values = X[:size], np.arange(1.0, 8.0)

    def gradient(places):
        return F.LeastSquares(sparse.BCOO((values, places), shape=(size, size)), 1.0).gradient(x)

    B = sparse.BCOO((values, places), shape=(size, size))
    np.testing.assert_allclose((jax.jit(gradient) if traced else gradient)(places), (B @ x - 1) @ B)


@SLOW
def test_duplicates_that_cancel_do_not_inflate_the_scale_of_a_row():
    K = sparse.BCOO((np.array([1e12, 1 - 1e12]), np.zeros((2, 2), int)), shape=(9, 9))
    T = mo.admm(F.Translated(F.SquaredL2Norm(), 2.0), F.Box(upper=1.0), K, "auto")
    np.testing.assert_allclose(T.solution(mo.fixed_point(T, T.start(np.zeros(9))).value), [1] + [2] * 8, rtol=1e-7)


def opaque(A):
    return lx.FunctionLinearOperator(
        functools.partial(jnp.matmul, A.toarray()), jax.ShapeDtypeStruct(A.shape[1:], float)
    )


@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.toarray(), pytest.param(opaque, marks=SLOW)])
def test_a_large_matrix_is_checked_as_a_small_one_is(form):
    sound, bent = band(520, -1.0, 3.0, -1.0), band(520, -1.0, 1.9, -1.0)
    for make in (F.Quadratic, mo.Metric):
        make(form(sound)), make(form(sound @ sound))
        with pytest.raises(ValueError, match="symmetric"):
            make(form(scipy.sparse.triu(sound)))
        with pytest.raises(ValueError, match=r"must be positive.*eigenvalue"):
            make(form(bent))
    F.Quadratic(form(band(520, 1.0, -2.0, 1.0)[1:-1].T @ band(520, 1.0, -2.0, 1.0)[1:-1]))  # It is singular.
    mo.Affine(form(scipy.sparse.triu(sound)))
    with pytest.raises(ValueError, match="not monotone"):
        mo.Affine(form(band(520, 0.0, 1.0, 2.0)))


@pytest.mark.parametrize("make", [F.Quadratic, mo.Affine])
def test_a_large_eigenvalue_hides_no_negative_one(make):
    with pytest.raises(ValueError, match="eigenvalue -1"):
        make(np.diag([1e10, -1]))
