"""The contract that every function meets."""

import functools
import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from monoop import functions as F

from catalogue import FUNCTIONS, RULES, WIDE, slow_prox

CASES = FUNCTIONS + RULES
every_function = pytest.mark.parametrize("case", CASES, ids=lambda case: type(case.function).__name__)
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@eqx.filter_jit
def prox_and_value(f, x, step):
    p = f.prox(x, step)
    return p, f(p)


def test_the_catalogue_is_complete():
    public = {getattr(F, name) for name in F.__all__}
    assert {kind for kind in public if not inspect.isabstract(kind)} <= {type(case.function) for case in CASES}
    assert len({type(case.function) for case in FUNCTIONS}) >= 45


@every_function
def test_prox_and_value_equal_cvxpys(case):
    random = np.random.default_rng(1)
    for size, step in [(0.2, 0.3), (1.0, 1.0), (2.0, 2.5), (1.5, random.uniform(0.3, 3, case.shape))]:
        x = size * random.normal(size=case.shape)
        try:
            p, value = prox_and_value(case.function, x, np.asarray(step))
        except ValueError as error:
            assert np.ndim(step) and "one scalar step" in str(error)
            continue
        expected, expected_value = slow_prox(case, x, step)
        np.testing.assert_allclose(p, expected, atol=2e-4)
        np.testing.assert_allclose(value, expected_value, atol=2e-4)


@every_function
def test_the_laws_of_a_prox(case):
    f, has_conjugate_value = case.function, not isinstance(case.function, F.Smooth | F.Proximable)
    strong, smoothness = f.strong_convexity, f.smoothness

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def parts(x, step):
        p, u = f.prox(x, step), f.conjugate().prox(x / step, 1 / step)
        values = f(p), f.conjugate()(u) if has_conjugate_value else 0.0
        return p, u, *values, u if smoothness is None else f.gradient(p)

    @given(st.integers(0, 2**32 - 1), st.sampled_from([1e-3, 1.0, 3.0]), st.sampled_from([0.5, 1.0, 20.0]))
    @example(1, 1e-3, 0.5)  # The semidefinite cone leaves only a skew part of it.
    def check(seed, size, step):
        x = size * np.random.default_rng(seed).normal(size=(2, *case.shape))
        p, u, value, dual_value, gradient = map(np.asarray, parts(x, step))
        np.testing.assert_allclose(p + step * u, x, atol=1e-9, err_msg="Moreau's identity")
        np.testing.assert_allclose(gradient, u, atol=1e-8)
        if has_conjugate_value:
            np.testing.assert_allclose(value + dual_value, (p * u).reshape(2, -1).sum(1), atol=1e-7, err_msg="Fenchel")
        moved, pulled = (p[0] - p[1]).ravel(), (u[0] - u[1]).ravel()
        assert moved @ pulled >= strong * (moved @ moved) - 1e-9, "firm nonexpansiveness, with the declared margin"
        assert smoothness is None or np.linalg.norm(pulled) <= smoothness * np.linalg.norm(moved) + 1e-9

    check()


@every_function
def test_derivatives_at_random_points_zeros_and_ties(case):
    random, size = np.random.default_rng(2), int(np.prod(case.shape))
    ties = [np.ones(case.shape), 2 * np.eye(*case.shape)] if len(case.shape) == 2 else [np.ones(case.shape)]

    def prox(point):  # The last entry is the step.
        return case.function.prox(point[:-1].reshape(case.shape), point[-1]).ravel()

    many, derivative = jax.jit(jax.vmap(prox)), jax.jit(jax.jacrev(prox))
    for x in [random.normal(size=size), 0.2 * random.normal(size=size), np.zeros(size), *ties]:
        point, nudges = np.append(x, 0.9), 1e-6 * np.eye(size + 1)
        middle, above, below = np.split(
            np.asarray(many(np.vstack([point, point + nudges, point - nudges]))), [1, size + 2]
        )
        jacobian = np.asarray(derivative(point))
        assert np.isfinite(jacobian).all()
        if np.abs(above + below - 2 * middle).max() < 1e-10:
            np.testing.assert_allclose(jacobian, (above - below).T / 2e-6, atol=1e-5)
        else:  # At a kink, the derivative must still be that of some prox.
            square = jacobian[:, :-1]
            np.testing.assert_allclose(square, square.T, atol=1e-7)
            assert np.abs(np.linalg.eigvalsh(square) - 0.5).max() < 0.5 + 1e-7


