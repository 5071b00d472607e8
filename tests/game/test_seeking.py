"""A fit seeks any parameter of any term. But for `Local`'s, these data are the scheme's own: no recovery figure."""

import dataclasses

import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg import terms
from monoop_mfg.game._game import parameters, with_values

import games
from game.parts import Seats
from problems import relative_error

GRID = mfg.Grid((16,), 6, order=2)
(X,) = GRID.centres
MOBILITY, TIMES = 0.7 + 0.3 * np.sin(4 * X), (np.arange(6)[:, None] + 0.5) / 6
GAME = mfg.Game(GRID, 1 - X, 1 + X, 0.03, 0.3)
HOME = (X - 0.2) ** 2 / 4


def changed(game=GAME, **keywords):
    return dataclasses.replace(game, **keywords)


def film(game, mobility=MOBILITY, noise=5e-4, seed=0):
    density = np.asarray(mfg.solve(game, mobility).density)
    return mfg.Observations(GRID.times, density + np.random.default_rng(seed).normal(0, noise, density.shape))


def invert(game, seen, unknown, **options):
    known = {} if "mobility" in str(unknown) else dict(mobility=MOBILITY)
    options = dict(method=mfg.GaussNewton(correct=False), progress=False) | known | options
    return mfg.invert(game, seen, unknown=unknown, **options)


def centred(field):
    return field - field.mean()


# The true game, and the value from which the search starts.
SOUGHT = {
    "entropy": (GAME, 0.1),
    "terminal": (GAME, 1.0),
    "initial": (GAME, np.ones(16)),
    "target": (GAME, np.full(16, np.exp(np.log(1 + X).mean()))),
    "source": (changed(source=np.cos(3 * X) * (1 - TIMES) / 3), np.zeros((6, 16))),
    "final_cost": (changed(target=None, terms=[terms.FinalCost(centred(HOME))]), np.zeros(16)),
    "ceiling": (changed(initial=np.ones(16), terms=[terms.Ceiling(1.2)]), 1.1),
    "seats.stiffness": (changed(terms=[Seats(0.1, 1 - X * X)]), 0.02),
    "seats.wanted": (changed(terms=[Seats(0.1, centred(np.sin(5 * X)))]), np.zeros(16)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUGHT)
def test_each_parameter_is_found_within_its_interval_and_saved(name, tmp_path):
    truth, start = SOUGHT[name]
    value = parameters(truth)[name].value
    fit = invert(with_values(truth, {name: np.asarray(start)}), seen := film(truth), name)
    low, high = fit.interval(0.99)
    assert (f"The level of {name} moves nobody" in fit.message) == (name in ("target", "final_cost", "seats.wanted"))
    assert fit.converged and relative_error(fit.estimate(name), value) < (0.15 if name == "source" else 0.03)
    assert np.mean((low < value) & (value < high)) > 0.8 and fit.sample(3).shape == (3, *value.shape)
    assert relative_error(mfg.solve(fit.fitted_game(), MOBILITY).density, seen.densities) < 1e-3
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(mfg.load(tmp_path / "fit").sample(2), fit.sample(2))
    assert name in fit.to_xarray() and fit.plot()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100, 101])
def test_two_numbers_of_a_local_cost_are_found_in_a_continuous_film(seed):
    game, seen, truth, mobility = games.pressed_film(seed)
    fit = mfg.invert(game, seen, unknown="local", mobility=mobility, progress=False)
    for name, value in truth.items():
        low, high = fit.interval(0.99, of=name)
        assert fit.estimate(name) == pytest.approx(value, rel=0.05) and low < value < high and high < 1.2 * low


@pytest.mark.slow
def test_each_game_may_have_its_own_value():
    pair = [GAME, changed(initial=1 + X, target=1 - X)]
    seen = [film(changed(game, entropy=own)) for game, own in zip(pair, (0.02, 0.08), strict=True)]
    fit = invert(pair, seen, ["mobility", mfg.Unknown("entropy", shared=False)])
    assert [fit.estimate("entropy", instance=k) for k in (0, 1)] == pytest.approx([0.02, 0.08], rel=0.05)
    assert fit.interval(of="entropy", instance=0)[1] < fit.interval(of="entropy", instance=1)[0]
    assert fit.fitted_game(1).entropy == fit.estimate("entropy", instance=1) and "Only ratios" not in fit.message


@pytest.mark.slow
def test_a_potential_and_a_mobility_may_change_from_step_to_step():
    truth = 0.05 * np.sin(4 * X) * (2 * TIMES - 1)
    fit = invert(GAME, film(changed(potential=truth), noise=1e-5), mfg.Unknown("potential", changing=True))
    assert fit.potential.shape == (6, 16) and relative_error(fit.potential, truth) < 0.3 and fit.plot()
    truth = MOBILITY * np.exp(TIMES - 0.5)
    fit = invert(GAME, film(GAME, truth, 1e-4), mfg.Unknown("mobility", changing=True))
    assert fit.mobility.shape == (6, 16) and relative_error(fit.mobility, truth) < 0.05 and fit.plot()


@pytest.mark.slow
def test_where_no_known_cost_sets_the_scale_it_is_fixed_and_said():
    fit = invert(changed(entropy=0.1, terminal=0.1), film(GAME, noise=1e-4), ["mobility", "entropy", "terminal"])
    scale = np.exp(np.log(fit.mobility / MOBILITY).mean())
    assert f"Its geometric mean is fixed at {np.exp(np.log(fit.mobility).mean()):.3g}" in fit.message
    assert [scale * fit.estimate(name) for name in ("entropy", "terminal")] == pytest.approx([0.03, 0.3], rel=0.05)


@pytest.mark.slow
def test_two_terms_that_do_the_same_are_said_to():
    truth = changed(congestion=0.05, terms=[terms.Local(games.Power(0.025, 2.0))])
    fit = invert(truth, film(truth), ["congestion", "local.weight"])
    assert "cannot tell congestion from local.weight" in fit.message
    assert fit.congestion + 2 * fit.estimate("local.weight") == pytest.approx(0.1, rel=0.03)


@pytest.mark.slow
def test_a_narrow_prior_holds_its_number():
    fit = invert(changed(entropy=0.1), film(GAME, noise=0.05), mfg.Unknown("entropy", variation=1e-3))
    assert fit.estimate("entropy") == pytest.approx(0.1, rel=0.01) and fit.interval()[1] < 0.101


REFUSED = {
    r"unknown must name one or more of \('mobility', 'initial'.*not 'ceiling'": (GAME, "ceiling"),
    "entropy cannot change from step to step": (GAME, mfg.Unknown("entropy", changing=True)),
    "entropy is no map": (GAME, mfg.Unknown("entropy", length=1.0)),
    "all games share the mobility": (GAME, mfg.Unknown("mobility", shared=False)),
    "the search for terminal starts from the game's": (changed(terminal=np.inf), "terminal"),
    "the search for target starts.*has none": (changed(target=None), "target"),
    "not every game has ceiling": ([GAME, changed(terms=[terms.Ceiling(2.0)])], "ceiling"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_sought_is_named(message):
    game, unknown = REFUSED[message]
    seen = mfg.Observations([1.0], [1 + X])
    with pytest.raises(ValueError, match=message):
        invert(game, [seen] * 2 if isinstance(game, list) else seen, unknown)
