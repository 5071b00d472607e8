"""Derivatives through the loop, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F

EXACT = [mo.Unrolled(), mo.Checkpointed(), mo.Implicit(), mo.AdaptiveTruncated(1e-9)]
DRIVERS = {
    "iterate": lambda T, z, adjoint: mo.iterate(T, z, 211, adjoint=adjoint),
    "fixed_point": lambda T, z, adjoint: mo.fixed_point(T, z, tol=1e-12, max_steps=250, adjoint=adjoint).value,
}


def name(value):
    return type(value).__name__


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(("depth", "slope"), [(1, 1.0), (2, 1.5), (3, 1.75)])
def test_truncation_keeps_exactly_its_depth(driver, depth, slope):
    assert jax.grad(lambda t: DRIVERS[driver](lambda z: z / 2 + t, 0.0, mo.Truncated(depth)))(1.0) == slope


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("adjoint", EXACT, ids=name)
def test_gradients_reach_a_closure_over_a_pytree(driver, adjoint):
    random = np.random.default_rng(0)
    L, weights = 0.8 * np.linalg.qr(random.normal(size=(5, 5)))[0], random.normal(size=5)

    def loss(offset):
        z = DRIVERS[driver](lambda z: (L @ z[0] + offset, z[1] / 2), (jnp.zeros(5), 1.0), adjoint)
        return weights @ z[0]

    expected = np.linalg.solve(np.eye(5) - L.T, weights)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(jnp.ones((2, 5))), [expected] * 2, rtol=1e-7)


@pytest.mark.parametrize("adjoint", [mo.Unrolled(), mo.Checkpointed()], ids=name)
def test_taped_adjoints_reach_the_start(adjoint):
    assert jax.grad(lambda z: mo.iterate(lambda z: z / 2, z, 7, adjoint=adjoint))(1.0) == 2.0**-7


@pytest.mark.slow
def test_implicit_works_forward_backward_and_to_second_order():
    def minimiser(t):
        T = mo.resolvent(F.SquaredL2Norm(t), 0.5) @ mo.forward(mo.Affine(np.eye(1), -1.0), 0.5)
        return mo.fixed_point(T, jnp.zeros(1), tol=1e-13).value[0]

    derivatives = [jax.jacfwd(minimiser), jax.grad(minimiser), jax.hessian(minimiser), jax.grad(jax.grad(minimiser))]
    np.testing.assert_allclose([jax.jit(d)(1.0) for d in derivatives], [-0.25, -0.25, 0.25, 0.25], rtol=1e-9)


@pytest.mark.parametrize("adjoint", [mo.Implicit(), mo.AdaptiveTruncated(1e-6)], ids=name)
@pytest.mark.parametrize("size", [0.0, 1e-30])
def test_a_zero_or_tiny_cotangent_is_solved_for(adjoint, size):
    """lineax's BiCGStab returns NaN for the first, and its tolerances accept any answer to the second."""
    slope = jax.grad(lambda t: size * mo.fixed_point(lambda z: 0.9 * z + t, 0.0, adjoint=adjoint).value)(1.0)
    np.testing.assert_allclose(slope, 10 * size, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"), [(mo.Implicit, "singular"), (lambda **k: mo.AdaptiveTruncated(max_steps=100, **k), "rtol")]
)
def test_a_failed_backward_solve_is_reported(make, message):
    def slope(adjoint):
        return jax.grad(lambda t: mo.fixed_point(lambda z: z + t, 1.0, adjoint=adjoint).value)(0.0)

    assert np.isnan(slope(make(throw=False)))
    with pytest.raises((RuntimeError, ValueError), match=message):
        jax.block_until_ready(slope(make()))


@pytest.mark.parametrize("rtol", [1e-1, 1e-3, 1e-6])
def test_adaptive_truncation_meets_its_tolerance_without_overshooting(rtol):
    rates = jnp.linspace(0.1, 0.995, 30)

    def loss(t):
        return mo.iterate(lambda z: rates * z + t, t / (1 - rates), 1, adjoint=mo.AdaptiveTruncated(rtol)).sum()

    exact = 1 / (1 - rates)
    assert rtol / 30 < np.linalg.norm(jax.grad(loss)(jnp.ones(30)) - exact) / np.linalg.norm(exact) <= rtol


def tape(adjoint, steps):
    def loss(t):
        return mo.iterate(lambda z: jnp.sin(t * z) / 2 + 1, jnp.ones(1000), steps, adjoint=adjoint).sum()

    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda t: jax.vjp(loss, t)[1], jnp.ones(1000))))


def test_the_tape_grows_as_each_adjoint_promises():
    assert tape(mo.Truncated(10), 20) == tape(mo.Truncated(10), 2000) < 15_000
    assert tape(mo.Truncated(40), 2000) > 3 * tape(mo.Truncated(10), 2000)
    assert tape(mo.AdaptiveTruncated(1e-1), 20) == tape(mo.AdaptiveTruncated(1e-9), 2000) < 5_000
    assert tape(mo.Checkpointed(), 2500) < 60_000 < 2_500_000 < tape(mo.Unrolled(), 2500)


def test_alignment_gives_the_cosine_and_bias_of_a_truncation():
    L, g = np.array([[0.5, -0.7], [0.7, 0.5]]), np.array([1.0, 2.0])
    found, exact = g + L.T @ g, np.linalg.solve(np.eye(2) - L.T, g)

    def loss(offset, adjoint):
        return g @ mo.iterate(lambda z: L @ z + offset, jnp.zeros(2), 300, adjoint=adjoint)

    cosine, bias = mo.alignment(loss, jnp.ones(2), mo.Truncated(2))
    np.testing.assert_allclose(cosine, found @ exact / np.linalg.norm(found) / np.linalg.norm(exact))
    np.testing.assert_allclose(bias, np.linalg.norm(found - exact) / np.linalg.norm(exact))
