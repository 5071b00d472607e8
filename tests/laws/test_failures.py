"""Inputs that are easily got wrong: each has its right answer, or an error whose first line names the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.ndimage

import monoop as mo
from monoop import functions as F

ROTATION, EYE, SPACE = mo.Affine(np.array([[0.0, 1.0], [-1.0, 0.0]])), np.eye(2), jax.ShapeDtypeStruct((2,), float)
WRONG = mo.resolvent(mo.Monotone(jnp.sign, 1.0), 5.0)  # No such constant exists, so its inner solve circles.
SINGULAR = F.AffineSet(lx.FunctionLinearOperator(lambda x: x[0] * jnp.ones(2), SPACE), np.array([0.0, 1.0]))


def solve(T, guess, **options):
    return T.solution(mo.fixed_point(T, T.start(guess), **options).value)


def test_a_large_leaf_beside_a_small_one():
    for options in ({}, dict(error_in=lambda s: s)):
        found = mo.fixed_point(lambda s: (s[0] / 2 + 1, s[1]), (0.0, 1e9), **options).value
        np.testing.assert_allclose(found, (2, 1e9), rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_momentum_that_runs_away_for_long(dtype):
    T = mo.fista(F.Orthant(), F.Linear(np.array([-1.0, 1.0])), 1.0)
    with pytest.raises(RuntimeError, match="has a solution") as caught:
        solve(T, np.zeros(2, dtype), max_steps=200_000)
    assert "loosen" not in str(caught.value).lower()


def test_record_keeps_the_values_of_a_function():
    def T(z):
        return z[0] / 2 + 1, z[1] + 1

    found = mo.fixed_point(T, (0.0, 0), tol=0.1, max_steps=6, record=lambda z: {"both": z})
    values, counts = found.history["both"]
    np.testing.assert_array_equal(values, [1, 1.5, 1.75, 1.875, np.nan, np.nan])
    assert counts.tolist() == [1, 2, 3, 4, 0, 0]


def test_the_constants_of_a_subclass_propagate():
    class Own(mo.AbstractMap):
        lipschitz = 0.95

        def __call__(self, z):
            return -0.8 * z

        @property
        def averagedness(self):
            return super().averagedness or 0.9

    assert mo.relax(Own(), 1.1).averagedness == pytest.approx(0.99)
    assert mo.Splitting(Own()).averagedness == 0.9 and (Own() @ Own()).lipschitz == pytest.approx(0.95**2)


def test_an_inner_solve_whose_answer_is_zero():
    T = mo.admm(F.Quadratic(EYE, np.array([-10.0, -20.0])), F.Box(upper=np.zeros(3)), [[1, 1], [1, 0], [0, 1]])
    np.testing.assert_allclose(solve(T, np.zeros(2)), 0, atol=1e-6)


def test_a_whole_number_stays_one_only_if_the_map_keeps_it_so():
    table = jnp.arange(4.0)
    x, count = mo.iterate(lambda z: (z[0] + table[z[1]], z[1] + 1), (0.0, 0), 4)
    assert (x, count) == (6, 4) and count.dtype == int
    assert mo.iterate(lambda z: (z[1], z[2], z[2] / 2), (0, 0, 1), 3) == (0.5, 0.25, 0.125)
    assert mo.iterate(lambda z: (z[0] - jax.grad(jnp.square)(z[0]) / 4, z[1]), (1, 1.0), 1)[0] == 0.5
    assert mo.fixed_point(lambda z: jnp.maximum(z - 1, 0), 5).value == 0
    J = mo.linearise(lambda t: lambda z: (z[0] / 2 + t, z[1] + 1), 1.0, (2.0, 7), depth=2)
    assert J.mv(jnp.ones(())) == (1.5, 0)


@pytest.mark.slow
def test_a_batch_of_derivatives_through_a_nested_solve():
    random = np.random.default_rng(0)
    G, A = random.normal(size=(4, 6)), random.normal(size=(10, 6))

    def projected(x, step):
        return solve(mo.pdhg(F.Translated(F.SquaredL2Norm(), x), F.Box(upper=0.1), G), x, tol=1e-12)

    def minimiser(b):
        return solve(
            mo.forward_backward(F.Proximable(jnp.sum, projected), F.LeastSquares(A, b)), jnp.zeros(6), tol=1e-10
        )

    b = 3 * random.normal(size=10)
    active = G[np.abs(G @ minimiser(b) - 0.1) < 1e-6]
    assert len(active)
    system = np.block([[A.T @ A, active.T], [active, np.zeros((len(active),) * 2)]])
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(jacobian(minimiser))(b), np.linalg.inv(system)[:6, :6] @ A.T, atol=1e-6)


def test_an_accelerator_does_not_lead_momentum_astray():
    def solve_lasso(A, b):
        T = mo.fista(F.L1Norm(0.5), F.LeastSquares(A, b))
        return solve(mo.Splitting(T), np.zeros(50), accelerator=mo.Anderson())

    random, solve_lasso = np.random.default_rng(0), jax.jit(solve_lasso)
    for _ in range(10):
        A, b = random.normal(size=(20, 50)), random.normal(size=20)
        x = np.asarray(solve_lasso(A, b))
        pull = A.T @ (b - A @ x)
        np.testing.assert_allclose(pull, np.where(x == 0, np.clip(pull, -0.5, 0.5), 0.5 * np.sign(x)), atol=1e-4)


def test_a_zero_multiple_of_an_operator():
    x = np.array([3.0, -4.0])
    for A in (mo.NormalCone(F.Simplex()), ROTATION, mo.NormalCone(F.AffineSet(EYE))):
        np.testing.assert_array_equal(mo.resolvent(0 * A)(x), x)


def test_numpy_scalars_serve_as_settings():
    options = dict(max_steps=np.int64(100), stride=np.int32(2), throw=np.True_, record=np.True_, tol=np.float32(1e-6))
    for adjoint in (mo.Unrolled(), mo.Implicit(np.float32(1e-6), restart=np.int64(5))):
        found = mo.fixed_point(
            mo.resolvent(F.Point(1.0)), 0.0, adjoint=adjoint, accelerator=mo.Anderson(np.int64(2)), **options
        )
        assert found.value == 1 and found.history.shape == (50,)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision(dtype):
    for accelerator in (None, mo.Anderson()):
        found = mo.fixed_point(lambda z: z / 2 + 100, jnp.zeros(70_000, dtype), accelerator=accelerator).value
        assert found.dtype == dtype and np.abs(np.asarray(found, float) - 200).max() < 4
    with pytest.raises(TypeError, match="half precision"):
        jax.grad(lambda t: mo.fixed_point(lambda z: z / 2 + t, t).value)(jnp.ones((), dtype))


def nested(z):
    return mo.fixed_point(lambda w: w + 1, z, max_steps=5).value


@pytest.mark.parametrize("T", [WRONG, mo.resolvent(SINGULAR), jax.jit(nested)], ids=["inner", "linear", "nested"])
def test_a_failed_inner_solve_names_itself_or_with_throw_off_raises_nothing(T, capfd, caplog):
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"^(an inner|the inner|the iteration did not)[^\n]*$"):
        mo.fixed_point(T, np.ones(2))
    assert not capfd.readouterr().err and not caplog.text
    assert mo.fixed_point(T, np.ones(2), throw=False).result == mo.RESULTS.nonfinite


@pytest.mark.parametrize("under", [lambda f: f, jax.grad, lambda f: lambda t: jax.vmap(f)(jnp.array([t, t]))])
def test_outside_jit_a_failure_begins_with_its_cause(under):
    with pytest.raises(RuntimeError, match=r"^the iteration did not converge within max_steps"):
        under(lambda t: mo.fixed_point(lambda z: z + t, 0.0, max_steps=5).value)(1.0)


def fourier(x):
    return jnp.fft.fft(x, norm="ortho")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.LeastSquares(lx.FunctionLinearOperator(fourier, SPACE))(1j * np.ones(SPACE.shape)), "takes real"),
        (lambda: jax.jit(lambda A: F.LeastSquares(A).prox(EYE[0]))(1j * EYE), "complex.*start from a complex point"),
        (lambda: jax.jit(lambda w: F.L1Norm(w).prox(1.0))(1j), "weight is complex"),
        (lambda: mo.iterate(fourier, EYE[0], 2), "what T returns is complex"),
        (lambda: mo.iterate(mo.relax(fourier, 0.5), EYE[0], 2), "complex"),
        (lambda: mo.Monotone(fourier)(EYE[0]), "returns is complex"),
        (lambda: F.Proximable(jnp.sum, lambda x, step: fourier(x)).prox(EYE[0]), "what prox returns is complex"),
        (lambda: F.Smooth(lambda x: fourier(x).sum())(EYE[0]), "value of the function is complex"),
        (lambda: mo.bregman_resolvent(F.Simplex())(1j * EYE[0]), "the point is complex"),
        (lambda: mo.fixed_point(mo.fista(None, F.Huber()), np.zeros(3)), r"T.start\(guess\)"),
        (lambda: mo.fixed_point(mo.admm(None, F.Huber(), EYE), np.zeros(2)), r"T.start\(guess\)"),
        (lambda: mo.fixed_point(mo.pdhg(None, F.Huber(), EYE), np.zeros(2)), r"T.start\(guess\)"),
        (lambda: mo.pdhg(None, None, (EYE, np.ones((3, 3)))), "inputs of the blocks of K must agree"),
        (lambda: mo.pdhg(None, None, [[EYE, EYE], [EYE]]), "write None for a block of zeros"),
        (lambda: mo.pdhg(None, None, EYE, "auto", 1.0), "chooses both steps"),
        (lambda: mo.admm(None, None, step="auto"), "needs K"),
        (lambda: F.LinfNorm()(np.zeros(0)), "the point is empty"),
        (
            lambda: solve(
                mo.proximal_point(F.Proximable(jnp.sum, lambda x, _: scipy.ndimage.median_filter(x, 3))), EYE
            ),
            "not written in JAX.*pure_callback",
        ),
        (lambda: mo.forward_backward(None, ROTATION), "No step is safe.*tseng"),
        (lambda: mo.forward_backward(None, ROTATION, 0.1), "No step is safe.*tseng"),
        (lambda: mo.condat_vu(None, None, EYE, ROTATION, 0.1), "No step is safe.*tseng"),
        (lambda: F.Quadratic(np.diag([1, -1e-5])), "rounding in the data, add 1.01e-05 times the identity"),
        (lambda: mo.fixed_point.__wrapped__(jnp.cos, 1.0, record="residual"), "record.*must be True or False"),
        (lambda: mo.fixed_point.__wrapped__(jnp.cos, 1.0, error_in=True), "error_in must be a function"),
    ],
)
def test_the_first_line_names_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=f"^[^\n]*{message}"):
        call()
