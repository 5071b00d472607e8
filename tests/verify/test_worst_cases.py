"""Worst cases equal closed forms and PEPit's, and their instances attain them."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop as mo
from monoop import functions as F
from monoop.verify import Functions, Maps, Matrices, Operators, Sets, worst_case
from monoop.verify._worst import programme

import pep
from pep import ANY, COCOERCIVE, CONVEX, CURVED, LIPSCHITZ, SMOOTH, STRONG, with_step

QUICK = {"pdhg", "halpern", "projected gradient, gap", "douglas-rachford, lipschitz"}


@pytest.mark.parametrize("name", pep.CASES)
def test_a_value_equals_pepits(name):
    found = pep.CASES[name].ours()
    assert found.value == pytest.approx(pep.CASES[name].pepit(solver="CLARABEL"), rel=1e-4)
    assert found.certificate.error() < 1e-6 and found.tight == (not name.startswith("tseng"))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in pep.CASES if "tseng" not in n]
)
def test_an_instance_attains_its_value_and_belongs_to_its_classes(name, request):
    found = pep.CASES[name].ours()
    assert found.instance.run() == pytest.approx(found.value, rel=1e-4)
    like = np.zeros(jax.tree.leaves(found.instance.start)[0].shape[-1])
    for kind, member in zip(pep.CASES[name].classes, found.instance.members, strict=True):
        if isinstance(kind, Matrices):
            assert np.linalg.norm(member, 2) == pytest.approx(kind.norm)
        elif request.node.get_closest_marker("slow"):
            assert_belongs(member, kind, like)


def assert_belongs(member, kind, like):
    """Between random points, far from those of the worst case. The graph is reached at a step of its own."""
    z = np.random.default_rng(0).normal(size=(2, 30, len(like)))
    if isinstance(kind, Maps):
        x, u = z, np.asarray(jax.jit(jax.vmap(jax.vmap(lambda x: member(x))))(z))
    else:
        x = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda x: mo.resolvent(member, 0.8)(x))))(z))
        u = (z - x) / 0.8
    d, e, (least, most) = x[0] - x[1], u[0] - u[1], kind._slopes
    dd, de, ee = (np.sum(a * b, 1) for a, b in ((d, d), (d, e), (e, e)))
    cocoercivity = 1 / most if isinstance(kind, Functions) else getattr(kind, "cocoercivity", None) or 0
    assert np.all(de >= least * dd - 1e-6) and np.all(ee / most**2 <= dd + 1e-6)
    assert isinstance(kind, Maps) or np.all(de >= cocoercivity * ee - 1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("step", [0.01, 0.3, 0.6])
def test_the_gradient_step_has_its_closed_form_in_any_units_and_when_unsafe(step, scale):
    found = worst_case(with_step(mo.forward, step / scale), Functions(strong_convexity=scale, smoothness=4 * scale))
    assert found.value == pytest.approx(max(abs(1 - step), abs(1 - 4 * step)), abs=1e-6)


@pytest.mark.parametrize("steps", [1, 4, 12])
def test_values_from_the_literature(steps):
    move = worst_case(mo.proximal_point, ANY, quantity="move", steps=steps)
    assert move.value**2 == pytest.approx((1 - 1 / steps) ** (steps - 1) / steps, rel=1e-5)
    residual = worst_case(pep.halpern, Maps(), quantity="residual", steps=steps)
    assert residual.value == pytest.approx(2 / (steps + 1), rel=1e-6)
    gap = worst_case(mo.forward, Functions(smoothness=1.0), quantity="gap", steps=steps)
    assert gap.value == pytest.approx(1 / (4 * steps + 2), rel=1e-6)


def test_two_firmly_nonexpansive_maps_compose_to_two_thirds():
    firm = Maps(averagedness=0.5)
    found = worst_case(lambda S, T: S @ T, firm, firm, quantity="averagedness")
    assert found.value == pytest.approx(2 / 3) and found.instance.run() == pytest.approx(2 / 3, rel=1e-4)


def test_forward_backward_expands_where_tseng_converges():
    expands = worst_case(with_step(mo.forward_backward, 0.5), ANY, LIPSCHITZ)
    assert expands.tight and expands.instance.run() == pytest.approx(1.25**0.5, rel=1e-5)
    method = with_step(mo.tseng, 0.5)
    assert worst_case(method, ANY, LIPSCHITZ, quantity="distance").value == pytest.approx(1)
    residuals = [worst_case(method, ANY, LIPSCHITZ, quantity="residual", steps=steps) for steps in (1, 3, 7)]
    assert residuals[0].value > 1.2 * residuals[1].value > 1.44 * residuals[2].value
    assert residuals[0].instance is None and "upper bound only" in str(residuals[0])


def test_the_units_of_a_primal_dual_method_do_not_matter():
    def value(unit):
        classes = Functions(strong_convexity=unit), Functions(smoothness=unit * 1e4), Matrices(0.02)
        return worst_case(with_step(mo.pdhg, 0.5 / unit, 0.4e4 * unit), *classes).value

    assert [value(1e-6), value(1e6)] == pytest.approx([pep.CASES["pdhg"].ours().value] * 2, rel=1e-6)


def test_a_plain_function_is_treated_as_the_named_method_is():
    def plain(f, g, K):
        def step(z):
            x, phi = z
            new = g.conjugate().prox(phi + 0.4 * (K @ x), 0.4)
            return f.prox(x - 0.5 * (K.T @ (2 * new - phi)), 0.5), new

        return mo.Splitting(step, metric=mo.PrimalDualMetric(K, 0.5, 0.4))

    def looped(f):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x - jax.grad(f)(x), x)

    assert worst_case(plain, *pep.CASES["pdhg"].classes).value == pytest.approx(pep.CASES["pdhg"].ours().value)
    assert worst_case(looped, CURVED).value == pytest.approx(0.9**3)
    assert worst_case(lambda f: lambda x: mo.iterate(mo.forward(f), x, 3), CURVED).value == pytest.approx(0.9**3)


def test_inner_solves_are_taken_as_exact():
    assert worst_case(lambda A, B: mo.resolvent(A + mo.Gradient(B)), STRONG, CURVED).value == pytest.approx(1 / 2.1)
    assert worst_case(lambda A: mo.forward(A.inverse(), 1.0), STRONG, quantity="averagedness").value == pytest.approx(
        0.5
    )
    found = worst_case(with_step(mo.admm, 1.0), CURVED, CONVEX, Matrices(), quantity="averagedness")
    assert found.value == pytest.approx(0.5, rel=1e-5)


def test_rules_on_functions_and_classes_of_one_slope():
    found = worst_case(lambda f: mo.forward(F.Regularised(2.0 * f, 1.0), 0.25), SMOOTH)
    assert found.value == pytest.approx(0.75)
    for kind in (Functions(strong_convexity=2, smoothness=2), Operators(strong_monotonicity=2, lipschitz=2)):
        found = worst_case(with_step(mo.forward, 0.3), kind, steps=2)
        assert found.value == pytest.approx(0.16) and found.instance.run() == pytest.approx(0.16, rel=1e-6)


def test_the_gap_of_a_composite_objective():
    options = dict(quantity="gap", steps=2, objective=lambda x, f, g, K: f(x) + g(K @ x))
    found = worst_case(
        lambda f, g, K: mo.forward(mo.Pullback(g, K) + mo.Gradient(f), 0.2), SMOOTH, SMOOTH, Matrices(2.0), **options
    )
    assert found.value == pytest.approx(5 / 10, rel=1e-5) and found.instance.run() == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "classes", "quantity"),
    [
        (with_step(mo.forward, 0.5), (LIPSCHITZ,), "averagedness"),
        (lambda A: lambda z: z + (z - mo.resolvent(A)(z)), (ANY,), "averagedness"),
        (mo.douglas_rachford, (CONVEX, CONVEX), "gap"),
        (mo.douglas_rachford, (Sets(), Sets()), "gap"),
    ],
)
def test_where_no_bound_exists_it_says_so(method, classes, quantity):
    found = worst_case(method, *classes, quantity=quantity)
    assert found.value == math.inf and found.certificate is found.instance is None and "no finite" in str(found)


def test_a_certificate_proves_no_better_bound():
    proof = pep.CASES["proximal gradient, gap"].ours().certificate
    assert dataclasses.replace(proof, bound=0.99 * proof.bound).error() > 1e-5 > 100 * proof.error()
    assert dataclasses.replace(proof, multipliers=-proof.multipliers).error() > 1e-2
    assert "class 1 is convex between its pairs" in str(proof)


@pytest.mark.parametrize("fault", [lambda x, z: (x, 0.9 * z), lambda x, z: (0.9 * x, z), lambda x, z: (x * np.nan, z)])
def test_a_solver_that_claims_success_wrongly_gives_no_bound(fault, monkeypatch):
    run = programme.Programme._run
    monkeypatch.setattr(programme.Programme, "_run", lambda *given: fault(*run(*given)))
    with pytest.raises(RuntimeError, match="no bound that passes its check"):
        worst_case(mo.forward, CURVED)


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (lambda f: lambda x: jnp.clip(x - f.gradient(x), -1e9, 1e9), "applies `max` to a point, at .*test_worst"),
        (lambda f: lambda x: x - f.gradient(x) * x, "multiplies two points"),
        (lambda f: lambda x: x - f.gradient(x) + 1e-9, "adds a fixed vector"),
        (lambda f: lambda x: f.prox(jnp.roll(x, 1)), "entries of a point alike"),
        (lambda f: lambda x: x if x.sum() > 0 else f.prox(x), "branches on its state"),
        (lambda f: lambda x: f.prox(x, f(x)), "a step that depends on its points"),
        (lambda f: lambda x: x - f(x), "by a function's value"),
        (lambda f: mo.forward_backward(F.L1Norm(), f), "applies"),
        (lambda f: mo.fista(None, f), "rules out restarts"),
        (lambda f: mo.forward_backward(None, f, "auto"), "backtracking"),
        (lambda f: mo.golden_ratio(None, f), "backtracking"),
        (lambda f: lambda x: f.prox(x, jax.random.uniform(jax.random.key(0))), "draws at random"),
    ],
)
def test_what_is_not_linear_is_refused_with_the_reason(method, reason):
    with pytest.raises(ValueError, match=reason):
        worst_case(method, SMOOTH)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Operators(strong_monotonicity=2, cocoercivity=1), "is empty"),
        (lambda: Functions(strong_convexity=2, smoothness=1), "cannot exceed"),
        (lambda: Functions(smoothness=math.nan), "smoothness must be positive"),
        (lambda: Maps(averagedness=2), "at most 1"),
        (lambda: worst_case(mo.forward, Operators), "give a class"),
        (lambda: worst_case(mo.forward, ANY), "single-valued"),
        (lambda: worst_case(mo.forward(F.Huber()), SMOOTH), "builds the map"),
        (lambda: worst_case(mo.forward, SMOOTH, quantity="rate"), "quantity must be"),
        (lambda: worst_case(mo.forward, SMOOTH, steps=0), "steps must be"),
        (lambda: worst_case(mo.forward, SMOOTH, steps=10**6), "take fewer"),
        (lambda: worst_case(mo.forward, COCOERCIVE, quantity="gap"), "pass objective"),
        (lambda: worst_case(with_step(mo.pdhg, 1.1, 1.0), CONVEX, CONVEX, Matrices()), "not positive semidefinite"),
        (lambda: mo.verify.tune(mo.forward, SMOOTH, between=(1, 0.5)), "between must be"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
    with pytest.raises(ValueError, match="unsafe step"):  # Nor does a failure leave the checks turned off.
        mo.forward(F.SquaredL2Norm(), 3.0)


def test_the_best_step_is_the_known_one_and_is_drawn():
    found = mo.verify.tune(mo.peaceman_rachford, CONVEX, CURVED, between=(0.1, 100), points=7)
    assert found.parameter == pytest.approx(10**0.5, rel=1e-3)
    assert found.case.value == pytest.approx((10**0.5 - 1) / (10**0.5 + 1), rel=1e-4)
    np.testing.assert_array_equal(found.plot().axes[0].lines[0].get_ydata(), found.values)


@pytest.mark.parametrize(
    "quantity",
    [
        "averagedness",
        *(pytest.param(q, marks=pytest.mark.slow) for q in ("lipschitz", "strong_monotonicity", "cocoercivity")),
    ],
)
def test_the_best_constant_of_a_matrix_equals_dense_algebras(quantity):
    square = np.random.default_rng(0).normal(size=(6, 6))
    A = square @ square.T / 6 + (square - square.T) / 2 + 0.1 * np.eye(6)
    cocoercivity = np.linalg.eigvalsh(np.linalg.inv(A) + np.linalg.inv(A).T)[0] / 2
    exact = dict(lipschitz=np.linalg.norm(A, 2), strong_monotonicity=np.linalg.eigvalsh(A + A.T)[0] / 2)
    exact |= dict(cocoercivity=cocoercivity, averagedness=0.05 / (2 * cocoercivity))
    matrix = np.eye(6) - 0.05 * A if quantity == "averagedness" else A
    found = mo.verify.best(lambda x: matrix @ x, np.zeros(6), quantity=quantity, samples=300)
    assert found.value == pytest.approx(exact[quantity], rel=1e-5)
    if quantity == "lipschitz":
        d = np.subtract(*found.pair)
        assert np.linalg.norm(A @ d) / np.linalg.norm(d) == pytest.approx(found.value)


@pytest.mark.slow
def test_the_best_constant_of_a_nonlinear_map_and_of_a_constant_one():
    assert mo.verify.best(lambda x: jnp.sin(3 * x + 1), np.zeros(3)).value == pytest.approx(3, rel=1e-3)
    assert mo.verify.best(lambda x: 0 * x, np.zeros(3)).value == 0
    assert mo.verify.best(lambda x: 2 * x, np.zeros(3), quantity="averagedness").value == math.inf
    assert mo.verify.best(F.ElasticNet(1.0, 0.3), np.zeros(2), quantity="strong_monotonicity").value == pytest.approx(
        0.3
    )


QUICK_FORMS = "long gradient, distance, 10 steps", "gradient, distance, 15 steps", "long proximal, lipschitz, 3 steps"


@pytest.mark.parametrize(
    ("name", "find", "exact"),
    [
        pytest.param(*form, id=form[0], marks=() if form[0] in QUICK_FORMS else pytest.mark.slow)
        for form in pep.closed_forms()
    ],
)
def test_a_tiny_or_huge_value_is_right_or_only_a_bound(name, find, exact):
    found = find()
    assert found.value == pytest.approx(exact, rel=1e-4, abs=0) if found.tight else found.value > exact * (1 - 1e-4)
    assert found.tight or "distance" not in name


def test_a_class_of_matrices_has_the_algebra_of_an_array():
    steps = (
        lambda K, x: x - 0.4 * K.T @ (K @ x),
        lambda K, x: x - np.float64(0.4) * K.T @ K @ x,
        lambda K, x: x + (-(K.T @ K) / 5 - K.T * 0.2 @ K).T @ x,
        lambda K, x: x - 0.4 * (K @ x) @ K,
    )
    for step in steps:
        found = mo.verify.worst_case(lambda K, step=step: lambda x: step(K, x), mo.verify.Matrices(3.0))
        assert found.value == pytest.approx(2.6, rel=1e-5) and found.instance.run() == pytest.approx(2.6, rel=1e-4)
