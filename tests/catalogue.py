"""Every function, beside the same function in CVXPY: an expression, a list of constraints, or a tuple of both."""

from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from monoop import functions as F

RANDOM = np.random.default_rng(0)
V, W = RANDOM.normal(size=5), RANDOM.uniform(0.5, 2, 5)
LABELS, COUNTS, FALLING = np.array([1, -1, -1, 1, 1]), np.array([0, 1, 4, 0, 2]), np.array([1.5, 1.0, 1.0, 0.3, 0.1])
WIDE, TALL = RANDOM.normal(size=(3, 5)), RANDOM.normal(size=(7, 5))
FRAME = 2 * np.linalg.qr(RANDOM.normal(size=(5, 5)))[0][:3]


class Case(NamedTuple):
    function: F.AbstractFunction
    model: object
    shape: tuple = (5,)
    on_pytrees: bool = True  # False where a matrix or the function's own structure fixes the form of the point.


def symmetric(x):
    return [x == x.T]


def with_helper(model):
    return lambda x: model(x, cp.Variable(x.shape))


def rows(model):
    return lambda x: [constraint for row in x for constraint in model(row)]


def groups(x, axis=1):
    return cp.norm(x, 2, axis=axis)


def kinetic(x):
    return sum(0.35 * cp.quad_over_lin(row[1:], row[0]) for row in x)


def slope(x):
    drops = FALLING - np.append(FALLING[1:], 0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))


