"""PDHG with a forward step, and operators that are known by their resolvents."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F
from monoop import verify

RANDOM = np.random.default_rng(0)
K, A, B = RANDOM.normal(size=(2, 4)), RANDOM.normal(size=(6, 8)) / 4, RANDOM.normal(size=6)
STEP = 1.9 / np.linalg.norm(A, 2) ** 2
METRIC = mo.PrimalDualMetric(K, STEP, 0.99 * np.linalg.inv(STEP * K @ K.T))  # It leaves `condat_vu` no room at all.
ZERO = jnp.zeros(4), jnp.zeros(2)


def plain(f):
    return mo.resolvent(mo.KKT(f, K, 1.0), metric=METRIC)


def test_two_coupled_problems_equal_cvxpys():
    shrink = mo.Resolved(lambda x, step, guess: x - jnp.clip(x, -step, step))
    pull = mo.Monotone(lambda x: tuple(jnp.split(A.T @ (A @ jnp.concatenate(x) - B), 2)))
    T, x = mo.pddy((plain(shrink), plain(F.Box(-2.0, 2.0))), pull), cp.Variable(8)
    found = T.solution(mo.fixed_point(T, (ZERO, ZERO), tol=1e-10).value)
    objective = cp.norm1(x[:4]) + cp.sum_squares(A @ x - B) / 2
    cp.Problem(cp.Minimize(objective), [K @ x[:4] == 1, K @ x[4:] == 1, cp.abs(x[4:]) <= 2]).solve(cp.CLARABEL)
    np.testing.assert_allclose(np.concatenate(found), x.value, atol=1e-5)


@pytest.mark.slow
def test_it_is_as_averaged_as_it_says():
    T = mo.pddy(plain(F.L1Norm(0.1)), F.LeastSquares(A[:, :4], B))
    assert 0.5 < T.averagedness < 1 and verify.averaged(T, T.averagedness, ZERO)


def test_a_long_step_and_another_map_are_refused():
    with pytest.raises(ValueError, match=r"primal_step < 2 \* cocoercivity"):
        mo.pddy(plain(F.L1Norm()), F.SquaredL2Norm(2.1 / STEP))
    with pytest.raises(TypeError, match="T must be resolvent"):
        mo.pddy(mo.resolvent(F.L1Norm()), F.SquaredL2Norm())
