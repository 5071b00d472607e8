"""The default `invert`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import monoop as mo
import monoop_mfg as mfg

from problems import exact_gaussian, relative_error

GRID = mfg.Grid((24,), 6)
(X,) = GRID.centres
GAME = mfg.Game(GRID, 1 - 0.6 * np.sin(np.pi * X), 1 + 0.6 * np.sin(np.pi * X), terminal=0.2)
TRUTH = 0.6 + 0.5 * np.exp(-((X - 0.1) ** 2) / 0.02)


def observe(noise=0.0, seed=0, game=GAME, truth=TRUTH):
    density = np.asarray(mfg.solve(game, truth, tol=1e-11).density)[1:]
    return mfg.Observations(game.grid.times[1:], density + np.random.default_rng(seed).normal(0, noise, density.shape))


def invert(seen, game=GAME, **options):
    return mfg.invert(game, seen, progress=False, **options)


def test_clean_data_give_the_map_and_the_objective_never_rises_at_a_fixed_prior():
    seen = observe()
    with jax.enable_x64(False):
        fit = invert(seen)
    assert fit.converged and relative_error(fit.mobility, TRUTH) < mfg.GaussNewton().tol
    same_prior = np.diff(fit.history.prior) == 0
    assert same_prior.any() and (np.diff(fit.history.objective)[same_prior] < 0).all()
    np.testing.assert_allclose(fit.predict(seen.times), seen.densities, atol=1e-4)


def test_the_noise_level_is_found_and_the_intervals_cover():
    covered, noises = [], []
    for seed in range(12):
        waves = np.cos(np.pi * np.outer(X + 0.5, np.arange(1, 9))) / np.arange(1, 9) ** 1.5
        truth = 0.7 * np.exp(0.3 * waves @ np.random.default_rng(100 + seed).normal(size=8))
        fit = invert(observe(0.01, seed, truth=truth))
        low, high = fit.interval(0.9)
        covered.append(np.mean((low < truth) & (truth < high)))
        noises.append(fit.noise)
    assert 0.8 < np.mean(covered) < 0.97 and abs(np.mean(noises) / 0.01 - 1) < 0.1


def test_the_interval_is_the_dense_laplace_posterior():
    fit = invert(observe(0.01), model=mfg.CosineMobility(1), method=mfg.GaussNewton(noise=0.01))
    high, low = (np.asarray(mfg.solve(GAME, fit.mobility * np.exp(h), tol=1e-11).density) for h in (1e-4, -1e-4))
    deviation = 0.01 / np.linalg.norm((high - low) / 2e-4)
    flat = invert(observe(0.01), model=mfg.CosineMobility(1, variation=1e-9), method=mfg.GaussNewton(noise=0.01))
    np.testing.assert_allclose(np.log(flat.interval(0.6827)[1] / flat.mobility), deviation, rtol=0.03)
    assert (fit.interval(0.9)[1] > flat.interval(0.9)[1]).all()


@pytest.mark.slow
def test_the_fit_does_not_depend_on_units():
    seen, heads, metres, seconds = observe(0.01), 300.0, 40.0, 90.0
    grid = mfg.Grid((24,), 6, bounds=((0, metres),), horizon=seconds)
    game = mfg.Game(grid, heads * GAME.initial, GAME.target, GAME.entropy / seconds, GAME.terminal)
    plain, physical = invert(seen), invert(mfg.Observations(seen.times * seconds, seen.densities * heads), game)
    np.testing.assert_allclose(physical.mobility * seconds / metres**2, plain.mobility, rtol=1e-6)
    np.testing.assert_allclose(physical.noise / heads, plain.noise, rtol=1e-6)


def test_a_second_instance_narrows_the_interval_and_compiles_nothing(compilations):
    other = mfg.Game(GRID, 1 + 0.5 * np.cos(2 * np.pi * X), 1 - X, terminal=0.4)
    first, second = observe(0.01), observe(0.01, 1, other)
    mask = np.random.default_rng(0).random(second.densities.shape) < 0.8
    second = mfg.Observations(second.times[1:], np.where(mask, second.densities, np.nan)[1:], mask[1:])
    alone = invert(first)
    compilations.clear()
    both = invert([first, second], [GAME, other])
    assert not compilations
    assert np.mean(np.log(np.divide(*both.interval()))) > np.mean(np.log(np.divide(*alone.interval())))
    assert relative_error(both.predict(second.times, 1)[mask[1:]], second.densities[mask[1:]]) < 0.015


class Bump(eqx.Module):
    height: jax.Array
    centre: jax.Array

    def __call__(self, point):
        return 0.6 + self.height * jnp.exp(-((point[0] - self.centre) ** 2) / 0.02)


def test_your_own_module_is_fitted():
    fit = invert(observe(), model=Bump(np.array(0.2), np.array(0.0)))
    np.testing.assert_allclose([fit.model.height, fit.model.centre], [0.5, 0.1], rtol=1e-4)
    with pytest.raises(ValueError, match="model starts with"):
        invert(observe(), model=Bump(np.array(-2.0), np.array(0.0)))


@pytest.mark.slow
def test_a_network_with_many_weights_is_fitted():
    assert relative_error(invert(observe(0.001), model=mfg.NeuralMobility(width=24)).mobility, TRUTH) < 0.03


@pytest.mark.slow
def test_a_robust_misfit_shrugs_off_outliers():
    seen = observe(0.002)
    spoiled = mfg.Observations(seen.times, seen.densities + (np.random.default_rng(0).random((6, 24)) < 0.05))
    plain, robust = invert(spoiled), invert(spoiled, misfit=lambda p, o: optax.huber_loss(p, o, delta=0.005))
    assert relative_error(robust.mobility, TRUTH) < relative_error(plain.mobility, TRUTH) / 4


def test_an_unfinished_fit_warns():
    with pytest.warns(RuntimeWarning, match="max_steps = 2"):
        assert not invert(observe(), method=mfg.GaussNewton(max_steps=2)).converged


@pytest.mark.slow
def test_the_adjoint_is_a_free_choice():
    fit = invert(observe(0.01), method=mfg.GaussNewton(adjoint=mo.Truncated(25)))
    np.testing.assert_allclose(fit.mobility, invert(observe(0.01)).mobility, rtol=0.01)


def test_a_model_that_fits_badly_gets_a_wide_interval():
    seen = observe(0.002)
    drift = 0.1 * np.sin(2 * np.pi * seen.times[:, None]) * np.sin(2 * np.pi * X)
    good, bad = invert(seen), invert(mfg.Observations(seen.times, seen.densities + drift))
    low, high = bad.interval(0.9)
    assert bad.converged and np.mean((low < TRUTH) & (high > TRUTH)) > 0.8
    assert np.mean(np.log(high / low)) > 5 * np.mean(-np.log(np.divide(*good.interval(0.9))))


@pytest.mark.slow
def test_nothing_is_claimed_where_no_mass_moves():
    game, truth, exact = exact_gaussian(32, 8, slope=1)
    fit = invert(observe(0.02, game=game, truth=truth), game)
    width, visited = -np.log(np.divide(*fit.interval(0.9))), exact.max(0)
    assert width[visited < 1e-2].mean() > 5 * width[visited > 3].mean()


def test_a_fine_pattern_beyond_the_first_modes_is_found():
    truth = 0.7 * np.exp(0.1 * np.cos(19 * np.pi * (X + 0.5)))
    assert relative_error(invert(observe(1e-4, truth=truth)).mobility, truth) < 0.02  # Missing it leaves 0.07.


def test_a_crowd_that_never_moves_leaves_the_prior():
    still = mfg.Game(GRID, np.ones(24), np.ones(24))
    low, high = invert(observe(game=still), still).interval(0.9)
    assert (high > 1000 * low).all()


@pytest.mark.slow
def test_three_dimensions_are_fitted_and_drawn():
    grid = mfg.Grid((6, 5, 4), 4, bounds=((0, 3), (0, 2), (0, 2)), horizon=2.0)
    x, y, z = grid.centres
    game, truth = mfg.Game(grid, 4 - x + y / 2, 1 + x + z, terminal=0.3), 1 + 0.3 * np.sin(x + y - z)
    fit = invert(observe(game=game, truth=truth), game)
    assert fit.converged and relative_error(fit.mobility, truth) < 1e-3
    assert "middle z" in fit.plot().axes[0].get_title()


def test_a_fit_stops_at_the_known_accuracy_of_its_data():
    seen = observe()
    fit = invert(mfg.Observations(seen.times, seen.densities, accuracy=0.01))
    assert fit.converged and "accuracy" in fit.message and len(fit.history) < len(invert(seen).history)
    assert fit.history.loss[-1] < 0.01**2
