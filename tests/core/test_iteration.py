"""The loop, its stopping rule and its accelerators."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F


def test_a_fixed_budget_is_exact_on_a_pytree():
    z = mo.iterate(lambda z: {"a": z["a"] / 2, "b": [z["b"][0] + 1]}, {"a": 8, "b": [np.zeros(2)]}, 3)
    assert z["a"] == 1 and z["b"][0].tolist() == [3, 3]
    assert mo.iterate(jnp.cos, 2.0, 0) == 2


def test_a_closure_that_changes_is_not_served_from_a_cache():
    shift = 1.0

    def T(z):
        return z / 2 + shift

    first = mo.fixed_point(T, 0.0).value
    shift = 2.0
    np.testing.assert_allclose([first, mo.fixed_point(T, 0.0).value], [2, 4], rtol=1e-7)


def test_a_new_weight_does_not_recompile(compilations):
    start = jnp.ones(3)
    mo.fixed_point(mo.resolvent(F.L1Norm(0.5), 0.3), start)
    compilations.clear()
    mo.fixed_point(mo.resolvent(F.L1Norm(0.7), 0.2), start)
    assert not compilations


def test_the_residual_is_measured_in_the_metric_of_the_map():
    K, z = np.array([[1.0, 2.0]]), (jnp.array([3.0, -1.0]), jnp.array([0.5]))
    T = mo.resolvent(mo.KKT(F.SquaredL2Norm(), K, 1.0), metric=mo.PrimalDualMetric(K, 0.1, 1.5))
    solution = mo.fixed_point(T, z, max_steps=1, throw=False)
    M = np.block([[np.eye(2) / 0.1, K.T], [K, np.eye(1) / 1.5]])
    new, move = np.concatenate(solution.value), np.concatenate(solution.value) - np.concatenate(z)
    np.testing.assert_allclose(solution.residual, np.sqrt(move @ M @ move / (new @ M @ new)))


@pytest.mark.parametrize(
    ("T", "start", "options", "result", "advice"),
    [
        (lambda z: 0.999 * z + 1, 0.0, dict(max_steps=10), mo.RESULTS.max_steps_reached, "max_steps"),
        (lambda z: z + 1, 0.0, dict(tol=1e-2), mo.RESULTS.max_steps_reached, "has a solution"),
        (lambda z: z + 1, 0.0, dict(tol=1e-2, accelerator=mo.Anderson()), mo.RESULTS.max_steps_reached, "max_steps"),
        (lambda z: z * z + 2, 0.0, {}, mo.RESULTS.nonfinite, "NaN"),
        (jnp.cos, np.float32(1), dict(tol=1e-12), mo.RESULTS.precision_reached, "float32"),
    ],
)
def test_failure_is_reported_and_never_looks_like_success(T, start, options, result, advice):
    solution = mo.fixed_point(T, start, throw=False, **options)
    assert not solution.converged and solution.result == result
    with pytest.raises(RuntimeError, match=advice):
        jax.block_until_ready(mo.fixed_point(T, start, **options))


def test_tol_bounds_the_residual_and_error_in_makes_it_bound_the_error():
    def slow(z):
        return 0.999 * z + 0.001

    assert 0.1 < abs(mo.fixed_point(slow, 0.0, tol=1e-3).value - 1) < 1
    assert 1e-4 < abs(mo.fixed_point(slow, 0.0, tol=1e-3, error_in=lambda z: z).value - 1) < 2e-3


def test_a_solution_of_zero_is_reached():
    assert abs(mo.fixed_point(lambda z: z / 2, 1.0).value) < 1e-10


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_anderson_solves_a_linear_map_in_a_few_steps(start):
    solution = mo.fixed_point(lambda z: 0.99 * z + 0.01, start, accelerator=mo.Anderson())
    assert solution.steps <= 5 and abs(solution.value - 1) < 1e-8


def test_anderson_beats_the_plain_iteration_on_a_nonsmooth_problem():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(30, 60)), random.normal(size=30)
    B = mo.Affine(A.T @ A, -A.T @ b)
    T = mo.resolvent(F.L1Norm(0.5), B.cocoercivity) @ mo.forward(B, B.cocoercivity)
    plain, fast = (mo.fixed_point(T, jnp.zeros(60), tol=1e-11, accelerator=a) for a in (None, mo.Anderson()))
    np.testing.assert_allclose(fast.value, plain.value, atol=1e-7)
    assert fast.steps < plain.steps / 2


def test_the_history_holds_each_residual():
    solution = mo.fixed_point(lambda z: z / 2 + 1, 0.0, tol=1e-3, max_steps=20, record=True)
    taken = np.arange(1, solution.steps + 1)
    np.testing.assert_allclose(solution.history[: len(taken)], 1 / (2.0**taken - 1))
    assert np.isnan(solution.history[len(taken) :]).all()


def test_each_member_of_a_batch_has_its_own_outcome():
    def run(rate):
        return mo.fixed_point(lambda z: rate * z + 1, 0.0, max_steps=100, throw=False)

    solution = jax.jit(jax.vmap(run))(jnp.array([0.5, 0.999]))
    assert solution.converged.tolist() == [True, False] and solution.steps[0] < 40


def test_float32_stays_float32():
    T = mo.resolvent(F.L1Norm(np.float64(0.5))) @ mo.forward(mo.Affine(np.eye(2), np.array([-2.0, 0.1])))
    solution = mo.fixed_point(T, np.zeros(2, np.float32), accelerator=mo.Anderson())
    assert solution.value.dtype == solution.residual.dtype == np.float32
    np.testing.assert_allclose(solution.value, [1.5, 0])


def test_a_variable_metric_is_rebuilt_and_differentiated():
    def solution(t):
        def build(z, residual):  # Newton's step for exp(z) = t, with its slope frozen.
            return lambda y: y - (jnp.exp(y) - t) / jnp.maximum(jnp.exp(z), t)

        return mo.fixed_point(mo.VariableMetric(build), 8.0, max_steps=500).value

    np.testing.assert_allclose(eqx.filter_value_and_grad(solution)(jnp.array(2.0)), [np.log(2), 0.5], rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mo.iterate(jnp.cos, 1.0, 5, adjoint=mo.Truncated(6)), "depth 6 is beyond the budget of steps = 5"),
        (lambda: mo.fixed_point(jnp.cos, 1.0, max_steps=5, adjoint=mo.Truncated(6)), "beyond the budget"),
        (lambda: mo.iterate(jnp.cos, 1.0, -1), "steps must be a whole number"),
        (lambda: mo.iterate(lambda z: z[:1], jnp.ones(2), 3), "must return a state like its input"),
        (lambda: mo.fixed_point(jnp.cos, 1.0, tol=-1.0), "tol must be non-negative"),
        (lambda: mo.Truncated(0), "depth must be a whole number of at least 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_objects_and_their_methods_can_be_jitted_directly():
    f, x = F.L1Norm(0.5), jnp.array([1.0, -0.25])
    assert jax.jit(f)(x) == 0.625
    for run in (
        jax.jit(f.prox),
        jax.jit(mo.resolvent(f)),
        eqx.filter_jit(mo.Affine(np.eye(2) / 2, np.array([0, 0.125]))),
    ):
        assert run(x).tolist() == [0.5, 0]
