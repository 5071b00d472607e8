"""`invert` at order 2, on data from continuous games."""

import dataclasses

import numpy as np
import pytest

import monoop as mo
import monoop_mfg as mfg
from monoop_mfg.game._regrid import regrid
from monoop_mfg.likelihood import _correction
from monoop_mfg.methods import _stages
from monoop_mfg.methods._extrapolate import correct_for_grid
from monoop_mfg.methods._minimise import descend, objective
from monoop_mfg.problem._resample import cell_means, point_values
from monoop_mfg.storage import _checkpoint
from monoop_mfg.unknowns import _bases, _joint_basis
from monoop_mfg.unknowns._spectra import pointwise_variance, to_fields

import suite
from game.stages import begin
from problems import relative_error


def line(cells, order=2):
    grid = mfg.Grid((cells,), cells // 4, order=order)
    (x,), sinc = grid.centres, np.sinc(3 / (2 * np.pi * cells))  # The mean of sin(3 x) over a cell.
    game = mfg.Game(grid, 1 - 0.6 * sinc * np.sin(3 * x), 1 + 0.6 * sinc * np.sin(3 * x), terminal=0.2)
    return game, 0.6 + 0.3 * x + 0.5 * np.exp(-((x - 0.1) ** 2) / 0.03)


GAME, TRUTH = line(24)


@pytest.fixture(scope="module")
def exact():
    return mfg.restrict(np.asarray(mfg.solve(*line(24 * 16)).density)[::16], (24,))


def invert(densities, noise=0.0, game=GAME, **options):
    return mfg.invert(game, suite.observe(densities, noise), progress=False, **options)


@pytest.fixture(scope="module")
def noisy(exact):
    return invert(exact, 0.01)


@pytest.mark.parametrize(("old", "new"), [(12, 24), (13, 7), (9, 18), (16, 8)])
def test_polynomials_pass_between_grids_unchanged(old, new):
    def means(n):
        return np.diff(np.polyval([1, -2, 3, 1, 2, 0], np.linspace(0, 1, n + 1))) * n

    def values(n):
        return np.polyval([1, -2, 3, 1, 2, 5], (np.arange(n) + 0.5) / n)

    np.testing.assert_allclose(cell_means(np.outer(means(old), means(8)), (new, 16)), np.outer(means(new), means(16)))
    np.testing.assert_allclose(point_values(values(old), (new,)), values(new))


def test_a_finer_game_keeps_each_cells_mass_its_empty_cells_and_its_walls():
    grid, random = mfg.Grid((7, 5), 2), np.random.default_rng(0)
    walls = np.zeros(grid.shape, bool)
    walls[3, 1:] = True
    initial, target = 10 ** random.uniform(-30, 0, (2, 7, 5)) * (random.random((2, 7, 5)) < 0.8) * ~walls
    fine = regrid(mfg.Game(grid, initial, target, walls=walls), mfg.Grid((14, 10), 4))
    assert np.array_equal(fine.walls, np.kron(walls, np.ones((2, 2))))
    assert np.array_equal(fine.target > 0, np.kron(target > 0, np.ones((2, 2))))
    np.testing.assert_allclose(mfg.restrict(fine.initial, (7, 5)), initial, rtol=1e-12)


def test_the_pointwise_variance_is_the_sum_over_the_cosines():
    variances = np.random.default_rng(0).random((6, 5))
    cosines = to_fields(np.eye(30).reshape(30, 6, 5), (4, 5), (False, False))
    np.testing.assert_allclose(
        pointwise_variance(variances, (4, 5), (False, False)), np.tensordot(variances.ravel(), cosines**2, 1)
    )


@pytest.mark.slow
def test_the_correction_takes_the_grids_error_out_of_the_map_and_the_prediction(exact):
    fit, bare = invert(exact), invert(exact, method=mfg.GaussNewton(correct=False))
    assert fit.converged and relative_error(fit.mobility, TRUTH) < relative_error(bare.mobility, TRUTH) / 3
    assert "The grid limits the map" in fit.message and "limits" not in bare.message
    own = np.asarray(mfg.solve(GAME, fit.mobility).density)
    assert relative_error(fit.predict(GAME.grid.times), exact) < relative_error(own, exact) / 5


def test_without_the_correction_the_schemes_own_data_give_the_map():
    fit = invert(np.asarray(mfg.solve(GAME, TRUTH, tol=1e-11).density), method=mfg.GaussNewton(correct=False))
    assert fit.converged and relative_error(fit.mobility, TRUTH) < 1e-3


def test_short_of_memory_the_error_comes_from_a_coarser_grid_and_the_fit_says_so(exact, monkeypatch):
    monkeypatch.setattr(_correction, "machine_memory", lambda: 1.0)
    fit, bare = invert(exact), invert(exact, method=mfg.GaussNewton(correct=False))
    assert "from a coarser grid" in fit.message
    assert relative_error(fit.mobility, TRUTH) < relative_error(bare.mobility, TRUTH)


@pytest.mark.parametrize(("noise", "finer"), [(0.05, False), (0.0, True)])
def test_a_large_fit_solves_on_a_finer_grid_only_if_its_data_can_tell(exact, monkeypatch, noise, finer):
    usual, sources, estimate = invert(exact, noise), [], _correction.grid_error
    monkeypatch.setattr(_correction, "_LARGE", 0)
    monkeypatch.setattr(_correction, "grid_error", lambda *given: sources.append(given[3]) or estimate(*given))
    fit = invert(exact, noise)
    assert sources[0] == _correction.Source.COARSER and (sources[-1] == _correction.Source.FINER) == finer
    assert fit.converged and "memory" not in fit.message
    # Without noise, the error on so coarse a grid varies that much with the way that a fit takes.
    assert relative_error(fit.mobility, TRUTH) < (2 if finer else 1.3) * relative_error(usual.mobility, TRUTH)


def test_a_fit_goes_on_beyond_its_dense_curvature(monkeypatch, tmp_path):
    truth = TRUTH - 0.2 * np.exp(-((GAME.grid.centres[0] + 0.2) ** 2) / 0.004)
    densities, method = np.asarray(mfg.solve(GAME, truth).density), mfg.GaussNewton(correct=False)
    dense = invert(densities, 1e-4, method=method)
    for module in (_bases, _joint_basis):
        monkeypatch.setattr(module, "MOST_MODES", 12)
    monkeypatch.setitem(_bases._FIRST_MODES, 1, 12)
    monkeypatch.setattr(_checkpoint, "_PATIENCE", 0)
    fit, resumed = (invert(densities, 1e-4, method=method, checkpoint=tmp_path / "state") for _ in range(2))
    assert fit.converged and fit.history.modes[-1] > 18 and np.array_equal(fit.mobility, resumed.mobility)
    assert relative_error(fit.mobility, truth) < 2 * relative_error(dense.mobility, truth) < 0.02
    low, high = fit.interval(0.9)
    assert np.mean((low < truth) & (truth < high)) > 0.85


def test_a_finer_solve_that_fails_is_reported(exact, monkeypatch):
    monkeypatch.setattr(_correction, "grid_error", lambda *_: None)
    assert "could not be estimated" in invert(exact, 0.01).message


def test_samples_have_the_intervals_spread_and_survive_saving(noisy, tmp_path):
    assert "The noise limits the map" in noisy.message
    maps, (low, high) = noisy.sample(2000, seed=3), noisy.interval(0.9)
    assert maps.shape == (2000, 24) and np.abs(np.mean((low < maps) & (maps < high), 0) - 0.9).max() < 0.03
    noisy.save(tmp_path / "fit.npz")
    assert np.array_equal(mfg.load(tmp_path / "fit.npz").sample(5, 3), maps[:5])
    assert not np.array_equal(noisy.sample(5, 4), maps[:5])
    with pytest.raises(ValueError, match="n must be a whole number"):
        noisy.sample(0)


def test_samples_are_whole_maps_that_explain_the_data_as_a_posterior_should(noisy):
    def excess(mobility):  # Over the best fit, in units of the noise's variance.
        return np.sum((np.asarray(mfg.solve(GAME, mobility).density) - best) ** 2) / noisy.noise**2

    maps, best = noisy.sample(40), np.asarray(mfg.solve(GAME, noisy.mobility).density)
    shuffled = np.random.default_rng(0).permuted(maps, axis=0)  # The same intervals, without the correlations.
    whole = np.mean([excess(each) for each in maps])
    assert 3 < whole < 24 and np.mean([excess(each) for each in shuffled]) > 2 * whole


def test_each_stage_does_its_one_job_and_changes_no_state(exact):
    first, problem = begin(GAME, suite.observe(exact, 0.01))
    assert correct_for_grid(first, problem) is first  # The first map is too far off to be worth it.
    curved = _stages.update_curvature(first, problem)
    assert curved.curvature.shape == (first.size,) * 2 and _stages.update_curvature(curved, problem) is curved
    warm = _stages.choose_noise(curved, problem)
    assert 2 * 0.01**2 < warm.temperature < first.temperature
    assert not np.array_equal(_stages.choose_prior(warm.but(round=1), problem).prior, first.prior)
    lower = descend(warm, problem)
    assert objective(lower) == pytest.approx(objective(warm) - lower.fall) and lower.fall > 0
    assert np.array_equal(descend(warm, problem).theta, lower.theta) and not warm.theta.any()
    cooling = lower.but(cooling=True)
    assert _stages.refine(cooling, problem) is cooling
    with pytest.raises(dataclasses.FrozenInstanceError):
        lower.size = 1


def test_a_file_gets_plain_lines_that_say_what_is_being_done(exact, capsys):
    mfg.invert(GAME, suite.observe(exact, 0.01))
    said = capsys.readouterr().err
    assert all(word in said for word in ("compiling", "curvature", "round 2", "grid's error")) and "\r" not in said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invert. the loss had not levelled off")
@pytest.mark.parametrize("metric", ["scalar", "matched"])
def test_descent_runs_at_order_2(exact, metric):
    method = mfg.Descent(mo.Truncated(25), 400, metric=metric)
    fit = invert(exact, model=mfg.CosineMobility(10), method=method)
    assert fit.converged and relative_error(fit.mobility, TRUTH) < 0.09  # With ten cosines, order 1 leaves 0.145.


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("ridge", 0.01), ("random-1", 0.04)])
def test_a_continuous_game_in_the_plane_is_recovered_and_covered(name, most):
    game, seen, truth = suite.problem(name, 2)
    fit = mfg.invert(game, seen, progress=False)
    low, high = fit.interval(0.9)
    assert (
        fit.converged and relative_error(fit.mobility, truth) < most and np.mean((low < truth) & (truth < high)) > 0.7
    )
