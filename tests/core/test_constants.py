"""Propagated constants hold on random compositions.

The operators are linear, so that a constant is a matrix inequality, which is checked exactly.
"""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import monoop as mo
from monoop import functions as F

EYE = np.eye(3)
seeds = st.integers(0, 2**32 - 1)


def random_operator(random, depth):
    """An operator and its matrix."""
    kind, scale, square = random.integers(3 if depth == 0 else 9), random.uniform(0.3, 3), random.normal(size=(3, 3))
    if kind == 0:
        matrix = square @ square.T + 0.1 * EYE + random.choice([0, 2]) * (square - square.T)
        return mo.Affine(matrix), matrix
    if kind == 1:
        weights = random.uniform(0.2, 3, 3)
        return mo.Gradient(F.MoreauEnvelope(F.SquaredL2Norm(weights), scale)), np.diag(weights / (1 + scale * weights))
    if kind == 2:
        return mo.Gradient(F.Regularised(F.LeastSquares(square[:2]), scale)), square[:2].T @ square[:2] + scale * EYE
    A, a = random_operator(random, depth - 1)
    if kind == 3:
        B, b = random_operator(random, depth - 1)
        return A + B, a + b
    return [
        (scale * A, scale * a),
        (A.inverse(), np.linalg.inv(a)),
        (mo.Yosida(A, scale), np.linalg.inv(np.linalg.inv(a) + scale * EYE)),
        (mo.Pullback(A, square + 3 * EYE), (square + 3 * EYE).T @ a @ (square + 3 * EYE)),
        (A + mo.Affine(square - square.T), a + square - square.T),
    ][kind - 4]


def assert_semidefinite(matrix, size):
    assert np.linalg.eigvalsh(matrix + matrix.T)[0] > -1e-8 * (1 + size)


def assert_operator_constants(A, a):
    size = np.linalg.norm(a, 2)
    assert_semidefinite(a - A.strong_monotonicity * np.eye(len(a)), size)
    assert_semidefinite(a - A.cocoercivity * a.T @ a, size)
    assert size <= A.lipschitz * (1 + 1e-8)


def assert_map_constants(T, t, metric=None):
    root = np.eye(len(t)) if metric is None else np.linalg.cholesky(metric).T
    t = root @ t @ np.linalg.inv(root)
    assert T.lipschitz is None or np.linalg.norm(t, 2) <= T.lipschitz + 1e-7
    assert (
        T.averagedness is None or np.linalg.norm(t - (1 - T.averagedness) * np.eye(len(t)), 2) <= T.averagedness + 1e-7
    )


@settings(max_examples=60)
@given(seeds)
def test_operator_constants(seed):
    random = np.random.default_rng(seed)
    (A, a), (B, b), K = random_operator(random, 3), random_operator(random, 1), random.normal(size=(3, 3))
    assert_operator_constants(A, a)
    assert_operator_constants(mo.Product([A, B]), block_diag(a, b))
    assert_operator_constants(mo.KKT(A, K, B), np.block([[a, K.T], [-K, np.linalg.inv(b)]]))
    assert_operator_constants(mo.Skew(K), np.block([[0 * K, K.T], [-K, 0 * K]]))


def random_map(random, depth, metric):
    """A map and its matrix, with the step `share / metric` in each leaf."""
    kind = random.integers(2 if depth == 0 else 5)
    if kind < 2:
        A, a = random_operator(random, 1)
        share = random.uniform(0.05, 2.5) / A.lipschitz if metric is None else 1.0
        step, diagonal = (share, share * EYE) if metric is None else (1 / metric, np.diag(1 / metric))
        return (
            (mo.resolvent(A, step), np.linalg.inv(EYE + diagonal @ a))
            if kind
            else (mo.forward(A, step, check=False), EYE - diagonal @ a)
        )
    T, t = random_map(random, depth - 1, metric)
    if kind == 2:
        S, s = random_map(random, depth - 1, metric)
        return S @ T, s @ t
    weight = 2.0 if kind == 3 else random.uniform(0.1, 2.5)
    return mo.relax(T, weight, check=False), EYE + weight * (t - EYE)


@settings(max_examples=60)
@given(seeds, st.booleans())
def test_map_constants(seed, in_a_metric):
    random = np.random.default_rng(seed)
    metric = random.uniform(1, 20, 3) if in_a_metric else None
    T, t = random_map(random, 3, metric)
    assert T.lipschitz is not None
    assert_map_constants(T, t, None if metric is None else np.diag(metric))


def matrix_of(function, like):
    flat, unravel = jax.flatten_util.ravel_pytree(like)
    return np.stack([np.hstack(jax.tree.leaves(function(unravel(e)))) for e in np.eye(flat.size)], 1)


@pytest.mark.parametrize("method", ["douglas_rachford", "peaceman_rachford", "davis_yin", "pdhg", "condat_vu", "pd3o"])
@given(seeds)
@pytest.mark.slow
def test_the_constants_of_a_splitting_hold_in_its_metric(method, seed):
    random = np.random.default_rng(seed)
    f, g, h = (F.SquaredL2Norm(10 ** random.uniform(-2, 2, 3)) for _ in range(3))
    K, step = random.normal(size=(3, 3)), random.uniform(0.1, 1.9) / h.smoothness
    arguments = {
        "davis_yin": (f, g, h, step),
        "pdhg": (f, g, K, step),
        "condat_vu": (f, g, K, h, step),
        "pd3o": (f, g, K, h, step),
    }
    T = getattr(mo, method)(*arguments.get(method, (f, g)))
    z = T.start(np.zeros(3))
    assert T.averagedness < 1
    assert_map_constants(T, matrix_of(T, z), T.metric and matrix_of(T.metric.mv, z))


@pytest.mark.parametrize("seed", range(8))
def test_a_composed_operator_has_the_value_and_the_resolvent_of_its_matrix(seed):
    A, a = random_operator(np.random.default_rng(seed), 2)
    x, step = np.array([1.0, -2.0, 0.5]), np.array([0.3, 1.0, 0.6])
    value, resolved = jax.jit(lambda x: (A(x), mo.resolvent(A, step)(x)))(x)
    np.testing.assert_allclose(value, a @ x, atol=1e-8)
    np.testing.assert_allclose(resolved, np.linalg.solve(EYE + step[:, None] * a, x), atol=1e-8)


def test_the_resolvent_of_a_rough_pullback_is_the_prox_of_the_composition():
    x = np.random.default_rng(0).normal(size=8)
    J = mo.resolvent(mo.Pullback(F.L1Norm(0.4), np.diff(np.eye(8), axis=0)), 1.5)
    np.testing.assert_allclose(J(x), F.TotalVariation1D(0.4).prox(x, 1.5), atol=1e-9)


def test_a_large_norm_is_estimated_from_above_and_closely():
    matrix = np.random.default_rng(0).normal(size=(700, 600))
    assert 1 <= F.LeastSquares(matrix).smoothness / np.linalg.norm(matrix, 2) ** 2 < 1.03
