"""Potentials, walls, congestion, hard terminals and empty targets."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop_mfg as mfg

from oracles import cvxpy_density
from problems import ramp, relative_error

GRID = mfg.Grid((7, 5), 5, bounds=((0, 1.4), (0, 1)), horizon=1.5)
X, Y = GRID.centres
WALL, MOBILITY = np.zeros(GRID.shape, bool), 0.8 + 0.4 * np.sin(4 * X + 3 * Y)
WALL[3, 1:] = True
TIGHT = dict(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


both_orders = pytest.mark.parametrize("order", [1, 2])


def game(order, walls=None, terminal=0.6, entropy=0.05, grid=GRID, **terms):
    """All these games have a potential and walls, if only empty ones, so that they share compiled code."""
    x, y = grid.centres[0], grid.centres[-1]
    walls = np.zeros(grid.shape, bool) if walls is None else walls
    initial, target = terms.pop("initial", np.exp(-2 * x)) * ~walls, terms.pop("target", np.exp(x + y)) * ~walls
    terms = {"potential": 0 * x, "walls": walls} | terms
    grid = dataclasses.replace(grid, order=order)
    return mfg.Game(grid, initial, target * initial.sum() / target.sum(), entropy, terminal, **terms)


def terms_on(grid):
    x, y, wall = grid.centres[0], grid.centres[-1], np.zeros(grid.shape, bool)
    wall[(3, slice(1, None))[: grid.ndim]] = True  # In one dimension it closes off two rooms.
    rooms = {"target": np.exp(-2 * x)[np.r_[2, 1, 0, 3, len(x) - 1 : 3 : -1]]} if grid.ndim == 1 else {}
    return {
        "potential": dict(potential=0.3 * np.cos(5 * x) * y),
        "walls": dict(walls=wall),
        "congestion": dict(congestion=0.7),
        "hard terminal": dict(terminal=math.inf),
        "transport": dict(terminal=math.inf, entropy=0.0),
        "empty cells": dict(initial=1.0 * (x < 0.9), target=np.exp(y) * (x > 0.6)),
        "everything": dict(walls=wall, terminal=math.inf, potential=0.2 * x * y, congestion=0.3, **rooms),
    }


TERMS = terms_on(GRID)
LINE, SPACE = mfg.Grid((12,), 5, ((0, 1.4),), 1.5), mfg.Grid((5, 3, 2), 4, ((0, 1.4), (0, 1), (0, 0.8)), 1.5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("order", "grid"),
    [(1, GRID), (2, GRID), *(pytest.param(2, grid, marks=pytest.mark.slow) for grid in (LINE, SPACE))],
    ids=["1-plane", "2-plane", "2-line", "2-space"],
)
@pytest.mark.parametrize("name", TERMS)
def test_the_equilibrium_equals_cvxpys(name, order, grid):
    rich = game(order, grid=grid, **terms_on(grid)[name])
    mobility = 0.8 + 0.4 * np.sin(4 * grid.centres[0] + 3 * grid.centres[-1])
    error = relative_error(mfg.solve(rich, mobility).density, cvxpy_density(rich, mobility, **TIGHT))
    assert error < (1e-6 if order == 2 else 1e-5 if name == "empty cells" else 2e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@both_orders
@pytest.mark.parametrize("terminal", [0.6, math.inf])
def test_no_mass_ends_in_an_empty_target_cell(terminal, order):
    emptied = game(order, terminal=terminal, target=np.exp(Y) * (X > 0.6))
    density = np.asarray(mfg.solve(emptied, MOBILITY).density)
    assert not density[-1][X < 0.6].any() and np.allclose(density.sum((1, 2)), emptied.initial.sum(), rtol=1e-6)
    assert relative_error(density, cvxpy_density(emptied, MOBILITY, **TIGHT)) < (1e-5 if order == 1 else 1e-6)


@both_orders
def test_nothing_enters_or_crosses_a_wall_one_cell_thick(order):
    closed = WALL | (X[3, 0] == X)
    equilibrium = mfg.solve(game(order, closed), MOBILITY)
    density, flux = np.asarray(equilibrium.density), np.asarray(equilibrium.flux)
    assert not density[:, 3].any() and not flux[..., 3, :].any() and not flux[:, 0, 0, 2].any()
    np.testing.assert_allclose(density[:, :3].sum((1, 2)), density[0, :3].sum(), rtol=1e-7)


def test_an_unreachable_target_is_reported():
    closed = WALL | (X[3, 0] == X)
    for terms in (dict(terminal=math.inf), dict(target=1.0 * (X > 0.9))):
        with pytest.raises(ValueError, match="walls make the target unreachable"):
            game(1, closed, **terms)
    with pytest.raises(ValueError, match="initial must be zero in the walls"):
        dataclasses.replace(game(1), walls=WALL)
    with pytest.raises(ValueError, match="must have the mass of initial"):
        dataclasses.replace(game(1, **TERMS["transport"]), target=1 + X)


@pytest.mark.slow
def test_optimal_transport_converges_to_the_exact_ramp():
    errors, costs = [], []
    for cells in (32, 64):
        transport, exact = ramp(cells)
        found = mfg.solve(transport, 1.0)
        errors.append(float(np.abs(found.density[1:] - exact).mean()))
        costs.append(float(np.mean(np.sum(found.flux**2, (1, 2)) / found.density[1:])))
    assert errors[1] < 0.6 * errors[0] < 0.01 and abs(120 * (2 * costs[1] - costs[0]) - 1) < 2e-3


@pytest.mark.slow
@both_orders
def test_gradients_reach_every_term(order):
    def loss(sizes):
        varied = dataclasses.replace(
            game(order, **TERMS["everything"]), potential=sizes[0] * X * Y, congestion=sizes[1]
        )
        return jnp.sum(mfg.solve(varied, MOBILITY ** sizes[2], tol=1e-11).density[2] * (1 + X * Y) ** 2)

    at, (value, gradient) = np.array([0.2, 0.3, 1.0]), (jax.jit(loss), jax.jit(jax.grad(loss)))
    np.testing.assert_allclose(
        gradient(at), [(value(at + h) - value(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)], rtol=1e-4
    )


@pytest.mark.slow
@both_orders
def test_float32_solves_every_term(order):
    expected = mfg.solve(game(order, **TERMS["everything"]), MOBILITY).density
    with jax.enable_x64(False):
        found = np.asarray(mfg.solve(game(order, **TERMS["everything"]), MOBILITY).density)
    assert found.dtype == np.float32 and relative_error(found, np.asarray(expected)) < 1e-3
