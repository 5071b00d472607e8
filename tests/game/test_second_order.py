"""The centred scheme against continuous answers."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop_mfg as mfg

import suite
from files.samples import HERE
from oracles import cvxpy_density
from problems import exact_gaussian, ramp, relative_error, sharp_games

GRID = mfg.Grid((24,), 8, order=2)
(X,) = GRID.centres
GAME, MOBILITY = mfg.Game(GRID, 5 - 4 * np.sin(3 * X), 2 + X, 0.05, 0.4), 0.8 + 0.3 * np.cos(5 * X)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def predicted(game, mobility, times):
    """What a fit that had found `mobility` would predict."""
    known = dict(games=[game], mobility=np.asarray(mobility), unknown=("mobility",), _densities={})
    return dataclasses.replace(mfg.load(HERE / "fit-1.npz"), **known).predict(times)


@pytest.mark.parametrize("order", [0, 3, 2.0, True, "2", None])
def test_an_order_that_does_not_exist_is_refused(order):
    with pytest.raises(ValueError, match=r"order must be 1 .* or 2"):
        mfg.Grid((4,), 2, order=order)


def test_the_papers_theory_refuses_order_2():
    with pytest.raises(ValueError, match=r"no active sets.*order=1"):
        mfg.paper_case(GAME, MOBILITY)


def test_variable_mobility_is_right_on_a_coarse_grid_at_and_between_slices():
    game, mobility, _ = exact_gaussian(64, 16, slope=1, order=2)
    finer, _, exact = exact_gaussian(64, 48, slope=1)
    found = predicted(game, mobility, finer.grid.times)
    assert max(relative_error(found[k::3], exact[k::3]) for k in (1, 2, 3)) < 3e-3
    assert found.min() >= 0 and np.allclose(found.sum(1), game.initial.sum(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "ends"), [(0, (0.35, 0.65)), (1, (0.3, 0.5))])
def test_second_order_convergence_to_the_exact_solutions(slope, ends):
    errors, box = [], (-0.125, 1.125)  # The answer is that of the whole line, so the sides must be out of its reach.
    for cells in (80, 160, 320):
        game, mobility, _ = exact_gaussian(cells, cells // 5, slope, *ends, order=2, box=box)
        finer, _, exact = exact_gaussian(cells, 2 * game.grid.steps, slope, *ends, box=box)
        found = predicted(game, mobility, finer.grid.times)
        errors.append([relative_error(found[k::2], exact[k::2]) for k in (1, 2)])
    assert orders(errors).min() > 1.8


@pytest.mark.slow
def test_second_order_convergence_to_the_exact_ramp():
    errors = []
    for cells in (64, 128):
        game, exact = ramp(cells, order=2)
        found = mfg.solve(game, 1.0)
        flux, density = found.flux[:, 0, 0, :-1] + found.flux[:, 0, 1, 1:], found.density[1:] + found.density[:-1]
        cost = np.sum(4 * flux**2 / (density[:, 1:] + density[:, :-1])) / exact.size
        errors.append([np.abs(found.density[1:] - exact).mean(), abs(120 * cost - 1)])
    assert orders(errors).min() > 1.8


def test_the_flux_and_the_value_belong_to_the_density():
    found, plain = (mfg.solve(GAME, MOBILITY, tol=1e-11, metric=metric) for metric in ("matched", "scalar"))
    density, (up, down), value = found.density, np.moveaxis(found.flux[:, 0], 1, 0), found.value
    assert (density.shape, found.flux.shape, value.shape) == ((9, 24), (8, 1, 2, 24), (8, 24))
    assert up.min() == 0 == down.max() and not (up[:, :-1] * down[:, 1:]).any() and not up[:, -1].any()
    faces, carried = up[:, :-1] + down[:, 1:], MOBILITY * (density[1:] + density[:-1]) / 2
    np.testing.assert_allclose(8 * np.diff(density, axis=0), -24 * np.diff(np.pad(faces, ((0, 0), (1, 1)))), atol=1e-7)
    np.testing.assert_allclose(faces, -(carried[:, 1:] + carried[:, :-1]) / 2 * 24 * np.diff(value), atol=1e-7)
    np.testing.assert_allclose(value, plain.value, atol=1e-7)


def test_a_start_at_the_solution_stays_there():
    cold = mfg.solve(GAME, MOBILITY, tol=1e-11)
    warm = mfg.solve(GAME, MOBILITY, start=cold, max_steps=5, throw=False)
    assert relative_error(warm.density, np.asarray(cold.density)) < 1e-9


def test_the_energy_is_the_trapezoid_rule():
    game = dataclasses.replace(GAME, potential=X**2, congestion=0.3)
    rho = game.initial
    staying = np.sum(0.05 * rho * np.log(rho) + X**2 * rho + 0.15 * rho**2)
    expected = 8 * (staying + 0.4 * np.sum(rho * np.log(rho / game.target)))
    assert jax.jit(lambda x: mfg.Energy(game, MOBILITY)(x))(mfg.cold_start(game)[0]) == pytest.approx(expected)


def test_a_curve_between_slices_is_never_negative_and_keeps_the_mass():
    game = mfg.Game(GRID, 1e-3 + (np.abs(X + 0.25) < 0.1), 1e-3 + (np.abs(X - 0.25) < 0.1), 0.01, 5.0)
    found = predicted(game, 1.0, np.linspace(0, 1, 50))
    assert found.min() == 0 and np.allclose(found.sum(1), game.initial.sum(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", sharp_games(12, 2))
def test_sharp_edges_in_a_vacuum_without_entropy(name):
    game, mobility = sharp_games(12, 2)[name]
    found = np.asarray(mfg.solve(game, mobility, tol=1e-6).density)
    assert found.min() == 0 and np.allclose(found.sum((1, 2)), game.initial.sum(), rtol=1e-5)
    assert relative_error(found, np.asarray(mfg.solve(game, mobility, tol=1e-9, throw=False).density)) < 1e-5
    assert relative_error(found, cvxpy_density(game, mobility, tol_gap_abs=1e-12, tol_gap_rel=1e-12)) < 1e-4


@pytest.mark.slow
def test_one_step_cannot_cross_a_vacuum_and_says_so():
    game = mfg.Game(dataclasses.replace(GRID, steps=1), X < -0.3, X > 0.3, terminal=math.inf)
    assert not mfg.solve(game, 1.0, throw=False).converged


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(6, 5), (4, 3, 3)])
def test_implicit_gradients_equal_finite_differences_in_more_dimensions(shape):
    grid, random = mfg.Grid(shape, 4, order=2), np.random.default_rng(0)
    walls = np.zeros(shape, bool)
    walls[2, 1:] = True
    point, weights = random.uniform(0.5, 1.5, (2, 4, *shape))

    @jax.value_and_grad
    def loss(point):
        game = mfg.Game(grid, point[0] * ~walls, point[1], 0.05, 0.5, potential=point[2], walls=walls, congestion=0.2)
        return jnp.sum(weights * mfg.solve(game, point[3], tol=1e-12).density[1:])

    both = jax.jit(loss)
    for nudge in 1e-4 * random.normal(size=(4, *shape)) * np.eye(4).reshape(4, 4, *[1] * len(shape)):
        slope = (both(point + nudge)[0] - both(point - nudge)[0]) / 2
        np.testing.assert_allclose(np.vdot(both(point)[1], nudge), slope, rtol=1e-5)


@pytest.mark.parametrize("name", suite.GAMES)
def test_the_suites_data_are_those_of_its_games_by_both_schemes(name):
    densities, gap = suite.stored(name)
    np.testing.assert_allclose(densities[0], suite.GAMES[name].on(suite.CELLS, 2)[0].initial, rtol=1e-5)
    assert gap < (1e-4 if name in suite.SMOOTH else 1.5e-2)  # On narrow peaks, order 1 is still far from its limit.


def test_the_demo_holds_the_suites_data():
    with np.load(suite.DEMO) as shipped:
        for name, array in suite.demo_arrays().items():
            np.testing.assert_allclose(shipped[name], array, rtol=1e-6)
