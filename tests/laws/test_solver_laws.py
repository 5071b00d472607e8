"""Every splitting, accelerator and adjoint: at every scale, with NaN, and on problems that have no solution."""

import itertools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import strategies as st

import monoop as mo
from monoop import functions as F

from lawful import assert_close, cases, holds, in_precision, rough_products, scales, seeds, with_nan

DTYPES, ACCELERATORS = (np.float32, np.float64), (None, mo.Anderson(), mo.Halpern())
ADJOINTS = (mo.Implicit(), mo.AdaptiveTruncated(1e-4), mo.Truncated(150), mo.Unrolled(), mo.Checkpointed())
EYE = np.eye(4, dtype=np.float32)

# Each minimises `f + g`. `k` is the size of the matrix in `f`, so a step has the unit `1 / k²`.
METHODS = {
    "proximal_point": lambda f, g, k: mo.proximal_point(mo.Subdifferential(g) + mo.Gradient(f), 10 / k / k),
    "forward_backward": lambda f, g, k: mo.forward_backward(g, f),
    "fista": lambda f, g, k: mo.fista(g, f),
    "douglas_rachford": lambda f, g, k: mo.douglas_rachford(g, f, 1 / k / k),
    "peaceman_rachford": lambda f, g, k: mo.peaceman_rachford(g, f, 1 / k / k, check=False),
    "admm": lambda f, g, k: mo.admm(f, F.Stretched(g, 1 / k), k * EYE, 1.0),
    "admm, auto": lambda f, g, k: mo.admm(f, F.Stretched(g, 1 / k), k * EYE, "auto"),
    "pdhg, auto": lambda f, g, k: mo.pdhg(f, F.Stretched(g, 1 / k), k * EYE, "auto"),
    "davis_yin": lambda f, g, k: mo.davis_yin(None, g, f),
    "pdhg": lambda f, g, k: mo.pdhg(f, F.Stretched(g, 1 / k), k * EYE, 1 / k / k),
    "condat_vu": lambda f, g, k: mo.condat_vu(None, g, EYE, f, dual_step=k * k),
    "pd3o": lambda f, g, k: mo.pd3o(None, g, EYE, f, dual_step=k * k),
    "tseng": lambda f, g, k: mo.tseng(g, f),
    "extragradient": lambda f, g, k: mo.extragradient(g, f),
    "forward_reflected_backward": lambda f, g, k: mo.forward_reflected_backward(g, f),
}


def lasso(seed):
    """A matrix, data and weight, the minimiser that they were made for, and its derivative in the weight."""
    random = np.random.default_rng(seed)
    A = (
        np.linalg.qr(random.normal(size=(8, 4)))[0]
        * random.uniform(0.6, 1.4, 4)
        @ np.linalg.qr(random.normal(size=(4, 4)))[0]
    )
    x = random.choice([-1, 1], 4) * random.uniform(0.5, 2, 4) * [1, 1, 1, 0]
    subgradient = np.where(x == 0, random.uniform(-0.7, 0.7), np.sign(x))
    slope = np.append(-np.linalg.solve(A[:, :3].T @ A[:, :3], subgradient[:3]), 0)
    return (A, A @ (x + np.linalg.solve(A.T @ A, 0.3 * subgradient)), np.array(0.3)), x, slope


def scaled_solve(method, problem, s, k, **options):
    """With the minimiser times `s` and the matrix times `k`."""
    A, b, weight = problem
    T = METHODS[method](F.LeastSquares(k * A, k * s * b), F.L1Norm(k * k * s * weight), k)
    solution = mo.fixed_point(T, T.start(jnp.zeros(4)), throw=False, **options)
    return T.solution(solution.value) / s, solution.converged


def batch_of_two(problem, scale, of_point, spoilt, dtype):
    """The arguments for a sound member, and for one with NaN in its matrix, data or weight."""
    problem = jax.tree.map(lambda a: a.astype(dtype), problem)
    return problem, *map(dtype, (scale, 1) if of_point else (1, scale)), np.array([-1, spoilt])


