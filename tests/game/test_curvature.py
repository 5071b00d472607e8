"""The curvature that steers the default `invert`, by columns and by samples."""

import logging

import jax
import numpy as np
import pytest
import scipy.linalg

import monoop_mfg as mfg
from monoop_mfg.inverse import _curvature

from problems import relative_error


def sampled(factors):
    random, drawn = np.random.default_rng(0), np.zeros(len(factors), int)

    def draw(counts):
        drawn[:] += counts
        return [
            random.normal(size=(count, len(factor))) @ factor for count, factor in zip(counts, factors, strict=True)
        ]

    return _curvature.sampled_covariance(draw, len(factors), factors[0].shape[1]), drawn


@pytest.mark.parametrize("weights", [[1.0] * 10, [1.0] + [1e-4] * 9, [1.0] + [0.0] * 9])
def test_samples_give_every_direction_to_a_like_relative_error(weights):
    random, scales = np.random.default_rng(1), np.geomspace(1, 1e-6, 150)
    factors = [weight * random.normal(size=(400, 150)) for weight in weights]
    estimate, drawn = sampled([factor * scales for factor in factors])
    ratios = scipy.linalg.eigvalsh(estimate / scales / scales[:, None], sum(factor.T @ factor for factor in factors))
    assert ratios.min() > 0.22 and ratios.max() < 2.4  # The Marchenko-Pastur edges at four samples each: 0.25, 2.25.
    assert drawn.sum() < 8 * 150


def test_sampling_ends_even_if_nothing_is_known():
    assert not sampled([np.zeros((3, 20))] * 4)[0].any()


GRID = mfg.Grid((24,), 6)
(X,) = GRID.centres
TRUTH = 0.6 + 0.5 * np.exp(-((X - 0.1) ** 2) / 0.02)
GAMES = [mfg.Game(GRID, 1 - 0.6 * np.sin(3 * X + k), 1 + 0.6 * np.sin(3 * X + k), terminal=0.2) for k in range(24)]


def many_instances(noise, **options):
    random, clean = np.random.default_rng(0), (mfg.solve(game, TRUTH, tol=1e-11).density for game in GAMES)
    seen = [mfg.Observations(GRID.times, density + random.normal(0, noise, density.shape)) for density in clean]
    return mfg.invert(GAMES, seen, model=mfg.CosineMobility(24), progress=False, **options)


def test_many_instances_are_sampled_and_give_the_fit_of_the_columns(monkeypatch, caplog):
    with caplog.at_level(logging.DEBUG, "monoop_mfg"):
        fit = many_instances(0.02)
        assert "samples" in caplog.text
        caplog.clear()
        monkeypatch.setattr(_curvature, "_FEWEST_SAMPLES", 10**9)
        exact = many_instances(0.02)
        assert "samples" not in caplog.text
    deviation, exact_deviation = (np.log(each.interval(0.6827)[1] / each.mobility) for each in (fit, exact))
    assert fit.converged and (np.abs(np.log(fit.mobility / exact.mobility)) < exact_deviation / 2).all()
    np.testing.assert_allclose(deviation, exact_deviation, rtol=0.15)


def test_a_sampled_curvature_recovers_the_map_from_clean_data():
    fit = many_instances(0.0)
    assert fit.converged and relative_error(fit.mobility, TRUTH) < mfg.GaussNewton().tol


@pytest.mark.slow
def test_a_mesh_draws_the_same_samples():
    shared = many_instances(0.02, mesh=jax.sharding.Mesh(jax.devices(), ("instances",)))
    np.testing.assert_allclose(shared.interval(), many_instances(0.02).interval(), rtol=1e-9)
