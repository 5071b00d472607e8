"""Every function at every scale, with NaN, with a weight of zero, and with complex input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.special import kl_div

from monoop import functions as F

import catalogue
from lawful import QUICK, assert_close, cases, holds, in_precision, rough_products, scales, seeds, with_nan

CASES = catalogue.FUNCTIONS + catalogue.RULES
# In float32, since JAX confuses the two forms of one float64 array that it has traced with and without 64-bit types.
COUNTS, FALLING, FRAME, LABELS, TALL, WIDE, V, W = (
    np.float32(getattr(catalogue, name)) for name in ("COUNTS", "FALLING", "FRAME", "LABELS", "TALL", "WIDE", "V", "W")
)
SHAPES = {type(case.function).__name__: case.shape for case in CASES}


def stretched(make):
    """For a function with a unit of its own."""
    return lambda s, c: F.Stretched(make(c * s * s), 1 / s)


# Each makes `c s² f(x / s)` of one `f`, whose prox for the step `step / c` is `s prox(x / s)`.
SCALED = {
    "L1Norm": lambda s, c: F.L1Norm(c * s * W),
    "L2Norm": lambda s, c: F.L2Norm(c * s),
    "LinfNorm": lambda s, c: F.LinfNorm(c * s),
    "SquaredL2Norm": lambda s, c: F.SquaredL2Norm(c * W),
    "ElasticNet": lambda s, c: F.ElasticNet(c * s, c),
    "GroupNorm": lambda s, c: F.GroupNorm(c * s, axis=0),
    "SparseGroupNorm": lambda s, c: F.SparseGroupNorm(0.3 * c * s, c * s),
    "NuclearNorm": lambda s, c: F.NuclearNorm(c * s),
    "SpectralNorm": lambda s, c: F.SpectralNorm(c * s),
    "TotalVariation1D": lambda s, c: F.TotalVariation1D(c * s),
    "SortedL1Norm": lambda s, c: F.SortedL1Norm(c * s * FALLING),
    "Max": lambda s, c: F.Max(c * s),
    "Zero": lambda s, c: F.Zero(),
    "Linear": lambda s, c: F.Linear(c * s * V),
    "Quadratic": lambda s, c: F.Quadratic(c * (WIDE.T @ WIDE), c * s * V),
    "LeastSquares": lambda s, c: F.LeastSquares(c * TALL, c * s, 1 / c),
    "Huber": lambda s, c: F.Huber(s, c),
    "RadialHuber": lambda s, c: F.RadialHuber(s, c),
    "Pinball": lambda s, c: F.Pinball(0.2, c * s),
    "EpsilonInsensitive": lambda s, c: F.EpsilonInsensitive(0.3 * s, c * s * W),
    "Hinge": stretched(lambda w: F.Hinge(LABELS, w * W)),
    "SquaredHinge": stretched(lambda w: F.SquaredHinge(LABELS, w * W)),
    "Logistic": stretched(lambda w: F.Logistic(LABELS, w * W)),
    "Poisson": lambda s, c: F.Poisson(s * COUNTS, c * s * W),
    "Entropy": stretched(lambda w: F.Entropy(w * W)),
    "RelativeEntropy": lambda s, c: F.RelativeEntropy(s * W, c * s),
    "LogBarrier": stretched(lambda w: F.LogBarrier(w * W)),
    "NegativeLogDet": stretched(F.NegativeLogDet),
    "LogSumExp": lambda s, c: F.Scaled(F.LogSumExp(s), c * s),
    "Kinetic": lambda s, c: F.Kinetic(c * s),
    "Box": lambda s, c: F.Box(-s * W, 0.5 * s),
    "Orthant": lambda s, c: F.Orthant(),
    "Point": lambda s, c: F.Point(s * V),
    "L1Ball": lambda s, c: F.L1Ball(s),
    "L2Ball": lambda s, c: F.L2Ball(s),
    "LinfBall": lambda s, c: F.LinfBall(s),
    "GroupBall": lambda s, c: F.GroupBall(s),
    "NuclearBall": lambda s, c: F.NuclearBall(s),
    "SpectralBall": lambda s, c: F.SpectralBall(s),
    "Simplex": lambda s, c: F.Simplex(s),
    "CappedSimplex": lambda s, c: F.CappedSimplex(2 * s, s * W),
    "Spectraplex": lambda s, c: F.Stretched(F.Spectraplex(), 1 / s),
    "HalfSpace": lambda s, c: F.HalfSpace(c * V, -0.3 * c * s),
    "Hyperplane": lambda s, c: F.Hyperplane(c * V, 0.3 * c * s),
    "AffineSet": lambda s, c: F.AffineSet(c * WIDE, c * s * V[:3]),
    "Consensus": lambda s, c: F.Consensus(),
    "MonotoneCone": lambda s, c: F.MonotoneCone(),
    "SecondOrderCone": lambda s, c: F.SecondOrderCone(),
    "SemidefiniteCone": lambda s, c: F.SemidefiniteCone(),
    "ExponentialCone": lambda s, c: F.ExponentialCone(),
    "Distance": lambda s, c: F.Distance(F.Orthant(), c * s),
    "SquaredDistance": lambda s, c: F.SquaredDistance(F.Orthant(), c),
    "Scaled": lambda s, c: F.Scaled(F.Huber(s), c),
    "Translated": lambda s, c: F.Translated(F.L2Norm(c * s), s * V),
    "Tilted": lambda s, c: F.Tilted(F.LinfNorm(c * s), c * s * V),
    "Regularised": lambda s, c: F.Regularised(F.L2Norm(c * s), c, s * V),
    "Stretched": lambda s, c: F.Stretched(F.L1Norm(s), c * V),
    "Framed": lambda s, c: F.Framed(F.L1Norm(s), c * FRAME),
    "SeparableSum": lambda s, c: F.SeparableSum(F.L1Norm(c * s)),
    "MoreauEnvelope": lambda s, c: F.MoreauEnvelope(F.ElasticNet(c * s, c), 0.5 / c),
    "Support": lambda s, c: F.Support(F.Box(-c * s * W, c * s)),
    "OfSingularValues": lambda s, c: F.OfSingularValues(F.ElasticNet(c * s, c)),
    "OfEigenvalues": lambda s, c: F.OfEigenvalues(F.Max(c * s)),
    "Smooth": lambda s, c: F.Smooth(lambda x: c * s * s * jnp.logaddexp(0, x / s).sum(), c / 4),
    "Proximable": lambda s, c: F.Proximable(
        lambda x: c * s * jnp.maximum(x, 0).sum(), lambda x, step: jnp.where(x > 0, x - jnp.minimum(x, c * s * step), 0)
    ),
}
OWN = ("Smooth", "Proximable")  # Their constants are no data, and their conjugates have no value.


def test_every_function_faces_the_laws():
    assert set(SCALED) == {name for name in SHAPES if name in F.__all__}


@cases(
    "name,dtype",
    [(name, dtype) for name in SCALED for dtype in (np.float32, np.float64)],
    quick=lambda name, dtype: dtype == np.float32,
)
def test_scale_carries_over_and_nan_is_never_lost(name, dtype, examples):
    with in_precision(dtype):
        data = 0 if name in OWN else len(jax.tree.leaves(SCALED[name](1.0, 1.0)))

        @jax.jit
        def answers(x, step, s, c, spoilt):
            x, step, f = with_nan((s * x, step / c, SCALED[name](s, c)), spoilt)
            values = [f(x)] if examples == QUICK or name in OWN else [f(x), f.conjugate()(c * x)]
            return f.prox(x, step) / s, jnp.stack(values) / s / c / s

        @holds(examples, seeds, scales, st.booleans(), st.integers(0, 1 + data))
        def _(seed, scale, of_point, spoilt):
            random = np.random.default_rng(seed)
            x, step = random.normal(size=SHAPES[name]).astype(dtype), dtype(random.uniform(0.2, 3))
            s, c = map(dtype, (scale, 1) if of_point else (1, scale))
            (near, values), (expected, plain) = answers(x, step, s, c, -1), answers(x, step, dtype(1), dtype(1), -1)
            tolerance = 1e-4 if dtype == np.float32 else 1e-10
            assert_close(near, expected, tolerance, np.abs(x).max())
            np.testing.assert_allclose(values, plain, rtol=30 * tolerance, atol=30 * tolerance, equal_nan=False)
            near, values = answers(x, step, s, c, spoilt)
            assert np.isnan(near).any() and (spoilt == 1 or np.isnan(values[0]))


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case.function).__name__)
def test_complex_parameters_of_a_real_point_are_refused_and_products_ask_for_full_precision(case):
    f, x = case.function, np.ones(case.shape, np.float32)
    attempts = [lambda: f.prox(x, jnp.asarray(1j))]
    leaves, structure = jax.tree.flatten(f)
    for k, leaf in enumerate(leaves):
        if type(f).__name__ not in OWN and np.ndim(leaf) < 2:  # A matrix is checked when it is stored.
            other = [*leaves[:k], leaf + 1j, *leaves[k + 1 :]]
            attempts.append(lambda other=other: structure.unflatten(jax.tree.map(jnp.asarray, other)).prox(x))
    for attempt in attempts:
        with pytest.raises(TypeError, match="complex"):
            jax.eval_shape(attempt)
    assert not rough_products(lambda x: jax.jvp(f.prox, (x,), (x,)), x)


MASK = np.array([1, 0, 1, 0, 0])


@pytest.mark.parametrize(
    "make",
    [
        *(lambda k, w, kind=kind: kind(LABELS[k], w) for kind in (F.Hinge, F.SquaredHinge, F.Logistic)),
        lambda k, w: F.Poisson(COUNTS[k], w),
        lambda k, w: F.RelativeEntropy(W[k], w),
        *(lambda k, w, kind=kind: kind(w) for kind in (F.Entropy, F.LogBarrier, F.L1Norm, F.SquaredL2Norm)),
    ],
)
def test_a_mask_as_the_weight_drops_its_terms(make):
    @eqx.filter_jit
    def parts(f, x):
        return f(x), f.prox(x, 0.7), f.conjugate()(x - f.prox(x))

    x, kept = np.array([0.5, -1.0, 2.0, 0.0, 3.0]), MASK == 1
    (value, near, dual), alone = parts(make(slice(None), MASK), x), parts(make(kept, 1.0), x[kept])
    np.testing.assert_allclose([value, *near[kept], dual], np.hstack(alone))
    np.testing.assert_allclose(near[~kept], x[~kept])


@pytest.mark.parametrize(
    "make",
    [
        lambda w: w * F.Simplex(),
        lambda w: w * F.LeastSquares(TALL[:, :2], 1.0),
        lambda w: F.LeastSquares(TALL[:, :2], 1.0, w),
        lambda w: F.Huber(1.0, w),
        lambda w: F.SquaredDistance(F.Orthant(), w),
        F.Max,
        F.Kinetic,
    ],
)
def test_a_function_of_weight_zero_is_zero(make):
    x = np.array([-3.0, 4.0])

    def parts(weight):
        f = make(weight)
        return f(x), f.prox(x), f.conjugate().prox(x), f.conjugate()(0 * x), f.conjugate()(x)

    make(0)
    np.testing.assert_array_equal(np.hstack(jax.jit(parts)(0.0)), [0, *x, 0, 0, 0, np.inf])


@cases("kind", [F.Poisson, F.RelativeEntropy])
def test_a_divergence_keeps_its_digits_between_close_numbers(kind, examples):
    value = jax.jit(lambda data, x: kind(data)(x))

    @holds(examples, seeds, scales, st.floats(-3.5, 0.5))
    def _(seed, scale, closeness):
        data = np.full(100, scale, np.float32)
        x = (data * np.exp(10**closeness * np.random.default_rng(seed).normal(size=100))).astype(np.float32)
        pair = (data, x) if kind is F.Poisson else (x, data)
        np.testing.assert_allclose(value(data, x), kl_div(*np.array(pair, float)).sum(), rtol=1e-5)


def test_a_distant_point_cancels_nothing_in_a_gradient_or_a_small_row():
    assert F.Huber(1.0).gradient(np.float32(1e9)) == 1
    np.testing.assert_allclose(F.AffineSet(np.diag([1, 1e-20]), np.array([1, 2e-20])).prox(np.zeros(2)), [1, 2])


def test_a_plane_through_zero_holds_the_projection_of_its_normal():
    f = F.Hyperplane(catalogue.V)
    assert f(f.prox(0.3 * catalogue.V)) == 0 and f(1e-30 * catalogue.V) == np.inf
