"""Games that gain and lose mass."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg.game._regrid import regrid

from game.test_rich_games import GRID, MOBILITY, TIGHT, WALL, X, Y, game
from oracles import cvxpy_density
from problems import relative_error

SOURCE = np.linspace(0.5, 1.5, 5)[:, None, None] * (0.8 * (X < 0.2) * Y - 0.5 * (X > 1.2))
TERMS = {
    "soft": {},
    "hard": dict(terminal=math.inf),
    "walls": dict(walls=WALL, congestion=0.3),
    "empty at first": dict(initial=0 * X, source=np.maximum(SOURCE, 0)),
}


def opened(order, source=SOURCE, terminal=0.6, initial=None, **terms):
    closed = game(order, **terms)
    initial = closed.initial if initial is None else initial
    target = closed.target * (initial.sum() + source.sum() * GRID.time_step) / closed.target.sum()
    return dataclasses.replace(closed, initial=initial, target=target, terminal=terminal, source=source)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("name", TERMS)
def test_the_equilibrium_equals_cvxpys(name, order):
    given = opened(order, **TERMS[name])
    density = np.asarray(mfg.solve(given, MOBILITY).density)
    assert relative_error(density, cvxpy_density(given, MOBILITY, **TIGHT)) < 1e-5
    np.testing.assert_allclose(np.diff(density.sum((1, 2))), given.source.sum((1, 2)) * GRID.time_step, atol=1e-6)


@pytest.mark.slow
def test_a_steady_stream_is_the_exact_one():
    # Under the flux m, a density r is steady if m² / (2 c r²) - entropy * log(r) - potential is constant.
    grid = mfg.Grid((64,), 16, ((0, 1),), order=2)
    (x,), edges = grid.centres, np.linspace(0, 1, 65)
    density, flux = 1 + 0.3 * np.cos(2 * np.pi * x), 2 * np.sin(np.pi * x)
    source = np.tile(np.diff(2 * np.sin(np.pi * edges)) * 64, (16, 1))
    potential = flux**2 / (2 * (1 + x) * density**2) - 0.5 * np.log(density)
    stream = mfg.Game(grid, density, density, 0.5, math.inf, potential=potential, source=source)
    assert relative_error(mfg.solve(stream, 1 + x).density, np.tile(density, (17, 1))) < 2e-3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (dict(source=-np.ones((5, 7, 5))), r"removes more mass than there is: in step 1 it takes 10.5, but only 1.16"),
        (dict(source=np.array([-2, 0, 0, 0, 9])[:, None, None] + 0 * X), "removes more mass than there is: in step 0"),
        (dict(source=0 * SOURCE - (X > 1) / 3, walls=X[3, 0] == X), "from the region that holds cell"),
        (dict(source=0 * SOURCE + 1, walls=WALL), "source must be zero in the walls"),
        (dict(source=SOURCE[0]), "a map for each step"),
        (dict(source=SOURCE * np.nan), "source must be finite"),
        (dict(source=SOURCE, terminal=math.inf), "mass of initial plus what source adds"),
    ],
)
def test_a_bad_source_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        game(1, **terms)


def test_a_finer_game_gains_the_same_mass_in_each_cell_and_step():
    given = opened(2, terminal=math.inf, walls=WALL)
    fine = regrid(given, dataclasses.replace(given.grid, shape=(14, 10), steps=10))
    np.testing.assert_allclose(mfg.restrict(fine.source, (5, 7, 5)), given.source, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_gradient_reaches_the_source(order):
    def loss(size):
        varied = dataclasses.replace(opened(order), source=size * SOURCE)
        return jnp.sum(mfg.solve(varied, MOBILITY, tol=1e-11).density[3] * (1 + X * Y) ** 2)

    value = jax.jit(loss)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(1.0), (value(1 + 1e-5) - value(1 - 1e-5)) / 2e-5, rtol=1e-4)
