"""Potentials, walls, congestion, hard terminals and empty targets."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop_mfg as mfg

from oracles import cvxpy_density
from problems import relative_error

GRID = mfg.Grid((7, 5), 5, bounds=((0, 1.4), (0, 1)), horizon=1.5)
X, Y = GRID.centres
WALL, MOBILITY = np.zeros(GRID.shape, bool), 0.8 + 0.4 * np.sin(4 * X + 3 * Y)
WALL[3, 1:] = True
TIGHT = dict(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


def game(walls=None, terminal=0.6, entropy=0.05, **terms):
    """All these games have a potential and walls, if only empty ones, so that they share compiled code."""
    walls = np.zeros(GRID.shape, bool) if walls is None else walls
    initial, target = np.exp(-2 * X) * ~walls, terms.pop("target", np.exp(X + Y)) * ~walls
    terms = {"potential": 0 * X, "walls": walls} | terms
    return mfg.Game(GRID, initial, target * initial.sum() / target.sum(), entropy, terminal, **terms)


GAMES = {
    "potential": game(potential=0.3 * np.cos(5 * X) * Y),
    "walls": game(WALL),
    "congestion": game(congestion=0.7),
    "hard terminal": game(terminal=math.inf),
    "transport": game(terminal=math.inf, entropy=0.0),
    "everything": game(WALL, math.inf, potential=0.2 * X * Y, congestion=0.3),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", GAMES)
def test_the_equilibrium_equals_cvxpys(name):
    expected = cvxpy_density(GAMES[name], MOBILITY, **TIGHT)
    assert relative_error(mfg.solve(GAMES[name], MOBILITY).density, expected) < 2e-6


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("terminal", [0.6, math.inf])
def test_no_mass_ends_in_an_empty_target_cell(terminal):
    emptied = game(terminal=terminal, target=np.exp(Y) * (X > 0.6))
    density = np.asarray(mfg.solve(emptied, MOBILITY).density)
    assert not density[-1][X < 0.6].any() and np.allclose(density.sum((1, 2)), emptied.initial.sum(), rtol=1e-6)
    assert relative_error(density, cvxpy_density(emptied, MOBILITY, **TIGHT)) < 1e-5


def test_nothing_enters_or_crosses_a_wall_one_cell_thick():
    closed = WALL | (X[3, 0] == X)
    equilibrium = mfg.solve(game(closed), MOBILITY)
    density, flux = np.asarray(equilibrium.density), np.asarray(equilibrium.flux)
    assert not density[:, 3].any() and not flux[..., 3, :].any() and not flux[:, 0, 0, 2].any()
    np.testing.assert_allclose(density[:, :3].sum((1, 2)), density[0, :3].sum(), rtol=1e-7)


def test_an_unreachable_target_is_reported():
    closed = WALL | (X[3, 0] == X)
    for terms in (dict(terminal=math.inf), dict(target=1.0 * (X > 0.9))):
        with pytest.raises(ValueError, match="walls make the target unreachable"):
            game(closed, **terms)
    with pytest.raises(ValueError, match="initial must be zero in the walls"):
        dataclasses.replace(game(), walls=WALL)
    with pytest.raises(ValueError, match="must have the mass of initial"):
        dataclasses.replace(GAMES["transport"], target=1 + X)


def test_optimal_transport_converges_to_the_exact_ramp():
    errors, costs = [], []
    for cells in (32, 64):
        grid = mfg.Grid((cells,), cells // 2, bounds=((0, 1),))
        (x,), t = grid.centres, grid.times[1:, None]
        found = mfg.solve(mfg.Game(grid, x + 0.5, np.ones(cells), entropy=0, terminal=math.inf), 1.0)
        Q = np.sqrt(2 * t * x + (1 - t / 2) ** 2)
        errors.append(float(np.abs(found.density[1:] - (Q + t - 1) / (t * Q)).mean()))
        costs.append(float(np.mean(np.sum(found.flux**2, (1, 2)) / found.density[1:])))
    assert errors[1] < 0.6 * errors[0] < 0.01 and abs(120 * (2 * costs[1] - costs[0]) - 1) < 2e-3


@pytest.mark.slow
def test_gradients_reach_every_term():
    def loss(sizes):
        varied = dataclasses.replace(GAMES["everything"], potential=sizes[0] * X * Y, congestion=sizes[1])
        return jnp.sum(mfg.solve(varied, MOBILITY ** sizes[2], tol=1e-11).density[2] * (1 + X * Y) ** 2)

    at, (value, gradient) = np.array([0.2, 0.3, 1.0]), (jax.jit(loss), jax.jit(jax.grad(loss)))
    np.testing.assert_allclose(
        gradient(at), [(value(at + h) - value(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)], rtol=1e-4
    )


@pytest.mark.slow
def test_float32_solves_every_term():
    expected = mfg.solve(GAMES["everything"], MOBILITY).density
    with jax.enable_x64(False):
        found = np.asarray(mfg.solve(GAMES["everything"], MOBILITY).density)
    assert found.dtype == np.float32 and relative_error(found, np.asarray(expected)) < 1e-3
