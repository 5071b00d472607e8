"""Every splitting with every adjoint, and the identities between splittings."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import monoop as mo
from monoop import functions as F

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(12, 4)) / 3, RANDOM.normal(size=12)
TURN = 1.5 * np.linalg.qr(RANDOM.normal(size=(4, 4)))[0]
K, EYE, START, WEIGHTS = RANDOM.normal(size=(3, 4)), np.eye(4), np.zeros(4), np.arange(1.0, 5.0)
LOSS, WEIGHT = F.LeastSquares(A, B), 0.35


def turned(g):
    """The function whose value at `TURN @ x` is `g(x)`."""
    return F.Framed(g, np.linalg.inv(TURN))


# Each minimises LOSS + g. The box never binds.
METHODS = {
    "proximal_point": lambda g: mo.proximal_point(mo.Subdifferential(g) + mo.Gradient(LOSS), 10.0),
    "forward_backward": lambda g: mo.forward_backward(g, LOSS),
    "fista": lambda g: mo.fista(g, LOSS),
    "douglas_rachford": lambda g: mo.douglas_rachford(g, LOSS),
    "peaceman_rachford": lambda g: mo.peaceman_rachford(g, LOSS),
    "admm": lambda g: mo.admm(LOSS, turned(g), TURN),
    "davis_yin": lambda g: mo.davis_yin(F.Box(-9.0, 9.0), g, LOSS),
    "pdhg": lambda g: mo.pdhg(LOSS, turned(g), TURN),
    "pdhg, preconditioned": lambda g: mo.pdhg(g, F.Translated(F.SquaredL2Norm(), B), A, precondition=True),
    "condat_vu": lambda g: mo.condat_vu(F.Box(-9.0, 9.0), turned(g), TURN, LOSS),
    "pd3o": lambda g: mo.pd3o(F.Box(-9.0, 9.0), turned(g), TURN, LOSS),
    "tseng": lambda g: mo.tseng(g, LOSS),
    "extragradient": lambda g: mo.extragradient(g, LOSS),
    "forward_reflected_backward": lambda g: mo.forward_reflected_backward(g, LOSS),
}
OTHER_ADJOINTS = [mo.Unrolled(), mo.Checkpointed(), mo.Truncated(300), mo.AdaptiveTruncated(1e-7)]
ADJOINTS = [mo.Implicit(), *(pytest.param(adjoint, marks=pytest.mark.slow) for adjoint in OTHER_ADJOINTS)]


def solve(T, start=START, **options):
    return T.solution(mo.fixed_point(T, T.start(start), **{"tol": 1e-11, **options}).value)


@pytest.fixture(scope="module")
def lasso():
    """CVXPY's minimiser, and the closed-form derivative of `WEIGHTS @ minimiser` in the weight."""
    x = cp.Variable(4)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + WEIGHT * cp.norm1(x))).solve(cp.CLARABEL)
    used = np.abs(x.value) > 1e-6
    assert 0 < used.sum() < 4
    return x.value, -WEIGHTS[used] @ np.linalg.solve(A[:, used].T @ A[:, used], np.sign(x.value[used]))


@pytest.mark.parametrize("adjoint", ADJOINTS, ids=lambda adjoint: type(adjoint).__name__)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_each_splitting_with_each_adjoint(lasso, method, adjoint):
    def score(weight):
        T = METHODS[method](F.L1Norm(weight))
        x = T.solution(mo.iterate(T, T.start(START), 500, adjoint=adjoint))
        return WEIGHTS @ x, x

    slope, x = jax.jit(jax.grad(score, has_aux=True))(WEIGHT)
    np.testing.assert_allclose(x, lasso[0], atol=1e-6)
    np.testing.assert_allclose(slope, lasso[1], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_each_splitting_stops_by_itself_and_keeps_float32(lasso, method):
    x = solve(METHODS[method](F.L1Norm(WEIGHT)), START.astype(np.float32), tol=None)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, lasso[0], atol=1e-3)


@pytest.mark.parametrize("accelerator", [mo.Anderson(), mo.Halpern()], ids=lambda a: type(a).__name__)
@pytest.mark.parametrize("method", ["douglas_rachford", "pdhg", "pd3o", "admm"])
def test_accelerators_wrap_a_splitting(lasso, method, accelerator):
    np.testing.assert_allclose(solve(METHODS[method](F.L1Norm(WEIGHT)), accelerator=accelerator), lasso[0], atol=1e-6)


