"""Carried state, declared constants, sums, and the methods that are built from them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F

RANDOM = np.random.default_rng(0)
A, B, WEIGHTS, WEIGHT = RANDOM.normal(size=(12, 4)) / 3, RANDOM.normal(size=12), np.arange(1.0, 5.0), 0.35
LOSS, START = F.LeastSquares(A, B), np.zeros(4)
BLIND = F.Smooth(lambda x: jnp.sum((A @ x - B) ** 2) / 2)  # The same, with no constant.
BLOCKS = [(F.Translated(F.SquaredL2Norm(), b), a) for a, b in zip(np.split(A, 3), np.split(B, 3), strict=True)]
THIRDS = [F.LeastSquares(a, g.centre) for g, a in BLOCKS]

# Each minimises LOSS + g.
METHODS = {
    "fista": lambda g: mo.fista(g, BLIND, "auto"),
    "forward_backward": lambda g: mo.forward_backward(g, BLIND, "auto"),
    "golden_ratio": lambda g: mo.golden_ratio(g, BLIND),
    "malitsky_tam": lambda g: mo.malitsky_tam([g, *THIRDS]),
    "parallel_douglas_rachford": lambda g: mo.parallel_douglas_rachford([g, *THIRDS]),
    "stochastic_pdhg": lambda g: mo.stochastic_pdhg(g, *map(list, zip(*BLOCKS, strict=True)), jax.random.key(0)),
    "accelerated_pdhg": lambda g: mo.accelerated_pdhg(LOSS, g, np.eye(4)),
}
QUICK = ("fista", "malitsky_tam")
OTHER_ADJOINTS = [mo.Unrolled(), mo.Checkpointed(), mo.Truncated(1900), mo.AdaptiveTruncated(1e-7)]
every_adjoint = pytest.mark.parametrize(
    "adjoint",
    [mo.Implicit(), *(pytest.param(adjoint, marks=pytest.mark.slow) for adjoint in OTHER_ADJOINTS)],
    ids=lambda adjoint: type(adjoint).__name__,
)


def solve(T, start=START, **options):
    return T.solution(mo.fixed_point(T, T.start(start), **options).value)


@pytest.fixture(scope="module")
def lasso():
    """CVXPY's minimiser, and the derivative of `WEIGHTS @ minimiser` in the weight by central differences."""

    def minimiser(weight):
        x = cp.Variable(4)
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + weight * cp.norm1(x))).solve(
            cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        return x.value

    return minimiser(WEIGHT), WEIGHTS @ (minimiser(WEIGHT + 1e-3) - minimiser(WEIGHT - 1e-3)) / 2e-3


@every_adjoint
@pytest.mark.parametrize("method", [pytest.param(m, marks=() if m in QUICK else pytest.mark.slow) for m in METHODS])
def test_each_method_with_each_adjoint(lasso, method, adjoint):
    def score(weight):
        T = METHODS[method](F.L1Norm(weight))
        x = T.solution(mo.iterate(T, T.start(START), 2000, adjoint=adjoint))
        return WEIGHTS @ x, x

    slope, x = jax.jit(jax.grad(score, has_aux=True))(WEIGHT)
    accuracy = 1e-3 if method == "accelerated_pdhg" else 1e-7  # Its rate is not linear.
    np.testing.assert_allclose(x, lasso[0], atol=accuracy)
    np.testing.assert_allclose(slope, lasso[1], rtol=100 * accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_stops_by_itself_in_float32_and_never_on_nan(lasso, method):
    def run(weight):
        T = METHODS[method](F.L1Norm(weight))
        found = mo.fixed_point(T, T.start(START.astype(np.float32)), throw=False)
        return T.solution(found.value), found.converged

    x, converged = jax.jit(jax.vmap(run))(np.float32([WEIGHT, np.nan]))
    assert x.dtype == np.float32 and converged.tolist() == [True, False]
    np.testing.assert_allclose(x[0], lasso[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [lambda g, f: mo.fista(g, f, "auto"), lambda g, f: mo.forward_backward(g, f, "auto"), mo.golden_ratio]
)
def test_a_found_step_suits_any_scale_and_a_curvature_that_falls(method):
    def run(k, s):
        f = F.Smooth(lambda x: k * s * s * jnp.sum(jnp.exp(x / s) - WEIGHTS * x / s))
        return solve(method(F.Orthant(), f), jnp.full(4, 12 * s)) / s

    run = jax.jit(run)
    for scales in [(1.0, 1.0), (1e12, 1e-12), (1e-12, 1e12)]:
        np.testing.assert_allclose(run(*scales), np.log(WEIGHTS), atol=1e-5)


@pytest.mark.slow
@every_adjoint
def test_mirror_prox_finds_the_value_of_a_game_and_its_derivative(adjoint):
    payoff = np.array([[0.0, -1.0, 2.0, 3.0], [1.0, 0.0, -1.0, 3.0], [-2.0, 1.0, 0.5, 3.0]])
    x = cp.Variable(4, nonneg=True)
    rows = payoff @ x <= (level := cp.Variable())
    expected = cp.Problem(cp.Minimize(level), [rows, cp.sum(x) == 1]).solve(cp.CLARABEL)

    def value(payoff):
        T = mo.mirror_prox(mo.Product((F.Simplex(), F.Simplex())), mo.Skew(payoff), 0.3)
        x, _ = mo.iterate(T, T.start((np.ones(4) / 4, np.ones(3) / 3)), 2000, adjoint=adjoint)
        return (payoff @ x)[0]  # The first row is played, so it earns the value.

    found, slope = jax.jit(jax.value_and_grad(value))(payoff)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(slope, np.outer(rows.dual_value, x.value), atol=1e-4)


def test_mirror_prox_does_not_rest_where_an_entry_has_only_begun_to_grow():
    T = mo.mirror_prox(F.Simplex(), F.Linear(np.array([1.0, 0.0])), 1.0)
    np.testing.assert_allclose(solve(T, np.array([1, 1e-30])), [0, 1], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("f", "model"),
    [
        (F.Tilted(F.Simplex(2.0), B[:4]), lambda p: (B[:4] @ p, [cp.sum(p) == 2])),
        (F.Orthant(), lambda p: (0, [])),
        (F.Box(1.5, 3.0), lambda p: (0, [p >= 1.5, p <= 3])),
        (F.L1Norm(WEIGHTS), lambda p: (WEIGHTS @ p, [])),
        (F.Entropy(0.7), lambda p: (-0.7 * cp.sum(cp.entr(p)), [])),
        (F.RelativeEntropy(2.0, 0.7), lambda p: (0.7 * cp.sum(cp.kl_div(p, 2)), [])),
    ],
)
def test_a_bregman_resolvent_equals_cvxpys(f, model):
    value, constraints = model(p := cp.Variable(4))
    cp.Problem(cp.Minimize(0.6 * value + cp.sum(cp.kl_div(p, WEIGHTS))), constraints).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    np.testing.assert_allclose(mo.bregman_resolvent(f, 0.6)(WEIGHTS), p.value, atol=1e-4)


@pytest.mark.parametrize("method", [mo.malitsky_tam, mo.parallel_douglas_rachford])
def test_the_averagedness_of_a_method_for_sums_holds(method):
    skews = [mo.Affine(M - M.T) for M in np.random.default_rng(1).normal(size=(4, 2, 2)) * 3]
    T = method(skews)
    z, unravel = jax.flatten_util.ravel_pytree(T.start(np.zeros(2)))
    L = jax.jit(jax.jacfwd(lambda z: jnp.concatenate(T(unravel(z)))))(z)
    assert np.linalg.norm(np.eye(len(z)) + (L - np.eye(len(z))) / T.averagedness, 2) <= 1 + 1e-12


def test_what_is_carried_is_neither_relaxed_nor_extrapolated():
    T = mo.relax(lambda z: (z[0] / 2 + 1, mo.Carried(z[1].value + 1e9)), 0.5)
    found = mo.fixed_point(T, (0, mo.Carried(0.0)), accelerator=mo.Anderson())
    assert abs(found.value[0] - 2) < 1e-8 and found.value[1].value == 1e9 * found.steps


def test_declared_constants_and_metrics_propagate():
    metric = mo.DiagonalMetric(WEIGHTS)
    own = mo.Splitting(jnp.tanh, metric=metric, averagedness=0.5, lipschitz=0.9)
    both = own @ mo.resolvent(F.L1Norm(), metric=metric)
    assert (both.averagedness, both.lipschitz, both.metric) == (pytest.approx(2 / 3), 0.9, metric)
    assert mo.Splitting(mo.resolvent(F.L1Norm()), metric=metric).averagedness is None
    with pytest.raises(ValueError, match="unsafe step"):
        mo.relax(own, 2.5)


def test_functions_add(lasso):
    whole = sum(THIRDS)
    assert whole.smoothness == pytest.approx(sum(part.smoothness for part in THIRDS))
    np.testing.assert_allclose([whole(WEIGHTS), *whole.gradient(WEIGHTS)], [LOSS(WEIGHTS), *LOSS.gradient(WEIGHTS)])
    np.testing.assert_allclose(solve(mo.fista(F.L1Norm(WEIGHT), whole)), lasso[0], atol=1e-6)
    np.testing.assert_allclose((F.L1Norm(0.5) + F.SquaredL2Norm(2.0)).prox(WEIGHTS), (WEIGHTS - 0.5) / 3)
    with pytest.raises(NotImplementedError, match="malitsky_tam"):
        mo.resolvent(F.L1Norm() + F.Simplex())


def test_a_stopping_rule_of_ones_own_and_progress(capfd):
    found = mo.fixed_point(lambda z: z / 2 + 1, 0.0, stop=lambda z: z > 1.8, progress=True)
    assert (found.value, found.steps, found.converged) == (1.875, 4, True)
    assert "step 4 of at most 10000" in capfd.readouterr().err
    with pytest.raises(TypeError, match="stop must return one True or False"):
        mo.fixed_point(jnp.cos, 0.0, stop=lambda z: z)


def test_a_new_budget_or_a_new_weight_beside_an_operator_compiles_nothing(compilations):
    signal = jnp.sin(jnp.arange(600.0) / 50)
    D = lx.FunctionLinearOperator(jnp.diff, jax.ShapeDtypeStruct((600,), float))

    def denoise(weight, budget, *steps):
        T = mo.pdhg(F.Translated(F.SquaredL2Norm(), signal), F.L1Norm(weight), D, *steps)
        return mo.fixed_point(T, T.start(signal), max_steps=budget, throw=False).steps

    assert denoise(0.1, 5) == denoise(0.1, 5, 0.4, 0.4) == 5
    compilations.clear()
    assert int(denoise(0.2, 7)) == int(denoise(0.3, 7, 0.3, 0.5)) == 7 and not compilations


@pytest.mark.slow
def test_the_sum_that_stochastic_pdhg_carries_does_not_go_stale():
    losses, blocks = map(list, zip(*BLOCKS, strict=True))

    def made(scale):
        return mo.stochastic_pdhg(None, losses, [scale * block for block in blocks], 0)

    exact, (x, phi, carried) = np.linalg.lstsq(A, B)[0], (T := made(1.0)).start(START)
    for z in (mo.iterate(made(2.0), T.start(START), 50), (x, jax.tree.map(jnp.ones_like, phi), carried)):
        np.testing.assert_allclose(T.solution(mo.iterate(T, z, 5000)), exact, atol=1e-8)
    slope = jax.grad(lambda scale: mo.iterate(made(scale), T.start(START), 5000, adjoint=mo.Truncated(2500))[0].sum())
    assert slope(1.0) == pytest.approx(-exact.sum(), rel=1e-5)


def test_an_entry_of_zero_stays_zero_whatever_its_slope():
    slope, x = np.array([-1000.0, 0, 1]), np.array([0, 0.5, 0.5])
    np.testing.assert_allclose(
        mo.bregman_resolvent(F.Tilted(F.Simplex(), slope))(x), np.array([0, np.e, 1]) / (1 + np.e)
    )
    np.testing.assert_allclose(mo.bregman_resolvent(F.Linear(slope))(x), [0, 0.5, 0.5 / np.e])
