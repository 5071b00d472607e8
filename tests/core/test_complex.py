"""Complex arrays: each function has its usual meaning or refuses them, and every solver and adjoint takes them."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F

import catalogue
from catalogue import Case

pytestmark = pytest.mark.filterwarnings("error:.*(imaginary|complex).*")
RANDOM = np.random.default_rng(0)


def draw(*shape):
    return RANDOM.normal(size=(*shape, 2)) @ [1, 1j]


V, W, A, WIDE, B = draw(5), catalogue.W, draw(7, 5) / 3, draw(3, 5), draw(7)
FRAME = np.linalg.qr(draw(5, 5))[0][:3]


def hermitian(x):
    return [x == x.H, (x + x.H) / 2 >> 0]


def lengths(x):
    return cp.norm(cp.abs(x), 2, axis=1)


CASES = [
    Case(F.L1Norm(W), lambda x: W @ cp.abs(x)),
    Case(F.L1Norm(W).conjugate(), lambda x: [cp.abs(x) <= W]),
    Case(F.L2Norm(0.7), lambda x: 0.7 * cp.norm(x)),
    Case(F.LinfNorm(0.7), lambda x: 0.7 * cp.max(cp.abs(x))),
    Case(F.SquaredL2Norm(W), lambda x: W @ cp.square(cp.abs(x)) / 2),
    Case(F.GroupNorm(0.7), lambda x: 0.7 * cp.sum(lengths(x)), (2, 3)),
    Case(F.SparseGroupNorm(0.3, 0.7), lambda x: 0.3 * cp.sum(cp.abs(x)) + 0.7 * cp.sum(lengths(x)), (2, 5)),
    Case(F.NuclearNorm(0.7), lambda x: 0.7 * cp.normNuc(x), (2, 3)),
    Case(F.SpectralNorm(0.7), lambda x: 0.7 * cp.sigma_max(x), (3, 2)),
    Case(F.SortedL1Norm(catalogue.FALLING), catalogue.slope),
    Case(F.Linear(V), lambda x: cp.real(V.conj() @ x)),
    Case(F.Quadratic(WIDE.conj().T @ WIDE, V), lambda x: cp.sum_squares(WIDE @ x) / 2 + cp.real(V.conj() @ x)),
    Case(F.LeastSquares(WIDE, V[:3], 0.7), lambda x: 0.35 * cp.sum_squares(WIDE @ x - V[:3])),
    Case(F.LeastSquares(A.real, B), lambda x: cp.sum_squares(A.real @ x - B) / 2),
    Case(F.LeastSquares((A[:4], A[4:]), (B[:4], B[4:])), lambda x: cp.sum_squares(A @ x - B) / 2),
    Case(F.Huber(0.7, 1.5), lambda x: 0.75 * cp.sum(cp.huber(cp.abs(x), 0.7))),
    Case(F.EpsilonInsensitive(0.3, W), lambda x: W @ cp.pos(cp.abs(x) - 0.3)),
    Case(F.Point(V), lambda x: [x == V]),
    Case(F.L1Ball(1.5), lambda x: [cp.sum(cp.abs(x)) <= 1.5]),
    Case(F.L2Ball(1.5), lambda x: [cp.norm(x) <= 1.5]),
    Case(F.LinfBall(0.7), lambda x: [cp.abs(x) <= 0.7]),
    Case(F.GroupBall(1.5), lambda x: [lengths(x) <= 1.5], (2, 3)),
    Case(F.HalfSpace(V, -9.0), lambda x: [cp.real(V.conj() @ x) <= -9]),
    Case(F.AffineSet(WIDE, V[:3]), lambda x: [WIDE @ x == V[:3]]),
    Case(F.Spectraplex(), lambda x: [*hermitian(x), cp.real(cp.trace(x)) == 1], (3, 3)),
    Case(F.SemidefiniteCone(), hermitian, (3, 3)),
    Case(F.Translated(F.L2Norm(), V), lambda x: cp.norm(x - V)),
    Case(F.Regularised(F.L2Norm(), 0.7, V), lambda x: cp.norm(x) + 0.35 * cp.sum_squares(x - V)),
    Case(F.Framed(F.L1Norm(), FRAME), lambda x: cp.sum(cp.abs(FRAME @ x))),
    Case(F.Smooth(lambda x: jnp.sum(abs(A @ x - B) ** 2) / 2, 9.0), lambda x: cp.sum_squares(A @ x - B) / 2),
]
QUICK = (F.L1Norm, F.NuclearNorm, F.GroupNorm, F.AffineSet)
ORDERED = [
    "Box",
    "CappedSimplex",
    "Conjugate",
    "Distance",
    "Entropy",
    "ExponentialCone",
    "Hinge",
    "Kinetic",
    "LogBarrier",
    "LogSumExp",
    "Logistic",
    "Max",
    "MonotoneCone",
    "Orthant",
    "Pinball",
    "Poisson",
    "RelativeEntropy",
    "SecondOrderCone",
    "Simplex",
    "SquaredDistance",
    "SquaredHinge",
    "Support",
    "TotalVariation1D",
]


def minimiser(model, shape=(5,)):
    x = cp.Variable(shape, complex=True)
    objective, constraints = model(x)
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if isinstance(case.function, QUICK) else pytest.mark.slow) for case in CASES],
    ids=lambda case: type(case.function).__name__,
)
def test_the_prox_equals_cvxpys_with_its_derivative_and_its_conjugate(case):
    f, (point, way) = case.function, np.random.default_rng(1).normal(size=(2, *case.shape, 2)) @ [1, 1j]

    def model(x):
        own, distance = case.model(x), cp.sum_squares(x - point) / 1.6
        return (distance, own) if isinstance(own, list) else (distance + own, [])

    prox = jax.jit(lambda x: jax.jvp(lambda x: f.prox(x, 0.8), (x,), (way.astype(x.dtype),)))
    near, change = prox(point)
    np.testing.assert_allclose(near, minimiser(model, case.shape), atol=1e-4)
    np.testing.assert_allclose(change, (prox(point + 1e-6 * way)[0] - prox(point - 1e-6 * way)[0]) / 2e-6, atol=1e-6)
    if not isinstance(f, F.Smooth):
        slope = (point - near) / 0.8  # Fenchel and Young's inequality is tight there.
        total = jax.jit(lambda: f(near) + f.conjugate()(slope))()
        assert total.dtype == float and total == pytest.approx(np.vdot(slope, near).real, abs=1e-7)
    assert jax.eval_shape(f.prox, point.astype(np.complex64)).dtype == np.complex64


@pytest.mark.parametrize("case", catalogue.FUNCTIONS + catalogue.RULES, ids=lambda case: type(case.function).__name__)
def test_a_function_of_ordered_entries_refuses_complex_ones(case):
    f, x = case.function, np.ones(case.shape, np.complex64)
    if type(f).__name__ in ORDERED:
        for attempt in (f.prox, f, f.conjugate().prox):
            with pytest.raises(TypeError, match=r"complex.*real numbers only"):
                jax.eval_shape(attempt, x)
    elif not isinstance(f, F.Smooth | F.Proximable):
        assert [out.dtype for out in jax.eval_shape(lambda: (f.prox(x), f(x)))] == [np.complex64, np.float32]


def fit(b):
    return F.Translated(F.SquaredL2Norm(), b)


EYE = np.eye(5)
METHODS = {
    "fista": lambda g, b: mo.fista(g, F.LeastSquares(A, b)),
    "fista, auto": lambda g, b: mo.fista(g, F.LeastSquares(A, b), "auto"),
    "forward_backward": lambda g, b: mo.forward_backward(g, F.LeastSquares(A, b)),
    "tseng": lambda g, b: mo.tseng(g, mo.Affine(A.conj().T @ A, -A.conj().T @ b)),
    "golden_ratio": lambda g, b: mo.golden_ratio(g, F.LeastSquares(A, b)),
    "douglas_rachford": lambda g, b: mo.douglas_rachford(g, F.LeastSquares(A, b)),
    "malitsky_tam": lambda g, b: mo.malitsky_tam([g, F.LeastSquares(A[:3], b[:3]), F.LeastSquares(A[3:], b[3:])]),
    "pdhg": lambda g, b: mo.pdhg(g, fit(b), A),
    "pdhg, auto": lambda g, b: mo.pdhg(g, fit(b), A, "auto"),
    "pd3o": lambda g, b: mo.pd3o(None, g, EYE, F.LeastSquares(A, b)),
    "admm": lambda g, b: mo.admm(g, fit(b), A),
    "admm, auto": lambda g, b: mo.admm(g, fit(b), A, "auto"),
    "admm, auto, real K": lambda g, b: mo.admm(F.LeastSquares(A, b), g, EYE, "auto"),
}
OPTIONS = {
    "anderson": dict(accelerator=mo.Anderson()),
    "halpern": dict(accelerator=mo.Halpern()),
    "adaptive": dict(adjoint=mo.AdaptiveTruncated(1e-7)),
    "checkpointed": dict(adjoint=mo.Checkpointed()),
    "error_in": dict(error_in=lambda z: z[0]),
}


@pytest.mark.parametrize(
    ("method", "option"),
    [
        pytest.param(*pair, marks=() if pair == ("fista", "") else pytest.mark.slow)
        for pair in [*((method, "") for method in METHODS), *(("pdhg", option) for option in OPTIONS)]
    ],
)
def test_a_complex_lasso_and_its_gradient_equal_cvxpys(method, option):
    def exact(b):
        return minimiser(lambda x: (cp.sum_squares(A @ x - b) / 2 + 0.8 * cp.sum(cp.abs(x)), []))

    def score(b):
        T = METHODS[method](F.L1Norm(0.8), b)
        x = T.solution(mo.fixed_point(T, T.start(np.zeros(5, complex)), tol=1e-10, **OPTIONS.get(option, {})).value)
        return jnp.vdot(V, x).real, x

    (gradient, x), way = jax.jit(jax.grad(score, has_aux=True))(B), 1j * B[::-1]
    np.testing.assert_allclose(x, exact(B), atol=1e-4)
    difference = np.vdot(V, exact(B + 0.01 * way) - exact(B - 0.01 * way)).real / 0.02
    assert (gradient @ way).real == pytest.approx(difference, rel=5e-3)


def test_a_real_unknown_under_complex_measurements_uses_both_of_their_parts():
    measure = lx.FunctionLinearOperator(lambda x: A @ x, jax.ShapeDtypeStruct((5,), float))
    stacked, data = np.vstack([A.real, A.imag]), np.append(B.real, B.imag)
    expected = np.linalg.solve(stacked.T @ stacked + EYE, stacked.T @ data)
    np.testing.assert_allclose(eqx.filter_jit(F.LeastSquares(measure, B).prox)(np.zeros(5)), expected, atol=1e-12)


@pytest.mark.slow
def test_checks_search_among_complex_points():
    assert mo.verify.monotone(lambda x: 1j * x, like=V).status == "not refuted"
    assert mo.verify.monotone(lambda x: x.conj(), like=V).status == "refuted"