@every_function
def test_float32_pytrees_and_distant_points(case):
    random, f = np.random.default_rng(3), case.function
    wrap = (lambda x: {"only": [x]}) if case.on_pytrees else (lambda x: x)
    for size in (1.0, 30.0, 1e3):
        x = size * random.normal(size=case.shape)
        exact, exact_value = prox_and_value(f, x, np.asarray(1.0))
        p, value = prox_and_value(f, wrap(x.astype(np.float32)), np.asarray(1.0))
        assert jax.tree.structure(p) == jax.tree.structure(wrap(x))
        (p,) = jax.tree.leaves(p)
        assert p.dtype == value.dtype == np.float32
        assert np.isfinite(value) and np.isfinite(exact_value), "a prox lies in the domain, whatever the rounding"
        np.testing.assert_allclose(p, exact, atol=3e-5 * size)


@pytest.mark.parametrize(
    ("f", "x", "step", "expected"),
    [
        (F.L2Ball(), [0.3, 0.4], 1, [0.3, 0.4]),
        (F.L1Ball(), [0.3, 0.4], 1, [0.3, 0.4]),
        (F.LinfNorm(), [0.2, -0.3], 1, [0, 0]),
        (F.LinfNorm(), [3, 1], 1, [2, 1]),
        (F.Huber(1.0), [3, 4], 1, [2, 3]),
        (F.RadialHuber(1.0), [3, 4], 1, [2.4, 3.2]),
        (F.Framed(F.L1Norm(), np.ones((1, 2))), [3, 1], 1, [2, 0]),
        (F.L2Norm(), [3.6, 5.6], [1, 2], [3, 4]),
        (F.L2Norm(0.0), [3, 4], 1, [3, 4]),
        (F.L1Ball(0.0), [3, 4], 1, [0, 0]),
        (F.Simplex(), [1e17, 0], 1, [1, 0]),
    ],
)
def test_known_answers(f, x, step, expected):
    np.testing.assert_allclose(f.prox(np.array(x), np.array(step)), expected, atol=1e-12)


def test_known_derivatives():
    np.testing.assert_array_equal(jax.jacfwd(F.L2Norm().prox)(jnp.zeros(2)), 0)
    for ball in (F.L1Ball(), F.L2Ball()):
        for point in ([0.3, 0.4], [0.0, 0.0]):
            np.testing.assert_array_equal(jax.jacfwd(ball.prox)(jnp.array(point)), np.eye(2))
    _, change = jax.jvp(F.NuclearNorm().prox, (2 * jnp.eye(2),), (jnp.array([[0.0, 1.0], [0.0, 0.0]]),))
    np.testing.assert_allclose(change, [[0, 0.75], [0.25, 0]], atol=1e-12)


def test_a_traced_weight_on_a_pytree():
    run = jax.jit(lambda w: F.L1Norm(w).prox((jnp.array([1, -0.2]), jnp.array([2.0])), 1.0))
    assert [leaf.tolist() for leaf in run(0.5)] == [[0.5, 0], [1.5]]


@pytest.mark.parametrize(
    "f", [F.L2Norm(), F.L1Ball(), F.Simplex(), F.LogSumExp(), F.MonotoneCone(), F.RadialHuber()], ids=repr
)
def test_a_joint_function_couples_the_leaves(f):
    x, step = np.array([2.0, -1.0, 0.5]), np.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(np.hstack(f.prox((x[:2], x[2]), (step[:2], step[2]))), f.prox(x, step))


