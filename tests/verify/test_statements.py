"""Each of the paper's statements holds, and each check can fail."""

import copy
import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F
from monoop.verify import paper
from monoop_mfg.cli import main

DIRECTIONAL = ("semidifferentiability", "trivial_kernel", "grouped_decay")
NAMES = [check.__name__ for check in paper.STATEMENTS]


@functools.cache
def programme(degenerate=0):
    return paper.random_programme(1, degenerate=degenerate)


class Spoiled(F.AbstractFunction):
    """The true objective with more curvature about its solution, a tilt, a stretched prox, or a lost derivative."""

    build: object
    centre: np.ndarray
    faults: np.ndarray
    theta: jax.Array

    def __call__(self, x):
        return self.build(self.theta)(x)

    def prox(self, x, step=1.0):
        weight, tilt, stretch, lost = self.faults
        f = self.build((1 - lost) * self.theta + lost * jax.lax.stop_gradient(self.theta))
        ease = 1 + step * weight
        return (1 + stretch) * f.prox((x + step * (weight * self.centre - tilt)) / ease, step / ease) + stretch * x


def solver_with(case, weight=0.0, tilt=0.0, stretch=0.0, lost=0.0):
    function = eqx.Partial(Spoiled, case.function, case.point.z[0], np.array([weight, tilt, stretch, lost]))
    return dataclasses.replace(case, function=function)


def restated(case, **changes):
    point = case.point
    parts = dict(energy=point.energy, theta=point.theta, b=point.b, metric=point.metric, z=point.z) | changes
    return dataclasses.replace(case, point=mo.verify.Linearisation(**parts, lower=0.0))


def with_steps(case, primal, dual):
    return restated(case, metric=mo.PrimalDualMetric(case.point.metric.K, primal, dual, check=False))


def planted(case, name, spoil):
    point = copy.copy(case.point)
    setattr(point, name, lambda *arguments: spoil(getattr(case.point, name)(*arguments)))
    return dataclasses.replace(case, point=point)


FAULTS = {
    "schur_spectrum": lambda case: dataclasses.replace(case, spectrum=case.spectrum * (1 + 1e-9)),
    "step_condition": lambda case: with_steps(case, 0.1, 0.1),
    "metric_positivity": lambda case: with_steps(case, 0.1, -0.1 * np.eye(4)),
    "curvature_bounds": lambda case: dataclasses.replace(case, curvature=(0.31, 2.0)),
    "kkt_monotone": lambda case: solver_with(case, stretch=0.5),
    "firm_nonexpansiveness": lambda case: solver_with(case, stretch=0.5),
    "fixed_points": lambda case: solver_with(case, tilt=1e-4),
    "trivial_kernel": lambda case: planted(case, "q", lambda q: 1.0),
    "grouped_decay": lambda case: solver_with(case, weight=100.0),
    "surrogate_gradient": lambda case: solver_with(case, lost=0.01),
    "finite_depth_bound": lambda case: solver_with(case, weight=100.0),
    "adjoint_alignment": lambda case: planted(case, "adjoint_iterates", lambda w: 3 * w),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow if k % 3 else ()) for k, n in enumerate(NAMES)]
)
def test_a_statement_holds_until_an_error_is_planted(name):
    check, case = getattr(paper, name), programme(2 * (name in DIRECTIONAL))
    # The sound solver is the spoiled one without faults, so that the two share their compiled code.
    assert check(solver_with(case)).holds
    report = check(FAULTS.get(name, functools.partial(solver_with, weight=0.01))(case))
    assert report.status == "refuted" and report.counterexample is not None


@pytest.mark.parametrize(
    ("spoil", "names", "reason"),
    [
        (lambda case: programme(2), NAMES[11:13] + NAMES[14:], "2 slots are degenerate"),
        (lambda case: with_steps(case, 2.0, 2.0), NAMES[5:13] + NAMES[14:], "the step condition fails"),
        (lambda case: restated(case, b=case.point.b + 0.1), NAMES[7:13] + NAMES[14:], "z is no solution"),
        (lambda case: restated(case, energy=lambda x, theta: x.sum()), ["curvature_bounds"], "strongly convex"),
        (lambda case: dataclasses.replace(case, spectrum=None), ["schur_spectrum"], "claims no spectrum"),
    ],
)
def test_a_broken_assumption_is_named(spoil, names, reason):
    case = spoil(programme())
    for name in names:
        report = getattr(paper, name)(case)
        assert not report.holds and report.status == "not applicable" and reason in report.detail


def test_the_slots_and_the_cone_are_those_that_the_programme_was_built_with():
    point = programme(2).point
    assert [np.flatnonzero(kind).tolist() for kind in point.slots] == [[0, 1, 2, 3, 4, 5, 6], [7, 8, 9], [10, 11]]
    assert point.critical_cone.prox(np.r_[-np.ones(7), 1, 1, 1, 1, -1]).tolist() == [-1] * 7 + [0, 0, 0, 1, 0]
    with pytest.raises(ValueError, match="2 slots are degenerate"):
        point.L()


@pytest.mark.parametrize("step", [1.0, 0.3])
@pytest.mark.slow
def test_the_matrix_free_operators_equal_dense_algebra(step):
    point = programme().point
    M, H, B = (np.asarray(operator.as_matrix()) for operator in (point.M, point.H, point.B))
    L = np.linalg.solve(M + step * H, M)
    np.testing.assert_allclose(point.L(step).as_matrix(), L, atol=1e-9)
    np.testing.assert_allclose(point.P(step).as_matrix(), -step * np.linalg.solve(M + step * H, B), atol=1e-9)


def test_the_command_prints_margins_and_refuses_unknown_names(capsys):
    assert main(["theorems", "--only", "schur_spectrum", "metric_positivity"]) == 0
    assert capsys.readouterr().out.count("not refuted") == 5
    assert main(["theorems", "--only", "fermat"]) == 2 and "no statement 'fermat'" in capsys.readouterr().err


@pytest.mark.slow
def test_the_whole_table_holds(capsys):
    assert main(["theorems"]) == 0 and capsys.readouterr().out.endswith(f"\n{2 * len(NAMES)} not refuted\n")
