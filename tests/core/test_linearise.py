"""The Jacobian of a fixed point, against dense algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import monoop as mo


@eqx.filter_jit
def matrices(L, B, depth):
    """Of the Jacobian and its transpose, for `z = L z + sin(B p)` with the state in two leaves."""

    def build(p):
        return lambda z: tuple(jnp.split(L @ jnp.concatenate(z) + jnp.sin(B @ p), [2]))

    z = tuple(jnp.split(jnp.zeros(5, L.dtype), [2]))
    J = mo.linearise(build, jnp.zeros(3, L.dtype), z, depth=depth)
    return J.as_matrix(), J.T.as_matrix()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(st.integers(0, 2**32 - 1), st.none() | st.integers(1, 30), st.floats(-12, 12))
@pytest.mark.slow
def test_the_jacobian_is_the_neumann_series_and_has_its_transpose(dtype, seed, depth, decades):
    random = np.random.default_rng(seed)
    L, B = random.normal(size=(5, 5)), 10**decades * random.normal(size=(5, 3))
    L *= random.uniform(0, 0.97) / np.linalg.norm(L, 2)
    exact = np.linalg.solve(np.eye(5) - L, B)
    expected = exact if depth is None else exact - np.linalg.matrix_power(L, depth) @ exact
    J, transposed = matrices(L.astype(dtype), B.astype(dtype), depth and np.asarray(depth))
    slack = (3e-3 if dtype == np.float32 else 1e-8) * np.abs(expected).max()
    assert J.dtype == dtype and np.abs(J - expected).max() < slack and np.abs(transposed.T - expected).max() < slack


def test_a_depth_gives_what_truncated_backpropagation_does():
    A, b = np.random.default_rng(0).normal(size=(2, 6, 4))[0], np.arange(6.0)

    def build(weight):
        return mo.forward_backward(mo.functions.L1Norm(weight), mo.functions.LeastSquares(A, b))

    z = mo.fixed_point(build(0.5), np.zeros(4), tol=1e-13).value
    J = mo.linearise(build, 0.5, z, depth=7)
    expected = jax.jacfwd(lambda weight: mo.iterate(build(weight), z, 7, adjoint=mo.Truncated(7)))(0.5)
    assert isinstance(J, lx.AbstractLinearOperator) and np.any(expected)
    np.testing.assert_allclose(J.mv(jnp.asarray(1.0)), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"), [(dict(depth=0), "depth"), (dict(depth=3, rtol=0.1), "either"), (dict(rtol=-1.0), "rtol")]
)
def test_a_bad_depth_or_tolerance_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        mo.linearise(lambda t: lambda z: z / 2 + t, 1.0, 2.0, **options)


def test_a_fixed_point_that_is_not_isolated_has_no_jacobian():
    J = mo.linearise(lambda t: lambda z: z + t, 0.0, 1.0, throw=False)
    assert np.isnan(J.mv(jnp.asarray(1.0)))