FUNCTIONS = [
    Case(F.L1Norm(W), lambda x: W @ cp.abs(x)),
    Case(F.L2Norm(0.7), lambda x: 0.7 * cp.norm(x)),
    Case(F.LinfNorm(0.7), lambda x: 0.7 * cp.norm_inf(x)),
    Case(F.SquaredL2Norm(W), lambda x: W @ cp.square(x) / 2),
    Case(F.ElasticNet(0.7, 0.4), lambda x: 0.7 * cp.norm1(x) + 0.2 * cp.sum_squares(x)),
    Case(F.GroupNorm(0.7, axis=0), lambda x: 0.7 * cp.sum(groups(x, 0)), (2, 3)),
    Case(F.SparseGroupNorm(0.3, 0.7), lambda x: 0.3 * cp.sum(cp.abs(x)) + 0.7 * cp.sum(groups(x)), (2, 5)),
    Case(F.NuclearNorm(0.7), lambda x: 0.7 * cp.normNuc(x), (2, 3)),
    Case(F.SpectralNorm(0.7), lambda x: 0.7 * cp.sigma_max(x), (3, 2)),
    Case(F.TotalVariation1D(0.7), lambda x: 0.7 * cp.tv(x), (9,)),
    Case(F.SortedL1Norm(FALLING), slope),
    Case(F.Max(0.7), lambda x: 0.7 * cp.max(x)),
    Case(F.Zero(), lambda x: 0 * cp.sum(x)),
    Case(F.Linear(V), lambda x: V @ x),
    Case(F.Quadratic(WIDE.T @ WIDE, V), lambda x: cp.sum_squares(WIDE @ x) / 2 + V @ x, on_pytrees=False),
    Case(F.LeastSquares(WIDE, V[:3], 0.7), lambda x: 0.35 * cp.sum_squares(WIDE @ x - V[:3]), on_pytrees=False),
    Case(F.LeastSquares(TALL, 1.0), lambda x: cp.sum_squares(TALL @ x - 1) / 2, on_pytrees=False),
    Case(F.Huber(0.7, 1.5), lambda x: 0.75 * cp.sum(cp.huber(x, 0.7))),
    Case(F.RadialHuber(0.7, 1.5), with_helper(lambda x, p: 1.05 * cp.norm(p) + 0.75 * cp.sum_squares(x - p))),
    Case(F.Pinball(0.2, 1.5), lambda x: 1.5 * cp.sum(cp.maximum(0.2 * x, -0.8 * x))),
    Case(F.EpsilonInsensitive(0.3, W), lambda x: W @ cp.pos(cp.abs(x) - 0.3)),
    Case(F.Hinge(LABELS, W), lambda x: W @ cp.pos(1 - cp.multiply(LABELS, x))),
    Case(F.SquaredHinge(LABELS, W), lambda x: W @ cp.square(cp.pos(1 - cp.multiply(LABELS, x)))),
    Case(F.Logistic(LABELS, W), lambda x: W @ cp.logistic(-cp.multiply(LABELS, x))),
    Case(F.Poisson(COUNTS, W), lambda x: (W @ cp.kl_div(COUNTS, x), [x >= 0])),
    Case(F.Entropy(W), lambda x: -W @ cp.entr(x)),
    Case(F.RelativeEntropy(W, 0.7), lambda x: 0.7 * cp.sum(cp.kl_div(x, W))),
    Case(F.LogBarrier(W), lambda x: -W @ cp.log(x)),
    Case(F.NegativeLogDet(0.7), lambda x: (-0.7 * cp.log_det((x + x.T) / 2), symmetric(x)), (3, 3)),
    Case(F.LogSumExp(0.7), lambda x: 0.7 * cp.log_sum_exp(x / 0.7)),
    Case(F.Kinetic(0.7), kinetic, (4, 3)),
    Case(F.Box(-W, np.array([1, np.inf, 0, 2, 0.5])), lambda x: [x >= -W, x[[0, 2, 3, 4]] <= np.array([1, 0, 2, 0.5])]),
    Case(F.Orthant(), lambda x: [x >= 0]),
    Case(F.Point(V), lambda x: [x == V]),
    Case(F.L1Ball(1.5), lambda x: [cp.norm1(x) <= 1.5]),
    Case(F.L2Ball(1.5), lambda x: [cp.norm(x) <= 1.5]),
    Case(F.LinfBall(0.7), lambda x: [cp.abs(x) <= 0.7]),
    Case(F.GroupBall(1.5), lambda x: [groups(x) <= 1.5], (2, 3)),
    Case(F.NuclearBall(1.5), lambda x: [cp.normNuc(x) <= 1.5], (3, 3)),
    Case(F.SpectralBall(1.5), lambda x: [cp.sigma_max(x) <= 1.5], (2, 3)),
    Case(F.Simplex(1.5), lambda x: [x >= 0, cp.sum(x) == 1.5]),
    Case(F.CappedSimplex(2.0, W), lambda x: [x >= 0, x <= W, cp.sum(x) == 2]),
    Case(F.Spectraplex(), lambda x: [x >> 0, cp.trace(x) == 1, *symmetric(x)], (3, 3)),
    Case(F.HalfSpace(V, -0.3), lambda x: [V @ x <= -0.3]),
    Case(F.Hyperplane(V, 0.3), lambda x: [V @ x == 0.3]),
    Case(F.AffineSet(WIDE[[0, 1, 2, 2]], V[[0, 1, 2, 2]]), lambda x: [WIDE @ x == V[:3]], on_pytrees=False),
    Case(F.Consensus(), lambda x: [x[1:] == x[:-1]], (3, 2)),
    Case(F.MonotoneCone(), lambda x: [cp.diff(x) >= 0], (9,)),
    Case(F.SecondOrderCone(), rows(lambda row: [cp.norm(row[1:]) <= row[0]]), (4, 3)),
    Case(F.SemidefiniteCone(), lambda x: [x >> 0, *symmetric(x)], (3, 3)),
    Case(F.ExponentialCone(), rows(lambda row: [cp.ExpCone(*row)]), (8, 3)),
    Case(F.Distance(F.Orthant(), 0.7), lambda x: 0.7 * cp.norm(cp.neg(x))),
    Case(F.SquaredDistance(F.Orthant(), 0.7), lambda x: 0.35 * cp.sum_squares(cp.neg(x))),
]
RULES = [
    Case(F.Huber(0.7).conjugate(), lambda x: (cp.sum_squares(x) / 2, [cp.abs(x) <= 0.7])),
    Case(F.Entropy().conjugate(), lambda x: cp.sum(cp.exp(x - 1))),
    Case(np.float64(2.5) * F.Huber(0.7), lambda x: 1.25 * cp.sum(cp.huber(x, 0.7))),
    Case(F.Translated(F.L2Norm(), V), lambda x: cp.norm(x - V)),
    Case(F.Tilted(F.LinfNorm(), V), lambda x: cp.norm_inf(x) + V @ x),
    Case(F.Regularised(F.L2Norm(), 0.7, V), lambda x: cp.norm(x) + 0.35 * cp.sum_squares(x - V)),
    Case(F.Stretched(F.Huber(), V), lambda x: cp.sum(cp.huber(cp.multiply(V, x))) / 2),
    Case(F.Framed(F.Huber(), FRAME), lambda x: cp.sum(cp.huber(FRAME @ x)) / 2, on_pytrees=False),
    Case(F.SeparableSum(F.L1Norm()), cp.norm1),
    Case(
        F.MoreauEnvelope(F.ElasticNet(), 0.5),
        with_helper(lambda x, p: cp.norm1(p) + cp.sum_squares(p) / 2 + cp.sum_squares(x - p)),
    ),
    Case(F.Support(F.Box(-W, 1.0)), lambda x: cp.sum(cp.maximum(x, -cp.multiply(W, x)))),
    Case(F.OfSingularValues(F.ElasticNet(0.7, 0.4)), lambda x: 0.7 * cp.normNuc(x) + 0.2 * cp.sum_squares(x), (3, 2)),
    Case(F.OfEigenvalues(F.Max()), lambda x: (cp.lambda_max((x + x.T) / 2), symmetric(x)), (3, 3)),
    Case(F.Smooth(lambda x: jnp.logaddexp(0, x).sum(), 0.25), lambda x: cp.sum(cp.logistic(x)), on_pytrees=False),
    Case(
        F.Proximable(lambda x: jnp.maximum(x, 0).sum(), lambda x, step: x - jnp.clip(x, 0, step), separable=True),
        lambda x: cp.sum(cp.pos(x)),
        on_pytrees=False,
    ),
]


def slow_prox(case, point, step):
    """The prox by Clarabel, and the function's value there."""
    x = cp.Variable(case.shape)
    model = case.model(x)
    value, constraints = (
        model if isinstance(model, tuple) else (cp.Constant(0), model) if isinstance(model, list) else (model, [])
    )
    distance = cp.sum(cp.square(x - point) / (2 * step))
    problem = cp.Problem(cp.Minimize(value + distance), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value, problem.solution.opt_val - distance.value