@cases(
    "method,accelerator,dtype",
    itertools.product(METHODS, ACCELERATORS, DTYPES),
    quick=lambda method, accelerator, dtype: (
        dtype == np.float32
        and accelerator is {"pdhg": ACCELERATORS[1], "fista": None, "douglas_rachford": ACCELERATORS[2]}.get(method, 0)
    ),
)
def test_a_solution_scales_and_nan_fails_only_its_own_member(method, accelerator, dtype, examples):
    def solve(problem, s, k, spoilt):
        return scaled_solve(method, with_nan(problem, spoilt), s, k, accelerator=accelerator)

    with in_precision(dtype):
        solve = jax.jit(jax.vmap(solve, (None, None, None, 0)))

        @holds(examples, seeds, scales, st.booleans(), st.integers(0, 2))
        def _(seed, *scaling):
            problem, x, _ = lasso(seed)
            found, converged = solve(*batch_of_two(problem, *scaling, dtype))
            assert converged.tolist() == [True, False]
            assert_close(found[0], x, 1e-3 if dtype == np.float32 else 1e-6)


@cases(
    "method,adjoint,dtype",
    itertools.product(["forward_backward", "pdhg"], ADJOINTS, DTYPES),
    quick=lambda method, adjoint, dtype: (method, adjoint, dtype) == ("forward_backward", ADJOINTS[0], np.float32),
)
def test_a_gradient_scales_and_nan_raises_nothing(method, adjoint, dtype, examples):
    def slope(problem, s, k, spoilt):
        *data, weight = with_nan(problem, spoilt)
        options = dict(adjoint=adjoint, max_steps=400)
        return jax.grad(lambda weight: scaled_solve(method, (*data, weight), s, k, **options)[0].sum())(weight)

    with in_precision(dtype):
        slope = jax.jit(jax.vmap(slope, (None, None, None, 0)))

        @holds(examples, seeds, scales, st.booleans(), st.integers(0, 2))
        def _(seed, *scaling):
            problem, _, expected = lasso(seed)
            assert_close(
                slope(*batch_of_two(problem, *scaling, dtype))[0], expected.sum(), 1e-2, np.abs(expected).sum()
            )


@pytest.mark.parametrize("method", METHODS)
def test_the_products_of_a_method_ask_for_full_precision(method):
    problem = jax.tree.map(np.float32, lasso(0)[0])
    options = dict(accelerator=mo.Anderson())
    assert not rough_products(lambda problem: scaled_solve(method, problem, 1.0, 1.0, **options), problem)


def infeasible(method):
    return lambda K, gap, slope: method(F.Box(upper=100.0), F.Box(lower=100 * K.sum(1) + gap), K)


def unbounded(method):
    return lambda K, gap, slope: method(F.Orthant(), F.Linear(gap * slope), 1.0)


HOPELESS = {
    "pdhg": infeasible(mo.pdhg),
    "admm": infeasible(mo.admm),
    "admm, auto": infeasible(lambda *terms: mo.admm(*terms, "auto")),
    "pdhg, auto": infeasible(lambda *terms: mo.pdhg(*terms, "auto")),
    "pd3o": infeasible(lambda *terms: mo.pd3o(*terms, None)),
    "douglas_rachford": lambda K, gap, slope: mo.douglas_rachford(F.Box(upper=100.0), F.Box(lower=100 + gap * K[0])),
    "fista": unbounded(mo.fista),
    "forward_backward": unbounded(mo.forward_backward),
    "tseng": unbounded(mo.tseng),
    "plain": lambda K, gap, slope: mo.Splitting(lambda z: (z[0] / 2 + 1e9, z[1] + gap * slope), start=lambda x: (x, x)),
}


