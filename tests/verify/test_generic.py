"""The generic checks find faults that random pairs miss, and raise no false alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings

import monoop as mo
from monoop import functions as F
from monoop import verify
from monoop.verify import strategies

ZEROS, RANDOM = np.zeros(3), np.random.default_rng(0)
TURN = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
BASIS = np.linalg.qr(RANDOM.normal(size=(200, 200)))[0]


def one_odd_direction(value):
    return BASIS * np.r_[value, np.linspace(0.2, 0.8, 199)] @ BASIS.T


def shrink(z):
    return jnp.sign(z) * jnp.maximum(jnp.abs(z) - 1, 0)


# For each check: a tight claim that is true, and one that is just false.
CLAIMS = {
    "monotone": lambda fault: verify.monotone(TURN - fault * np.eye(3), ZEROS),
    "strongly monotone": lambda fault: verify.monotone(lambda x: x + jnp.tanh(x), ZEROS, modulus=1 + fault),
    "set-valued": lambda fault: verify.monotone(F.ElasticNet(1.0, 0.5), ZEROS, modulus=0.5 + fault),
    "cocoercive": lambda fault: verify.cocoercive(np.diag([2.0, 1.0, 0.0]), 0.5 + fault, ZEROS),
    "lipschitz": lambda fault: verify.lipschitz(jnp.sin, 1 - fault, ZEROS),
    "nonexpansive": lambda fault: verify.nonexpansive(lambda x: (1 + fault) * jnp.abs(x), ZEROS),
    "averaged": lambda fault: verify.averaged(lambda x: x + 1.5 * (shrink(x) - x), 0.75 - fault, ZEROS),
    "firm": lambda fault: verify.firmly_nonexpansive(lambda x: shrink(x) - fault * x, ZEROS),
    "adjoint": lambda fault: verify.adjoint_pair(TURN[:2], TURN[:2].T + fault * np.eye(3, 2), ZEROS),
    "positive": lambda fault: verify.positive_definite(np.eye(3) - (0.333 + fault) * np.ones((3, 3)), ZEROS),
    "symmetric": lambda fault: verify.positive_definite(np.eye(3) + fault * TURN, ZEROS),
    "inclusion": lambda fault: verify.resolvent_inclusion(shrink, F.L1Norm(1 + fault), ZEROS),
    "fejer": lambda fault: verify.fejer(lambda x: x * jnp.cos(x) * (1 + fault), ZEROS),
    "rate": lambda fault: verify.rate(lambda x: np.array([0.9, 0.5, -0.2]) * x + 1, 0.9 - fault, ZEROS),
    "declared": lambda fault: verify.declared(mo.Monotone(jnp.tanh, lipschitz=1 - fault), ZEROS),
}


@pytest.mark.parametrize("name", CLAIMS)
@pytest.mark.slow
def test_a_tight_claim_stands_and_a_slightly_false_one_falls(name):
    true, false = CLAIMS[name](0.0), CLAIMS[name](1e-3)
    assert true.holds and true.counterexample is None and "not refuted" in repr(true) and "proved" not in repr(true)
    assert not false.holds and false.status == "refuted" and false.worst < 0 and false.counterexample is not None


HIDDEN = {
    "one direction in 200": (lambda x: one_odd_direction(1.01) @ x, np.zeros(200)),
    "a narrow ramp": (lambda x: 0.5 * x + 2e-3 * jnp.tanh((x - 0.731) / 1e-3), np.zeros(1)),
    "a small jump": (lambda x: 0.9 * x + 1e-3 * (x > 2.3), np.zeros(2)),
    "only far away": (lambda x: jnp.where(jnp.abs(x) > 300, 1.2 * x - 60 * jnp.sign(x), x), np.zeros(4)),
    "only close to zero": (lambda x: jnp.clip(1.5 * x, -1e-4, 1e-4), np.ones(4)),
    "NumPy code": (lambda x: np.asarray(x) * np.array([0.3, 1.02, 0.5, 0.1]), np.zeros(4)),
    "float32": (lambda x: one_odd_direction(1.05).astype("float32") @ x, np.zeros(200, "float32")),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_fault_is_found_and_the_counterexample_is_real(name):
    T, like = HIDDEN[name]
    x, y = verify.nonexpansive(T, like=like, key=jax.random.key(1)).counterexample
    assert np.linalg.norm(T(x) - T(y)) > np.linalg.norm(x - y)


def test_random_pairs_would_miss_the_odd_direction():
    gaps = RANDOM.normal(size=(10_000, 200))
    assert np.max(np.linalg.norm(gaps @ one_odd_direction(1.01), axis=1) / np.linalg.norm(gaps, axis=1)) < 0.7


def test_pdhg_is_firm_in_its_own_metric_alone():
    K, like = RANDOM.normal(size=(2, 3)), (ZEROS, np.zeros(2))
    step = 0.95 / np.linalg.norm(K, 2)
    T = mo.resolvent(mo.KKT(F.L1Norm(), K, np.ones(2)), metric=mo.PrimalDualMetric(K, step, step))
    assert verify.firmly_nonexpansive(T, like) and verify.nonexpansive(lambda z: T(z), like).status == "refuted"
    unsafe = mo.PrimalDualMetric(K, 2 * step, step, check=False)
    assert verify.firmly_nonexpansive(T, like, metric=unsafe).status == "not applicable"


@pytest.mark.slow
def test_a_prox_that_is_not_its_functions_is_refuted():
    assert verify.declared(F.Proximable(lambda x: jnp.abs(x).sum(), F.L1Norm().prox), ZEROS)
    assert verify.declared(F.Proximable(lambda x: jnp.abs(x).sum(), F.L2Norm().prox), ZEROS).status == "refuted"


def test_nan_refutes_unless_the_domain_is_given():
    assert "NaN" in verify.monotone(jnp.sqrt, ZEROS).detail
    assert verify.monotone(jnp.sqrt, ZEROS, within=jnp.abs)


def test_what_cannot_be_checked_does_not_pass():
    report = verify.fejer(lambda x: x / 2, np.ones(3))
    assert not report and report.status == "not applicable" and "not a fixed point" in report.detail
    with pytest.raises(ValueError, match="must return a point like its input"):
        verify.monotone(lambda x: x[:2], ZEROS)


@settings(max_examples=5)
@given(strategies.operators(3), strategies.steps(0.1, 10), strategies.points(ZEROS), strategies.points(ZEROS))
def test_the_strategies_draw_operators_with_firm_resolvents(A, step, x, y):
    moved = np.subtract(*map(mo.resolvent(A, step), (x, y)))
    assert moved @ moved <= moved @ (x - y) + 1e-6 * (1 + x @ x + y @ y)


@given(strategies.monotone_matrices(3), strategies.metrics(3), strategies.points({"a": ZEROS.astype("float32")}, 5))
def test_the_strategies_keep_their_promises(matrix, metric, point):
    assert np.linalg.eigvalsh(matrix + matrix.T)[0] > -1e-12
    assert np.linalg.eigvalsh([metric.mv(axis) for axis in jnp.eye(3)])[0] > 0
    assert point["a"].dtype == "float32" and np.abs(point["a"]).max() <= 5
