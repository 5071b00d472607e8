"""Recovering the potential and the congestion, and inverting the richer games."""

import dataclasses
import math

import numpy as np
import optax
import pytest

import monoop as mo
import monoop_mfg as mfg

from problems import relative_error

GRID = mfg.Grid((16,), 6)
(X,) = GRID.centres
MOBILITY, POTENTIAL = 0.7 + 0.3 * np.sin(4 * X), 0.02 * np.cos(2 * np.pi * X) + 0.03 * X
GAMES = [mfg.Game(GRID, 1 - s * X, 1 + s * X, 0.03, 0.3) for s in (1.2, -1.2)]


def observe(games, noise=0.0, **terms):
    densities = [np.asarray(mfg.solve(dataclasses.replace(g, **terms), MOBILITY, tol=1e-11).density) for g in games]
    random = np.random.default_rng(0)
    return [mfg.Observations(GRID.times, d + random.normal(0, noise, d.shape)) for d in densities]


@pytest.mark.slow
def test_all_three_unknowns_are_recovered_together():
    seen = observe(GAMES, potential=POTENTIAL, congestion=0.05)
    fit = mfg.invert(GAMES, seen, unknown=["congestion", "mobility", "potential"], progress=False)
    assert fit.converged and relative_error(fit.mobility, MOBILITY) < 2e-3
    assert relative_error(fit.potential, POTENTIAL - POTENTIAL.mean()) < 2e-3 and abs(fit.congestion / 0.05 - 1) < 2e-3
    assert "Potential" in [axes.get_title() for axes in fit.plot().axes]
    unsolved = dataclasses.replace(fit, _densities={})
    np.testing.assert_allclose(unsolved.predict(GRID.times, 1), seen[1].densities, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "truth"), [("potential", POTENTIAL - POTENTIAL.mean()), ("congestion", 0.05)])
def test_one_term_is_recovered_under_a_known_mobility_with_an_honest_interval(name, truth):
    (seen,) = observe(GAMES[:1], 0.002, **{name: truth})
    fit = mfg.invert(GAMES[0], seen, unknown=name, mobility=MOBILITY, progress=False)
    low, high = fit.interval(0.99)
    assert fit.converged and np.mean((low < truth) & (truth < high)) > 0.85
    assert np.mean(high - low) < 0.3 * np.abs(truth).max() and np.array_equal(fit.mobility, MOBILITY) and fit.plot()


@pytest.mark.slow
def test_descent_recovers_them_too():
    method = mfg.Descent(mo.Truncated(20), 600, inner_steps=30, metric="matched", optimiser=optax.adam(0.02))
    seen = observe(GAMES, potential=POTENTIAL, congestion=0.05)
    fit = mfg.invert(GAMES, seen, unknown=["potential", "congestion"], mobility=MOBILITY, method=method, progress=False)
    assert relative_error(fit.potential, POTENTIAL - POTENTIAL.mean()) < 0.1 and abs(fit.congestion / 0.05 - 1) < 0.1


@pytest.mark.slow
def test_optimal_transport_gives_ratios_and_says_so():
    games = [dataclasses.replace(game, entropy=0.0, terminal=math.inf) for game in GAMES]
    fit = mfg.invert(games, observe(games), progress=False)
    assert "Only ratios" in fit.message
    assert relative_error(fit.mobility, MOBILITY / np.exp(np.log(MOBILITY).mean())) < 5e-3


@pytest.mark.slow
def test_the_map_is_recovered_around_a_wall_with_congestion_and_an_empty_target():
    grid = mfg.Grid((8, 6), 6)
    x, y = grid.centres
    walls, truth = (x == x[4, 0]) & (y > -0.1), 0.8 + 0.4 * x - 0.3 * y
    game = mfg.Game(grid, (1 - 1.5 * x) * ~walls, 1.0 * (x > -0.3), 0.03, 0.3, walls=walls, congestion=0.05)
    fit = mfg.invert(game, mfg.Observations(grid.times, mfg.solve(game, truth).density), progress=False)
    assert fit.converged and relative_error(fit.mobility[~walls], truth[~walls]) < 0.01 and fit.plot()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(unknown="walls"), "unknown must name one or more of"),
        (dict(unknown="potential"), "neither given nor unknown"),
        (dict(mobility=1.0), "both given and unknown"),
    ],
)
def test_a_wrong_choice_of_unknowns_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        mfg.invert(GAMES[0], mfg.Observations([1.0], [1 + X]), **options)