@cases(
    "method,accelerator,dtype",
    itertools.product(HOPELESS, ACCELERATORS, DTYPES),
    quick=lambda method, accelerator, dtype: (
        dtype == np.float32 and accelerator is {"pdhg": ACCELERATORS[1], "fista": None, "plain": None}.get(method, 0)
    ),
)
def test_a_run_away_iterate_never_counts_as_converged(method, accelerator, dtype, examples):
    def solve(K, gap, slope, tol):
        T, steps = HOPELESS[method](K, gap, slope), 500 if method == "admm" else 20_000
        options = dict(tol=tol, max_steps=steps, accelerator=accelerator, throw=False)
        return mo.fixed_point(T, T.start(jnp.zeros(2)), **options).result

    with in_precision(dtype):
        solve = jax.jit(solve)

        @holds(examples // 4, seeds, st.floats(1, 100), st.sampled_from([1e-8, 1e-5, 1e-4]))
        def _(seed, gap, tol):
            random = np.random.default_rng(seed)
            K, slope = np.eye(2) + random.uniform(0, 0.5, (2, 2)), np.array([-1, random.normal()])
            result = solve(*(np.asarray(a, dtype) for a in (K, gap, slope, tol)))
            assert result != mo.RESULTS.successful and "loosen" not in mo.RESULTS[result].lower()


@cases(
    "watch,accelerator,dtype",
    itertools.product(["state", "all", "small"], ACCELERATORS, DTYPES),
    quick=lambda watch, accelerator, dtype: accelerator is None and (dtype == np.float32) == (watch == "state"),
)
def test_no_leaf_hides_the_residual_of_another(watch, accelerator, dtype, examples):
    def solve(rate, turn, large, start, pace):
        def T(z):  # The small pair spirals in on (1, 2).
            u, v = z["u"] - 1, z["v"] - 2
            c, s = rate * jnp.cos(turn), rate * jnp.sin(turn)
            return dict(u=1 + c * u - s * v, v=2 + s * u + c * v, large=large + pace * (z["large"] - large))

        error_in = {"state": None, "all": lambda z: z, "small": lambda z: z["u"]}[watch]
        z = dict(u=0.0, v=0.0, large=start * large)
        return mo.fixed_point(T, z, accelerator=accelerator, error_in=error_in, throw=False)

    with in_precision(dtype):
        solve = jax.jit(solve)

        @holds(
            examples,
            st.floats(0.1, 0.95),
            st.floats(0, 1),
            scales,
            st.sampled_from([0.0, 1.0]),
            st.sampled_from([0.0, 0.5]),
        )
        def _(*arguments):
            solution = solve(*map(dtype, arguments))
            assert solution.converged
            doubt = 10 if watch == "small" else 1  # One number can pause at a turn, and be where it was before.
            assert_close(solution.value["u"], 1.0, doubt * (3e-4 if dtype == np.float32 else 3e-7) / (1 - arguments[0]))


def test_one_number_that_pauses_at_a_turn_has_not_converged():
    c, s = 0.41008796 * np.array([np.cos(0.5817321), np.sin(0.5817321)], np.float32)

    def T(z):
        u, v = z["u"] - 1, z["v"] - 2
        return dict(u=1 + c * u - s * v, v=2 + s * u + c * v, large=1e12 + (z["large"] - 1e12) / 2)

    with in_precision(np.float32):
        solution = mo.fixed_point(
            T, dict(u=0.0, v=0.0, large=0.0), accelerator=mo.Anderson(), error_in=lambda z: z["u"]
        )
    assert_close(solution.value["u"], 1.0, 1e-3)


@cases("adjoint", ADJOINTS[:2])
def test_no_cotangent_hides_another(adjoint, examples):
    @jax.jit
    @jax.grad
    def slopes(offsets, large, rate):
        def T(z):
            return rate * z[0] + offsets[0], z[1] / 10 + offsets[1]

        z = mo.fixed_point(T, (jnp.zeros(3), jnp.zeros(3)), adjoint=adjoint).value
        return z[0].sum() + large * z[1].sum()

    @holds(examples, scales, st.floats(0.5, 0.95))
    def _(large, rate):
        rates = rate * np.array([1, 0.8, 0.3])
        found = slopes((np.ones(3), np.ones(3)), large, rates)
        np.testing.assert_allclose(found, [1 / (1 - rates), np.full(3, large / 0.9)], rtol=2e-3)


@cases("dtype", DTYPES)
def test_a_far_start_hides_no_small_solution(dtype, examples):
    with in_precision(dtype):
        solve = jax.jit(lambda start, end: mo.fixed_point(lambda z: (z + end) / 2, start).value)

        @holds(examples, scales)
        def _(scale):
            np.testing.assert_allclose(
                [solve(dtype(scale), dtype(1)), solve(dtype(1), dtype(scale))], [1, scale], rtol=1e-4
            )


@cases(
    "accelerator,dtype",
    itertools.product(ACCELERATORS, DTYPES),
    quick=lambda a, dtype: a is None and dtype == np.float32,
)
def test_a_limit_just_beyond_a_doubling_is_no_running_away(accelerator, dtype, examples):
    def solve(rate, end):
        def T(z):
            return jax.tree.map(lambda z: jnp.where(z == 0, 1, end + rate * (z - end)), z)

        return mo.fixed_point(T, (0.0, 0.0), tol=0.0, accelerator=accelerator, throw=False).result

    with in_precision(dtype):
        solve = jax.jit(solve)

        @holds(examples, st.floats(0.1, 0.99), st.integers(0, 100))
        def _(rate, units):
            assert solve(dtype(rate), dtype(2 + units * np.finfo(dtype).eps)) == mo.RESULTS.precision_reached


def test_leaving_an_unstable_point_is_no_running_away():
    assert mo.fixed_point(lambda z: z + 0.05 * z * (1 - z), np.float32(1e-12)).value == pytest.approx(1, rel=1e-3)


def test_a_drift_that_starts_far_out_is_no_warm_start():
    assert not mo.fixed_point(lambda z: z + 1, 1e10, max_steps=100, throw=False).converged
    assert mo.fixed_point(lambda z: 0.99 * z + 0.01, 1 + 1e-7).steps == 2


@cases(
    "driver,adjoint",
    itertools.product(["iterate", "fixed_point", "accelerated"], ADJOINTS),
    quick=lambda driver, adjoint: driver != "fixed_point" and (driver == "iterate") == (adjoint != ADJOINTS[0]),
)
def test_counters_flags_and_keys_are_only_carried(driver, adjoint, examples):
    @jax.jit
    def run(offset, count, key):
        def T(z):
            x, count, flag, key, old_key = z
            return x / 2 + offset, count + 1, ~flag, jax.random.fold_in(key, 1), old_key

        z = 0, count, True, key, jax.random.PRNGKey(2**31 + 1)
        if driver == "iterate":
            z, steps = mo.iterate(mo.relax(T, 0.9), z, 200, adjoint=adjoint), 200
        else:
            options = dict(accelerator=mo.Anderson()) if driver == "accelerated" else {}
            found = mo.fixed_point(T, z, adjoint=adjoint, max_steps=200, **options)
            z, steps = found.value, found.steps
        return z[0], (z[1:], steps, jax.lax.fori_loop(0, steps, lambda _, key: jax.random.fold_in(key, 1), key))

    run = jax.jit(jax.value_and_grad(run, has_aux=True))

    @holds(examples, st.integers(0, 2**62), seeds)
    def _(count, seed):
        (x, ((last, flag, key, old_key), steps, expected)), slope = run(1.0, count, jax.random.key(seed))
        np.testing.assert_allclose([x, slope], 2, rtol=1e-3)
        assert int(last) == count + int(steps) and flag == (steps % 2 == 0) and flag.dtype == bool
        assert key == expected and old_key.tolist() == [0, 2**31 + 1]


def as_operator(matrix, *tags):
    return lx.FunctionLinearOperator(lambda x: matrix @ x, jax.ShapeDtypeStruct(matrix.shape[1:], matrix.dtype), tags)


# Each gives a resolvent from `wrap`, a square matrix of size `k`, and data of size `s`.
IMPLICIT = {
    "LeastSquares": lambda wrap, A, k, b: mo.resolvent(F.LeastSquares(wrap(k * A), k * b), 1 / k / k),
    "AffineSet": lambda wrap, A, k, b: mo.resolvent(F.AffineSet(wrap(k * A[:3]), k * b[:3])),
    "Quadratic": lambda wrap, A, k, b: mo.resolvent(F.Quadratic(wrap(k * A.T @ A), k * b), 1 / k),
    "Affine": lambda wrap, A, k, b: mo.resolvent(mo.Affine(wrap(k * (A.T @ A + A - A.T)), k * b), 1 / k),
}
INNER = {  # These are inner solves either way, so they are compared with their plain selves.
    "Pullback": lambda wrap, A, k, b: mo.resolvent(mo.Pullback(F.L1Norm(jnp.abs(b) / k), wrap(k * A))),
    "KKT": lambda wrap, A, k, b: (
        lambda x: mo.resolvent(mo.KKT(F.L1Norm(k * jnp.abs(b)), wrap(k * A), k * b), 1 / k)((x, x))[0]
    ),
    "Metric": lambda wrap, A, k, b: mo.resolvent(F.L1Norm(k * jnp.abs(b)), 1.0, wrap(k * A.T @ A)),
    "Inverse": lambda wrap, A, k, b: lambda x: mo.Subdifferential(F.ElasticNet(k * jnp.abs(b), k)).inverse()(k * x),
    "Yosida": lambda wrap, A, k, b: mo.resolvent(mo.Yosida(mo.Affine(wrap(k * A.T @ A), k * b), 1 / k), 1 / k),
    "Saddle": lambda wrap, A, k, b: (
        lambda x: mo.resolvent(mo.Saddle(lambda x, y: k * y @ A @ x, 3 * k), 1 / k)((x, b))[0]
    ),
}


@cases(
    "kind,dtype",
    itertools.product(IMPLICIT | INNER, DTYPES),
    quick=lambda kind, dtype: dtype == np.float32 and kind in ("LeastSquares", "AffineSet", "Affine", "Pullback"),
)
def test_the_matrix_free_path_equals_the_dense_one_at_any_scale(kind, dtype, examples):
    def near(wrap, A, x, b, s, k):
        return (IMPLICIT | INNER)[kind](wrap, A, k, s * b)(s * x) / s

    with in_precision(dtype):
        free = jax.jit(lambda *a: near(as_operator, *a))
        dense = free if kind in INNER else jax.jit(lambda *a: near(jnp.asarray, *a))

        @holds(examples, seeds, scales, st.booleans())
        def _(seed, scale, of_point):
            random = np.random.default_rng(seed)
            A = np.linalg.qr(random.normal(size=(6, 6)))[0] * random.uniform(0.5, 2, 6)
            A, x, b, one = (np.asarray(a, dtype) for a in (A, *random.normal(size=(2, 6)), 1))
            found = free(A, x, b, *map(dtype, (scale, 1) if of_point else (1, scale)))
            assert_close(found, dense(A, x, b, one, one), 1e-3 if dtype == np.float32 else 1e-9, np.abs(x).max())


@pytest.mark.parametrize("side", [256, pytest.param(1024, marks=pytest.mark.slow)])
def test_matrix_free_resolvents_of_a_float32_image_equal_those_by_the_fft(side):
    def blurred(u):
        return sum(jnp.roll(u, shift, axis) for shift in (-1, 1) for axis in (0, 1)) / 8 + u / 2

    def turned(u):
        return blurred(u) + jnp.roll(u, 1, 0) - jnp.roll(u, -1, 0)

    x, b = np.random.default_rng(0).normal(size=(2, side, side)).astype(np.float32)
    dot = np.zeros((side, side))
    dot[0, 0] = 1
    H, G, (X, B) = np.fft.fft2(blurred(dot)), np.fft.fft2(turned(dot)), np.fft.fft2([x, b])
    with in_precision(np.float32):
        blur, turn, pick = (
            lx.FunctionLinearOperator(action, jax.ShapeDtypeStruct(x.shape, x.dtype))
            for action in (blurred, turned, lambda u: 1e-3 * u[::2])
        )
        for J, expected in [
            (lambda x: F.LeastSquares(blur, b).prox(x, 100.0), np.fft.ifft2((X + 100 * H * B) / (1 + 100 * H * H))),
            (mo.resolvent(mo.Affine(turn), 2.0), np.fft.ifft2(X / (1 + 2 * G))),
            (F.AffineSet(pick, 1e-3 * b[::2]).prox, np.where(np.arange(side)[:, None] % 2, x, b)),
        ]:
            assert_close(J(x), expected.real, 1e-4)


@cases("dtype", DTYPES, quick=lambda dtype: dtype == np.float32)
def test_an_estimated_norm_scales(dtype, examples):
    with in_precision(dtype):
        space = jax.ShapeDtypeStruct((600,), dtype)
        norm = jax.jit(lambda k: mo.Skew(lx.FunctionLinearOperator(lambda x: k * jnp.diff(x), space)).lipschitz)

        @holds(examples, scales)
        def _(k):
            assert 2 <= norm(dtype(k)) / k <= 2.03
