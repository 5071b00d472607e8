"""`solve` ends near a vacuum too, and says what to do when it cannot."""

import warnings

import jax
import numpy as np
import pytest

import monoop_mfg as mfg

import games
from oracles import tight_solution
from problems import relative_error


@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_a_crowd_that_a_potential_thins_to_nothing(order):
    grid = mfg.Grid((16, 16), 8, order=order)
    x, y = grid.centres
    ends = [np.exp(-((x + side) ** 2 + y**2) / 0.02) + 0.02 for side in (0.3, -0.3)]
    game = mfg.Game(grid, *(end / end.mean() for end in ends), 0.02, 1.0, potential=np.hypot(x, y - 0.03) < 0.15)
    assert mfg.solve(game, 1.0).steps < 500


@pytest.mark.slow
def test_ordinary_games_with_a_potential():
    assert max(mfg.solve(*games.with_potential(seed)).steps for seed in range(60)) < 1000


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_games_of_every_kind(seed):
    with jax.enable_x64(bool(seed % 3)):
        found = [mfg.solve(*games.random_game(games.Kind.drawn(seed), 10 * seed + k), throw=False) for k in range(4)]
    assert all(each.converged for each in found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"), [(1005, 10054), (1011, 10113), (1015, 10151), (1003, 10039), (1003, 10041), (2020, 20205)]
)
def test_rounding_in_float32_keeps_no_game_from_ending(kind, seed):
    game, mobility = games.random_game(games.Kind.drawn(kind, further=kind == 2020), seed)
    with jax.enable_x64(False):
        found = np.asarray(mfg.solve(game, mobility).density)
    assert relative_error(found, np.asarray(mfg.solve(game, mobility, tol=1e-6).density)) < 1e-3


@pytest.mark.slow
def test_an_exit_that_a_binding_target_shuts_does_not_hold_back_the_prices():
    game, mobility = games.random_game(games.Kind.drawn(3024, further=True), 30241)
    assert np.mean(mfg.solve(game, mobility, tol=1e-4, max_steps=4000).left) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_diffusion_round_a_wall_that_fills_coarse_cells(order):
    grid, walls = mfg.Grid((16, 12), 5, order=order), np.zeros((16, 12), bool)
    (x, y), walls[8:12, 4:] = grid.centres, True
    game = mfg.Game(grid, (1 - x) * ~walls, 1 + x * y, 0.02, 1.0, walls=walls, diffusion=0.03)
    found = mfg.solve(game, 1.0)
    assert found.steps < 300 and relative_error(found.density, tight_solution(game, 1.0)[0]) < 1e-6


def narrow(dtype):
    grid = mfg.Grid((64,), 16, order=2)
    x = grid.centres[0].astype(dtype)
    return mfg.Game(grid, np.exp(-((x - 0.3) ** 2) / 0.005), np.exp(-((x + 0.3) ** 2) / 0.00125), 0.0, 1e-4)


def test_a_target_whose_tail_is_below_float32_forbids_no_cell():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        last = np.asarray(mfg.solve(game := narrow(np.float64), 1.0).density[-1])
    assert last.dtype == np.float32 and last @ game.grid.centres[0] / last.sum() == pytest.approx(0.2172, abs=1e-4)


def test_a_target_that_had_underflowed_is_warned_of():
    with pytest.raises(RuntimeWarning, match="underflowed in float32"), warnings.catch_warnings(action="error"):
        mfg.solve(narrow(np.float32), 1.0)


@pytest.mark.slow
def test_a_failure_gives_advice_that_can_be_followed():
    grid = mfg.Grid((12,), 1, order=2)
    (x,) = grid.centres
    with pytest.raises(RuntimeError, match=r"max_steps.*time steps may not span a vacuum.*entropy") as caught:
        mfg.solve(mfg.Game(grid, x < -0.3, x > 0.3, 0.0, np.inf), 1.0, max_steps=200)
    assert "accelerator" not in str(caught.value)


def test_a_flow_of_the_wrong_scheme_is_named():
    game = mfg.Game(mfg.Grid((4,), 2, order=2), np.ones(4), np.ones(4))
    flow = mfg.Flow(np.ones((2, 4)), (np.zeros((2, 4)),), (np.zeros((2, 4)),))
    with pytest.raises(ValueError, match=r"order 2.*equilibrium\.cost"):
        mfg.Energy(game, 1.0)(flow)
