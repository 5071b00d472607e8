"""What a film tells of its own noise, without any game."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import monoop_mfg as mfg
from monoop_mfg.discrete._motion import View
from monoop_mfg.likelihood._adequacy import judge
from monoop_mfg.likelihood._channels import Camera, Channel, SquaredError
from monoop_mfg.problem._grain import grain, looks_counted
from monoop_mfg.unknowns._denoise import denoise, latent_of, softened

from problems import relative_error

SHAPES = st.sampled_from([(400,), (32, 32), (150, 90), (16, 12, 14)])
SCALES = st.integers(-12, 12).map(lambda power: 10.0**power)
SEEDS = st.integers(0, 999)


def crowd(shape, frames=9):
    """A peak that crosses an even ground."""
    times, places = np.linspace(-0.2, 0.2, frames), mfg.Grid(shape, 1).centres
    return np.array([0.3 + 3 * np.exp(-sum((x - t) ** 2 for x in places) / 0.06) for t in times])


@given(SHAPES, SCALES, st.sampled_from([0.02, 0.3]), st.sampled_from([0, 0.2]), st.sampled_from("fd"), SEEDS)
def test_the_level_of_the_noise_is_found(shape, scale, level, unseen, dtype, seed):
    random, clean = np.random.default_rng(seed), crowd(shape)
    film = (scale * (clean + random.normal(0, level, clean.shape))).astype(dtype)
    assert grain(film, 1.0 * (random.random(film.shape) > unseen)).level == pytest.approx(scale * level, rel=0.15)


@given(SHAPES, SCALES, SEEDS)
def test_counts_are_told_from_even_noise(shape, scale, seed):
    random, clean = np.random.default_rng(seed), crowd(shape)
    films = random.poisson(40 * clean), clean + random.normal(0, 0.03, clean.shape)
    assert [looks_counted(scale * film, np.ones(film.shape, bool)) for film in films] == [True, False]


@given(SCALES, SCALES)
def test_softening_can_be_undone(density, softness):
    assert softened(latent_of(np.array([density]), softness), softness) == pytest.approx([density], rel=1e-9, abs=0)


@given(st.sampled_from([(400,), (32, 32)]), SCALES, st.sampled_from([0, 1 / 3]), st.booleans(), SEEDS)
def test_a_denoised_snapshot_is_positive_and_nearer_the_truth(shape, scale, unseen, counted, seed):
    random, clean = np.random.default_rng(seed), crowd(shape)[0]
    noisy = random.poisson(25 * clean) / 25 if counted else clean + random.normal(0, 0.2, shape)
    level, seen = 0.2 * (clean.mean() ** 0.5 if counted else 1), random.random(shape) > unseen
    found = denoise(scale * noisy * seen, seen, None, mfg.Grid(shape, 1), scale * level, counted).density / scale
    assert found.min() > 0 and relative_error(found, clean) < relative_error(noisy, clean) / 2


@pytest.mark.parametrize("first", [1, 6, 15])
def test_a_hidden_band_is_filled_to_a_few_per_cent(first):
    x, y = (grid := mfg.Grid((32, 32), 1)).centres
    clean, seen = np.exp(0.3 * x + 1.2 * y + np.exp(-((x - 0.1) ** 2 + (y + 0.2) ** 2) / 0.08) / 2), x < 1
    seen[:, first : first + 11] = False
    noisy = clean + np.random.default_rng(0).normal(0, 0.002, grid.shape)
    found = denoise(noisy * seen, seen, None, grid, 0.002, False).density
    assert np.sqrt(np.mean((found - clean)[~seen] ** 2)) < 0.04


def verdict(observed, predicted):
    grid, times = mfg.Grid(observed.shape[1:], 8), np.linspace(0, 1, len(observed))
    seen, one = np.ones(observed.shape), np.ones(())
    view, camera = View.on(grid, "densities", times), Camera.of(observed, seen > 0)
    channel = Channel(view, times, observed, seen, np.zeros(()), one, SquaredError(one), camera)
    return judge(channel, predicted, 0 * seen, counted=False)


@given(SHAPES, SEEDS)
def test_noise_raises_no_doubt_even_if_it_is_uneven_or_has_outliers(shape, seed):
    random, clean = np.random.default_rng(seed), crowd(shape)
    for noise in (random.normal(0, 0.05, clean.shape) * clean**0.5, 0.05 * random.standard_t(4, clean.shape)):
        assert verdict(clean + noise, clean) == ([], [])


@pytest.mark.parametrize(("height", "doubt"), [(0.02, "have a pattern"), (0.3, "times the noise")])
def test_a_wave_in_the_residuals_is_doubted_even_below_the_noise(height, doubt):
    clean, (x, _) = crowd((32, 32)), mfg.Grid((32, 32), 1).centres
    film = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape) + height * np.sin(2 * np.pi * x)
    (found,) = verdict(film, clean).doubts
    assert doubt in found


def test_a_gain_that_flickers_is_allowed_for_and_one_that_drifts_is_doubted():
    random, clean = np.random.default_rng(0), crowd((32, 32), 17)
    gains = np.exp(random.normal(0, 0.1, 17)), np.linspace(1, 1.5, 17)
    flicker, drift = (
        verdict(g[:, None, None] / g.mean() * clean + random.normal(0, 0.02, clean.shape), clean) for g in gains
    )
    assert not flicker.doubts and float(flicker.notes[0].split()[4][:-1]) == pytest.approx(
        100 * np.log(gains[0]).std(), abs=0.1
    )
    assert len(drift.doubts) == 1 and "drifts by a factor of 1.5" in drift.doubts[0]
