"""The curvature that steers the default `invert`, against finite differences of `solve`."""

import functools
import logging

import jax
import numpy as np
import pytest
import scipy.linalg

import monoop_mfg as mfg
from monoop_mfg.likelihood import _curvature
from monoop_mfg.methods._stages import update_curvature

import suite
from game.stages import begin


def problem_on(cells, steps, order):
    grid = mfg.Grid((cells,), steps, order=order)
    (x,) = grid.centres
    game, times = mfg.Game(grid, 1 - 0.6 * np.sin(3 * x), 1 + 0.6 * np.sin(3 * x), terminal=0.2), np.linspace(0.1, 1, 6)
    seen = mfg.Observations(times, np.ones((6, cells)), np.random.default_rng(0).random((6, cells)) < 0.8)
    return begin(game, seen, model=mfg.CosineMobility(6))


def dense_curvature(state, problem):
    (game,), (instance,) = problem.likelihood.games, problem.likelihood.instances
    channel = instance.channels["densities"]

    def predicted(step):
        (field,) = state.basis.field(state.basis.moved(state.theta, step))
        density = np.asarray(mfg.solve(game, np.exp(field), tol=1e-11).density)
        return np.asarray(channel.view.moments.of(density))[np.asarray(channel.weights) > 0] / game.initial.mean()

    J = np.array([(predicted(h) - predicted(-h)) / 2e-4 for h in 1e-4 * np.eye(state.size)])
    return 2 * J @ J.T


@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.slow
def test_the_curvature_is_that_of_finite_differences_in_every_direction(order):
    state, problem = problem_on(24, 6, order)
    ratios = scipy.linalg.eigvalsh(update_curvature(state, problem).curvature, dense_curvature(state, problem))
    assert ratios.min() > 0.8 and ratios.max() < 1.2


@pytest.mark.slow
def test_a_coarser_grid_gives_the_curvature_within_a_factor_of_two_and_claims_no_more(monkeypatch, caplog):
    monkeypatch.setattr(_curvature, "_SMALL", 24 * 16)
    state, problem = problem_on(95, 40, 2)
    with caplog.at_level(logging.DEBUG, "monoop_mfg"):
        ratios = scipy.linalg.eigvalsh(update_curvature(state, problem).curvature, dense_curvature(state, problem))
    assert "grid (24,)" in caplog.text and ratios.min() > 0.5 and 0.95 < ratios.max() < 1.1


@pytest.mark.slow
def test_a_fit_that_starts_on_a_coarser_grid_ends_at_the_same_map(monkeypatch, capsys):
    grid = mfg.Grid((127,), 20, order=2)
    (x,) = grid.centres
    game = mfg.Game(grid, 1 - x, 1 + x, terminal=0.2)
    seen = suite.observe(np.asarray(mfg.solve(game, 0.7 + 0.2 * np.sin(7 * x)).density), 0.01)
    direct = mfg.invert(game, seen, progress=False)
    monkeypatch.setattr(_curvature, "_SMALL", 64 * 20)
    started, (low, high) = mfg.invert(game, seen), direct.interval(0.3)
    assert "starting on 64 cells" in capsys.readouterr().err and started.converged
    assert ((low < started.mobility) & (started.mobility < high)).all()


def test_a_coarser_grid_must_resolve_the_densities_and_the_modes():
    grid = mfg.Grid((256, 256), 32, order=2)
    x, y = grid.centres
    coarsest = functools.partial(_curvature.coarsest_grid, mfg.Game(grid, 1 + x, 1 + y))
    broad, narrow = (0.01 + np.exp(-(x**2 + y**2) / (2 * width**2))[None] for width in (0.1, 0.008))
    assert coarsest(broad, np.array([10, 10])) == mfg.Grid((32, 32), 16, order=2)
    assert (
        coarsest(broad, np.array([10, 40])).shape == (64, 64) and coarsest(narrow, np.array([10, 10])).shape[0] >= 128
    )


@pytest.mark.parametrize(
    ("cells", "size", "expected"), [(256, 300, 64), (128, 300, 64), (128, 1000, 32), (64, 100, 32)]
)
def test_a_curvature_takes_a_better_grid_if_that_costs_little(cells, size, expected):
    grid = mfg.Grid((cells, cells), 32, order=2)
    game = mfg.Game(grid, *(1 + grid.centres))
    assert _curvature.curvature_grid(game, game.initial[None], np.array([16, 16]), size).shape == (expected, expected)


def test_pooled_rows_give_every_direction_to_a_like_relative_error():
    entries, scales = 5 * _curvature.MOST_ROWS + 3, np.geomspace(1, 1e-6, 40)[:, None]
    rows = np.cos(np.outer(np.arange(40), np.linspace(0, np.pi, entries)))
    pooled = _curvature.pooling(entries, 0)(scales * rows) / scales
    ratios = scipy.linalg.eigvalsh(pooled @ pooled.T, rows @ rows.T)
    assert pooled.shape[1] <= _curvature.MOST_ROWS and ratios.min() > 0.85 and ratios.max() < 1.15


def test_a_thread_computes_in_float64_on_the_default_device():
    _, problem = problem_on(24, 6, 1)
    (found,) = problem.likelihood.devices.together(lambda _: jax.numpy.zeros(1), [0], small=True)
    assert found.dtype == np.float64