def test_a_separable_sum_treats_each_part_by_its_own_function():
    f = F.SeparableSum({"a": F.SquaredL2Norm(2.0), "b": F.Huber()})
    p = f.prox({"a": (3.0, 6.0), "b": 5.0}, {"a": 1.0, "b": 2.0})
    assert jax.tree.map(float, p) == {"a": (1, 2), "b": 3} and (f.smoothness, f.strong_convexity) == (2, 0)
    assert f.conjugate()({"a": 2.0, "b": 1.0}) == 1.5


@pytest.mark.parametrize("make", [F.LeastSquares, F.AffineSet, lambda A, b: F.Quadratic(A.T @ A, b @ WIDE)])
def test_a_lineax_operator_serves_as_well_as_its_matrix(make):
    operator = lx.FunctionLinearOperator(lambda x: WIDE @ x, jax.ShapeDtypeStruct((5,), float))
    x, step, b = np.arange(5.0), np.linspace(1, 2, 5), np.ones(3)
    np.testing.assert_allclose(make(operator, b).prox(x, step), make(WIDE, b).prox(x, step), atol=1e-10)


def test_total_variation_meets_its_optimality_condition_on_a_long_signal():
    x = np.random.default_rng(0).normal(size=(2, 5000)).cumsum(1).round()
    p = np.asarray(F.TotalVariation1D(3.0).prox(x, 1.0))
    dual, jumps = np.cumsum(p - x, 1), np.diff(p)
    assert np.abs(dual).max() < 3 + 1e-8 and np.abs(dual[:, -1]).max() < 1e-8
    np.testing.assert_allclose(dual[:, :-1][np.abs(jumps) > 1e-9], 3 * np.sign(jumps[np.abs(jumps) > 1e-9]))


def test_the_exponential_cone_on_wild_points():
    random = np.random.default_rng(0)
    x = random.choice([-1, 0, 1, 1, -1], (3000, 3)) * 10 ** random.uniform(-6, 6, (3000, 3))
    x = x[np.abs(x).max(1) > 0]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    p = np.asarray(F.ExponentialCone().prox(x))
    k = np.sinh(np.linspace(-15, 6.5, 4000))
    rays = np.stack([k, np.ones_like(k), np.exp(k)])
    rays /= np.abs(rays).max(0)
    assert np.abs(np.sum(p * (x - p), 1)).max() < 1e-9 and ((x - p) @ rays).max() < 1e-9
    r, s, t = (p + 1e-9 * np.array([-1, 1, 1])).T
    assert (r <= s * np.log(t / s)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: F.L1Norm(-1.0), "weight must be non-negative"),
        (lambda: F.L1Norm(np.ones(3)).prox(np.ones(2)), "weight has shape"),
        (lambda: F.L1Norm().prox(np.ones(2), 0.0), "step must be positive"),
        (lambda: F.L2Norm(np.ones(2)), "weight must be one number"),
        (lambda: F.Box(1.0, 0.0), "the box is empty"),
        (lambda: F.Hinge(np.array([0, 1])), "labels must be 1 or -1"),
        (lambda: F.Quadratic(np.diag([1.0, -1.0])), "positive semidefinite"),
        (lambda: F.AffineSet(np.ones((2, 2)), np.array([0.0, 1.0])), "affine set is empty"),
        (lambda: F.CappedSimplex(3.0).prox(np.ones(2)), "capped simplex is empty"),
        (lambda: F.SortedL1Norm([1.0, 2.0]), "fall from each of weights"),
        (lambda: F.Framed(F.L1Norm(), WIDE), "not tight.*pdhg"),
        (lambda: F.NuclearNorm()(np.ones(3)), "acts on matrices"),
        (lambda: F.Smooth(jnp.sum, 1.0, 2.0), "strong_convexity cannot exceed smoothness"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