@pytest.mark.parametrize(
    "accelerator", [mo.Anderson(rtol=1e-10, atol=1e-10), mo.Halpern(rtol=1e-10, atol=1e-10)], ids=repr
)
@pytest.mark.parametrize("start", [[0.0, 0.0], [0.5, 0.5]])
def test_accelerators_run_under_optimistix_on_a_map_that_only_rotates(accelerator, start):
    def first(shift):
        return optx.fixed_point(lambda z, s: jnp.array([s - z[1], z[0]]), accelerator, jnp.array(start), shift).value[0]

    np.testing.assert_allclose(jax.value_and_grad(first)(1.0), [0.5, 0.5], rtol=1e-8)


@pytest.mark.parametrize("method", [mo.tseng, mo.extragradient, mo.forward_reflected_backward])
@pytest.mark.parametrize("as_saddle", [False, True])
def test_a_matrix_game_has_cvxpys_value(method, as_saddle):
    x = cp.Variable(4, nonneg=True)
    value = cp.Problem(cp.Minimize(cp.max(K @ x)), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    game = mo.Saddle(lambda x, y: y @ K @ x, np.linalg.norm(K, 2)) if as_saddle else mo.Skew(K)
    x, y = solve(method(mo.Product((F.Simplex(), F.Simplex())), game), (START, np.zeros(3)))
    np.testing.assert_allclose([(K @ x).max(), (y @ K).min()], value, atol=1e-7)


def iterates(T, z, read=lambda z: z):
    step = jax.jit(lambda z: T(z))
    return np.array([np.hstack(jax.tree.leaves(read(z := step(z)))) for _ in range(8)])


def assert_same(first, second):
    assert np.abs(np.diff(first, axis=0)).max(1).min() > 1e-6, "the iterates must still be moving"
    np.testing.assert_allclose(first, second, atol=1e-10)


G, H, Z, PHI = F.L1Norm(WEIGHT), F.Huber(0.4), RANDOM.normal(size=4), RANDOM.normal(size=4)


def test_davis_yin_contains_douglas_rachford_and_forward_backward():
    assert_same(iterates(mo.davis_yin(G, LOSS, None, 0.3), Z), iterates(mo.douglas_rachford(G, LOSS, 0.3), Z))
    assert_same(iterates(mo.davis_yin(G, None, LOSS, 0.3), Z), iterates(mo.forward_backward(G, LOSS, 0.3), Z))


def test_condat_vu_without_a_smooth_term_is_pdhg():
    z = Z, PHI[:3]
    assert_same(iterates(mo.condat_vu(G, H, K, None, 0.2, 0.3), z), iterates(mo.pdhg(G, H, K, 0.2, 0.3), z))


def test_pd3o_without_a_smooth_term_is_pdhg():
    T, z = mo.pd3o(G, H, K, None, 0.2, 0.3), (Z, PHI[:3])
    w, phi = T(z)
    ours = iterates(T, (w, phi), T.solution)
    x, previous, theirs = T.solution((w, phi)), T.solution(z), []
    for _ in range(8):
        phi = H.conjugate().prox(phi + 0.3 * K @ (2 * x - previous), 0.3)
        previous, x = x, G.prox(x - 0.2 * K.T @ phi, 0.2)
        theirs.append(x)
    assert_same(ours, theirs)


def test_pd3o_with_the_identity_is_davis_yin():
    T = mo.pd3o(G, H, EYE, LOSS, 0.4, 1 / 0.4, check=False)
    assert_same(iterates(T, (Z, PHI), lambda z: z[0]), iterates(mo.davis_yin(H, G, LOSS, 0.4), Z))


def test_pdhg_with_the_identity_is_douglas_rachford():
    T = mo.pdhg(G, H, EYE, 0.4, 1 / 0.4, check=False)
    assert_same(
        iterates(T, (Z, PHI), lambda z: z[0] + 0.4 * z[1]), iterates(mo.douglas_rachford(G, H, 0.4), Z + 0.4 * PHI)
    )


def test_admm_takes_the_textbook_steps():
    T, step = mo.admm(LOSS, G, K, 0.7), 0.7
    y = G.prox(K @ Z, step)
    u, textbook = K @ Z - y, []
    for _ in range(8):
        x = np.linalg.solve(A.T @ A + K.T @ K / step, A.T @ B + K.T @ (y - u) / step)
        y = G.prox(K @ x + u, step)
        u = u + K @ x - y
        textbook.append(x)
    assert_same(iterates(T, T.start(Z), T.solution), textbook)


def test_without_a_rough_term_tseng_is_extragradient_and_reflection_is_optimism():
    M = np.triu(TURN, 1) - np.triu(TURN, 1).T
    assert_same(iterates(mo.tseng(None, mo.Affine(M), 0.1), Z), iterates(mo.extragradient(None, mo.Affine(M), 0.1), Z))
    T, optimistic = mo.forward_reflected_backward(None, mo.Affine(M), 0.1), [Z, Z]
    for _ in range(8):
        optimistic.append(optimistic[-1] - 0.1 * M @ (2 * optimistic[-1] - optimistic[-2]))
    assert_same(iterates(T, T.start(Z), T.solution), optimistic[2:])


def test_fista_needs_about_the_square_root_of_the_plain_steps():
    f = F.Translated(F.SquaredL2Norm(np.geomspace(1e-3, 1, 20)), 1.0)
    plain, fast = (method(F.Orthant(), f) for method in (mo.forward_backward, mo.fista))
    steps = [mo.fixed_point(T, T.start(np.zeros(20)), max_steps=50_000).steps for T in (plain, fast)]
    assert steps[1] < steps[0] / 10


@pytest.mark.parametrize(
    "make",
    [
        lambda f, zero: mo.pdhg(f, G, zero),
        lambda f, zero: mo.pdhg(f, G, zero, precondition=True),
        lambda f, zero: mo.pdhg(f, G, zero, primal_step=0.5),
        lambda f, zero: mo.condat_vu(f, G, zero, None),
        lambda f, zero: mo.pd3o(f, G, zero, None),
        lambda f, zero: mo.admm(f, G, zero),
        lambda f, zero: mo.forward_backward(f, mo.Affine(zero)),
        lambda f, zero: mo.fista(f, F.LeastSquares(zero)),
        lambda f, zero: mo.davis_yin(f, None, mo.Affine(zero)),
        lambda f, zero: mo.tseng(f, mo.Affine(zero)),
        lambda f, zero: mo.forward_reflected_backward(f, mo.Affine(zero)),
    ],
)
@pytest.mark.parametrize("traced", [False, True])
def test_a_zero_operator_gives_finite_default_steps(make, traced):
    def run(zero):
        return solve(make(F.Translated(F.SquaredL2Norm(), WEIGHTS), zero))

    np.testing.assert_allclose((jax.jit(run) if traced else run)(np.zeros((4, 4))), WEIGHTS, rtol=1e-7)


ROTATION = mo.Affine(np.array([[0.0, 1.0], [-1.0, 0.0]]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda **k: mo.pdhg(None, F.Point(), np.eye(1), 1.2, 1.2, **k), r"< 1 must hold, but the left side is 1.44"),
        (lambda **k: mo.forward_backward(None, ROTATION, 0.1, **k), r"step < 2 \* cocoercivity.*tseng"),
        (lambda **k: mo.fista(G, H, 1.1, **k), r"step <= 1 / smoothness.*1.1"),
        (lambda **k: mo.fista(G, ROTATION, 0.1, **k), "momentum can diverge"),
        (lambda **k: mo.davis_yin(G, G, H, 2.0, **k), r"step < 2 \* cocoercivity"),
        (lambda **k: mo.peaceman_rachford(G, H, **k), "strong_monotonicity > 0"),
        (lambda **k: mo.condat_vu(G, G, EYE, H, 1.0, 0.6, **k), r"smoothness / 2\) < 1 must hold.*1.1"),
        (lambda **k: mo.pd3o(G, G, EYE, H, 2.1, 0.1, **k), "primal_step < 2 / smoothness"),
        (lambda **k: mo.pd3o(G, G, EYE, H, 1.0, 1.0, **k), r"\|K\|² < 1"),
        (lambda **k: mo.tseng(G, ROTATION, 1.0, **k), "step < 1 / lipschitz"),
        (lambda **k: mo.extragradient(ROTATION, ROTATION, 0.1, **k), "Use tseng"),
        (lambda **k: mo.forward_reflected_backward(G, ROTATION, 0.6, **k), r"step < 1 / \(2 \* lipschitz\)"),
    ],
)
def test_an_unsafe_method_is_refused_unless_the_check_is_off(make, message):
    with pytest.raises(ValueError, match=message):
        make()
    assert (make(check=False).averagedness or 1) >= 0.5


def test_an_unknown_constant_is_never_guessed():
    with pytest.raises(ValueError, match="no default step"):
        mo.tseng(G, mo.Monotone(jnp.tanh))
    assert mo.forward_backward(G, mo.Monotone(jnp.tanh), 0.5).averagedness is None


def test_a_step_at_its_limit_is_accepted_when_the_norm_is_only_estimated():
    large = np.random.default_rng(1).normal(size=(600, 40))
    f, bound = F.LeastSquares(large), np.linalg.norm(large, 2) ** 2
    for make in (
        lambda share: mo.fista(G, f, share / bound),
        lambda share: mo.forward_backward(G, f, 2 * share / bound),
        lambda share: mo.condat_vu(G, G, large, None, 1.0, share / bound),
        lambda share: mo.pd3o(G, G, large, None, 1.0, share / bound),
    ):
        make(0.9999)
        with pytest.raises(ValueError, match="unsafe step"):
            make(1.001)
