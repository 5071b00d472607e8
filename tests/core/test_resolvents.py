"""Operators, metrics and their resolvents, against dense algebra."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import monoop as mo
from monoop import functions as F

seeds = st.integers(0, 2**32 - 1)
RANDOM = np.random.default_rng(0)
K, B = RANDOM.normal(size=(3, 5)), RANDOM.normal(size=3)


def definite(random, n):
    factor = random.normal(size=(n, n))
    return factor @ factor.T / n + 0.5 * np.eye(n)


def monotone(random, n):
    skew = random.normal(size=(n, n))
    return definite(random, n) + skew - skew.T


def matrix_free(matrix):
    return lx.FunctionLinearOperator(lambda x: matrix @ x, jax.ShapeDtypeStruct(matrix.shape[1:], float))


def assert_l1_subgradient(u, x, weight):
    np.testing.assert_allclose(
        np.where(np.abs(x) > 1e-9, weight * np.sign(x), np.clip(u, -weight, weight)), u, atol=1e-7
    )


MATRIX, OTHER, METRIC, OFFSET = monotone(RANDOM, 4), monotone(RANDOM, 4), definite(RANDOM, 4), RANDOM.normal(size=4)
LINEAR = {  # An operator, and the matrix and offset that it amounts to.
    "array": (mo.Affine(MATRIX, OFFSET), MATRIX, OFFSET),
    "lineax": (mo.Affine(matrix_free(MATRIX)), MATRIX, 0),
    "multiple": (np.float64(2.5) * mo.Affine(MATRIX, OFFSET), 2.5 * MATRIX, 2.5 * OFFSET),
    "sum": (mo.Affine(MATRIX) + mo.Affine(OTHER, OFFSET), MATRIX + OTHER, OFFSET),
    "inverse": (mo.Affine(MATRIX, OFFSET).inverse(), np.linalg.inv(MATRIX), -np.linalg.solve(MATRIX, OFFSET)),
    "gradient": (mo.Subdifferential(F.SquaredL2Norm(3.0)).inverse(), np.eye(4) / 3, 0),
}


@pytest.mark.parametrize("kind", LINEAR)
def test_linear_operators_and_their_resolvents(kind):
    A, matrix, offset = LINEAR[kind]
    x, weights = np.arange(4.0), np.array([1, 2, 0.5, 3])
    np.testing.assert_allclose(A(x), matrix @ x + offset, atol=1e-10)
    for metric, M in [(None, np.eye(4)), (mo.DiagonalMetric(weights), np.diag(weights)), (METRIC, METRIC)]:
        expected = np.linalg.solve(M + 0.7 * matrix, M @ x - 0.7 * offset)
        np.testing.assert_allclose(mo.resolvent(A, 0.7, metric)(x), expected, atol=1e-9)


def test_the_resolvent_of_a_rough_plus_a_smooth_operator():
    x = np.array([3.0, -0.1, 0.2, -4.0])
    p = mo.resolvent(mo.Subdifferential(F.L1Norm(2.0)) + mo.Affine(MATRIX), 0.5)(x)
    assert (p == 0).any()
    assert_l1_subgradient((x - p) / 0.5 - MATRIX @ p, p, 2.0)


def steps_of(kind):
    random = np.random.default_rng(1)
    primal, dual = {
        "scalar": (np.eye(5), np.eye(3)),
        "diagonal": (np.diag(random.uniform(0.2, 2, 5)), np.diag(random.uniform(0.2, 2, 3))),
        "operator": (definite(random, 5), definite(random, 3)),
    }[kind]
    dual = dual * 0.9 / np.linalg.eigvals(dual @ K @ primal @ K.T).real.max()
    given_as = {"scalar": lambda m: m[0, 0], "diagonal": np.diag, "operator": matrix_free}[kind]
    M = np.block([[np.linalg.inv(primal), K.T], [K, np.linalg.inv(dual)]])
    return mo.PrimalDualMetric(K, given_as(primal), given_as(dual)), M


@pytest.mark.parametrize("kind", ["scalar", "diagonal", "operator"])
@pytest.mark.parametrize("step", [1.0, 0.3])
def test_pdhg_solves_the_resolvent_inclusion_and_is_firmly_nonexpansive(kind, step):
    metric, M = steps_of(kind)
    T = mo.resolvent(mo.KKT(F.L1Norm(0.8), K, B), step, metric)
    assert T.averagedness == 0.5 and T.metric is metric
    apply, weigh = (jax.jit(lambda z, f=f: jnp.concatenate(f((z[:5], z[5:])))) for f in (T, metric.mv))

    @given(seeds)
    def check(seed):
        z, w = np.random.default_rng(seed).normal(size=(2, 8))
        p, q = np.asarray(apply(z)), np.asarray(apply(w))
        np.testing.assert_allclose(weigh(z), M @ z, atol=1e-9)
        pull = M @ (z - p) / step
        assert_l1_subgradient(pull[:5] - K.T @ p[5:], p[:5], 0.8)
        np.testing.assert_allclose(pull[5:], B - K @ p[:5], atol=1e-7)
        assert (p - q) @ M @ (p - q) <= (p - q) @ M @ (z - w) + 1e-9

    check()


def test_the_euclidean_resolvent_of_a_kkt_operator():
    z = np.arange(8.0)
    x, phi = mo.resolvent(mo.KKT(F.SquaredL2Norm(2.0), K, B), 0.6)((z[:5], z[5:]))
    H = np.block([[2 * np.eye(5), K.T], [-K, np.zeros((3, 3))]])
    np.testing.assert_allclose([*x, *phi], np.linalg.solve(np.eye(8) + 0.6 * H, z - 0.6 * np.r_[np.zeros(5), B]))


def test_an_inner_solve_has_an_implicit_derivative():
    def first(weight):
        return mo.resolvent(F.L1Norm(weight), 1.0, METRIC)(jnp.array([3.0, -0.1, 0.2, -4.0]))[0]

    first = jax.jit(jax.value_and_grad(first))
    np.testing.assert_allclose(first(0.5)[1], (first(0.5 + 1e-5)[0] - first(0.5 - 1e-5)[0]) / 2e-5, rtol=1e-6)


BIG = lx.FunctionLinearOperator(jnp.diff, jax.ShapeDtypeStruct((2000,), float))


@pytest.mark.parametrize(
    "make",
    [
        lambda: mo.PrimalDualMetric(np.eye(1), 1.2, 1.2),
        lambda: mo.PrimalDualMetric(np.eye(1), 1.0, 1.0),
        lambda: mo.PrimalDualMetric(np.eye(2), np.array([0.1, 2.0]), 0.6),
        lambda: mo.PrimalDualMetric(K, 1.0, 1.01 * np.linalg.inv(K @ K.T)),
        lambda: mo.PrimalDualMetric(BIG, 0.51, 0.5),
        lambda: mo.forward(mo.Affine(np.array([[0.0, 1.0], [-1.0, 0.0]])), 0.1),
        lambda: mo.forward(F.SquaredL2Norm(4.0), 0.5),
        lambda: mo.relax(mo.resolvent(F.L1Norm()), 2.5),
    ],
)
@pytest.mark.parametrize("under", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_unsafe_steps_are_refused_with_their_inequality(make, under):
    with pytest.raises(ValueError, match=r"unsafe step: .*<.* must hold, but the left side is \d"):
        under(make)()


def test_safe_or_unchecked_steps_are_accepted():
    assert mo.PrimalDualMetric(BIG, 0.499, 0.5).norm((jnp.ones(2000), jnp.ones(1999))) > 0
    assert mo.forward(F.SquaredL2Norm(4.0), 1.0, check=False).lipschitz == 3


def test_a_map_knows_only_what_follows_from_its_parts():
    J, G = mo.resolvent(F.L1Norm()), mo.forward(F.SquaredL2Norm(2.0), 0.25)
    assert (J.averagedness, G.averagedness, mo.reflect(J).averagedness) == (0.5, 0.25, 1.0)
    assert (J @ G).averagedness == pytest.approx(4 / 7) and (J @ G).lipschitz == 0.5
    assert mo.relax(mo.reflect(J) @ mo.reflect(J), 0.5).averagedness == 0.5
    assert (J @ jnp.sin).averagedness is None
    assert (mo.resolvent(F.L1Norm(), metric=METRIC) @ G).averagedness is None


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: mo.Affine(-np.eye(2)), ValueError, "not monotone"),
        (lambda: mo.Affine(np.ones((2, 3))), ValueError, "square"),
        (lambda: -1.0 * mo.Affine(np.eye(2)), ValueError, "must be non-negative"),
        (lambda: mo.resolvent(F.L1Norm(), 0.0), ValueError, "step must be positive"),
        (lambda: mo.Metric(np.diag([1.0, -1.0])), ValueError, "positive definite"),
        (lambda: mo.KKT(F.L1Norm(), K, np.ones(4)), ValueError, "b has shape"),
        (lambda: mo.forward(F.L1Norm()), TypeError, "single-valued"),
        (
            lambda: mo.resolvent(mo.Subdifferential(F.L1Norm()) + mo.Subdifferential(F.Simplex())),
            NotImplementedError,
            "douglas_rachford",
        ),
    ],
)
def test_bad_operators_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
