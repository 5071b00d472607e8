"""Equilibria against CVXPY, exact solutions and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop as mo
import monoop_mfg as mfg

import baseline
from oracles import cvxpy_density
from problems import exact_gaussian, game_of, relative_error

TIGHT = dict(tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
SMOOTH = baseline.smooth_case((16,), 6)
GAME = game_of(SMOOTH)


def lopsided(grid, contrast, entropy=0.05):
    unit = [(c - low) / (high - low) for c, (low, high) in zip(grid.centres, grid.bounds, strict=True)]
    slope = sum((k + 1) * u for k, u in enumerate(unit)) / sum(range(1, grid.ndim + 1))
    game = mfg.Game(grid, contrast ** (0.5 - slope), contrast ** (unit[0] - 0.5), entropy, 0.4)
    return game, 0.8 + 0.5 * np.sin(5 * slope)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("grid", "contrast", "entropy"),
    [
        (mfg.Grid((24,), 8), 3, 0.05),
        (mfg.Grid((24,), 8), 3, 0.0),
        (mfg.Grid((9, 6), 5, bounds=((0, 2), (-1, 0)), horizon=1.5), 3, 0.05),
        (mfg.Grid((9, 6), 5, bounds=((0, 2), (-1, 0)), horizon=1.5), 50, 0.05),
        (mfg.Grid((5, 4, 3), 4, bounds=((0, 1), (0, 0.7), (0, 1.2))), 3, 0.05),
        (mfg.Grid((24,), 8, order=2), 3, 0.05),
        (mfg.Grid((24,), 8, order=2), 3, 0.0),
        (mfg.Grid((5, 4, 3), 4, bounds=((0, 1), (0, 0.7), (0, 1.2)), order=2), 3, 0.05),
    ],
)
def test_equilibria_equal_cvxpys(grid, contrast, entropy):
    game, mobility = lopsided(grid, contrast, entropy)
    assert relative_error(mfg.solve(game, mobility).density, cvxpy_density(game, mobility, **TIGHT)) < 1e-6


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.slow
def test_first_order_convergence_to_the_exact_solutions(slope):
    errors = []
    for cells in (64, 128, 256):
        game, mobility, exact = exact_gaussian(cells, cells // 4, slope, *([] if slope else [0.35, 0.65]))
        errors.append(relative_error(mfg.solve(game, mobility, tol=1e-6).density[1:], exact[1:]))
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.2)
    if slope:
        np.testing.assert_allclose(errors, [2.86e-2, 1.45e-2, 7.26e-3], rtol=0.02)


def test_the_flux_and_the_value_belong_to_the_density():
    game, mobility = lopsided(mfg.Grid((10,), 5, bounds=((0, 3),), horizon=2.0), 3)
    game = mfg.Game(game.grid, 7 * game.initial, 2 * game.target, 0.05, 0.4)
    found, paper = (mfg.solve(game, mobility, tol=1e-10, metric=metric) for metric in ("matched", "scalar"))
    density, (up, down), value = found.density, np.moveaxis(found.flux[:, 0], 1, 0), found.value
    faces = np.pad(up[:, :-1] + down[:, 1:], ((0, 0), (1, 1)))
    np.testing.assert_allclose(np.diff(density, axis=0) / 0.4 + np.diff(faces) / 0.3, 0, atol=1e-7)
    np.testing.assert_allclose(
        up[:, :-1], (mobility * density[1:])[:, :-1] * np.maximum(-np.diff(value) / 0.3, 0), atol=1e-7
    )
    np.testing.assert_allclose(value, paper.value, atol=1e-7)
    assert found.steps < paper.steps / 5


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_results_and_step_counts_do_not_depend_on_units(order):
    game, mobility = lopsided(mfg.Grid((16,), 6, order=order), 50)
    heads, metres, seconds = 4e3, 80.0, 600.0
    grid = mfg.Grid((16,), 6, bounds=((5, 5 + metres),), horizon=seconds, order=order)
    other = mfg.Game(grid, heads * game.initial, game.target, game.entropy / seconds, game.terminal)
    plain, physical = mfg.solve(game, mobility), mfg.solve(other, mobility * metres**2 / seconds)
    assert plain.steps == physical.steps
    np.testing.assert_allclose(physical.density / heads, plain.density, rtol=1e-9)


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("background", [None, 0.3, 0.005, 0.0])
@pytest.mark.slow
def test_tol_tracks_the_error_of_the_density(background, order):
    case = baseline.smooth_case((16, 16), 8) if background is None else baseline.peaked_case(16, 8, background)
    game = game_of(case, order)
    exact = np.asarray(mfg.solve(game, case.mobility, tol=1e-11).density)
    for tol in (1e-3, 1e-5, 1e-7):
        assert tol / 100 < relative_error(mfg.solve(game, case.mobility, tol=tol).density, exact) < 10 * tol


@pytest.mark.parametrize("entropy", [0.0, 0.01])
def test_a_crowd_with_sharp_edges_in_a_vacuum(entropy):
    grid = mfg.Grid((24,), 8)
    (x,) = grid.centres
    game = mfg.Game(grid, np.abs(x + 0.25) < 0.1, np.exp(-((x - 0.2) ** 2) / 0.02), entropy, 1.0)
    assert relative_error(mfg.solve(game, 1.0).density, cvxpy_density(game, np.ones(24))) < 1e-4


@pytest.mark.parametrize(
    ("order", "contrast", "adjoint"),
    [
        (2, 3, None),
        (1, 3, mo.AdaptiveTruncated(1e-8)),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (1, 3, None),
                (2, 3, mo.AdaptiveTruncated(1e-8)),
                (2, 3, mo.Unrolled()),
                *((k, *case) for k in (1, 2) for case in [(3, mo.Truncated(60)), (3, mo.Checkpointed()), (1e7, None)]),
            ]
        ),
    ],
)
def test_gradients_equal_finite_differences(order, contrast, adjoint):
    game, mobility = lopsided(mfg.Grid((8,), 4, bounds=((0, 2),), order=order), contrast)
    point = mobility, game.initial, game.target, game.entropy, game.terminal

    def loss(mobility, *rest):
        found = mfg.solve(mfg.Game(game.grid, *rest), mobility, tol=1e-12, max_steps=1000, adjoint=adjoint)
        return jnp.sum(jnp.arange(8) * found.density[2]) / rest[0].sum() + found.value[0, 0]

    both = jax.jit(jax.value_and_grad(loss, range(5)))
    for k, gradient in enumerate(both(*point)[1]):
        nudge = 1e-4 * point[k] * np.random.default_rng(k).normal(size=np.shape(point[k]))
        high, low = (both(*point[:k], np.asarray(point[k] + s * nudge), *point[k + 1 :])[0] for s in (1, -1))
        np.testing.assert_allclose(np.vdot(gradient, nudge), (high - low) / 2, rtol=2e-5)


@pytest.mark.slow
def test_vmap_solves_each_mobility():
    maps = jnp.stack([SMOOTH.mobility, 3 * SMOOTH.mobility[::-1]])
    together = jax.jit(jax.vmap(lambda c: mfg.solve(GAME, c)))(maps)
    assert together.converged.all()
    np.testing.assert_allclose(together.density[1], mfg.solve(GAME, maps[1]).density, atol=1e-7)


def test_a_warm_start_saves_steps():
    cold = mfg.solve(GAME, SMOOTH.mobility)
    assert mfg.solve(GAME, SMOOTH.mobility * 1.00001, start=cold).steps < cold.steps


def test_float32_is_kept_and_its_limit_is_named():
    with jax.enable_x64(False):
        found = mfg.solve(GAME, SMOOTH.mobility)
        assert found.density.dtype == np.float32
        with pytest.raises(RuntimeError, match="float32"):
            mfg.solve(GAME, SMOOTH.mobility, tol=1e-10)
    assert relative_error(found.density, np.asarray(mfg.solve(GAME, SMOOTH.mobility).density)) < 1e-3


@pytest.mark.slow
def test_a_start_at_the_solution_converges_though_its_residual_is_only_rounding():
    grid = mfg.Grid((24,), 6)
    (x,) = grid.centres
    game, found = mfg.Game(grid, 1 - x, 1 + x), None
    with jax.enable_x64(False):
        for _ in range(6):
            found = mfg.solve(game, 0.6 + x * x, start=found)
    assert relative_error(found.density, np.asarray(mfg.solve(game, 0.6 + x * x).density)) < 1e-4
    still = mfg.solve(mfg.Game(grid, np.ones(24), np.ones(24)), 0.6 + x * x, tol=1e-12)
    assert relative_error(still.density, np.ones((7, 24))) < 1e-12


def test_an_unfinished_or_invalid_solve_says_so():
    run = jax.jit(lambda c: mfg.solve(GAME, c, max_steps=5, throw=False))
    assert run(SMOOTH.mobility).result == mo.RESULTS.max_steps_reached and not run(SMOOTH.mobility).converged
    assert run(-SMOOTH.mobility).result == mo.RESULTS.nonfinite


@pytest.mark.slow
def test_a_failed_solve_gives_its_cause_alone():
    with pytest.raises(RuntimeError, match=r"^the iteration did not converge[^\n]*$"):
        mfg.solve(GAME, SMOOTH.mobility, max_steps=5)
