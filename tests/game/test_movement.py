"""Fits to velocities and fluxes."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import monoop_mfg as mfg
from monoop_mfg.methods._stages import update_curvature

from game.stages import begin
from game.test_continuous_fits import GAME, TRUTH, line
from problems import relative_error

TIMES = GAME.grid.times[1:] - GAME.grid.time_step / 2


@pytest.fixture(scope="module")
def world():
    """From a grid fifteen times finer: cell means of densities and fluxes, and -c u' at the cells' centres."""
    game, mobility = line(24 * 15)
    found = mfg.solve(game, mobility)
    velocity = -mobility * np.gradient(np.asarray(found.value), game.grid.spacing[0], axis=1)
    middle = (np.asarray(found.density[1:]) + np.asarray(found.density[:-1])) / 2
    densities, fluxes = mfg.restrict(np.asarray(found.density)[::15], (24,)), mfg.restrict(middle * velocity, (6, 24))
    return dict(densities=densities, velocities=velocity[7::15, None, 7::15], fluxes=fluxes[:, None])


def observe(world, **noises):
    noisy = {kind: np.random.default_rng(len(kind)).normal(world[kind], noise) for kind, noise in noises.items()}
    snapshots = (GAME.grid.times, noisy.pop("densities")) if "densities" in noisy else ()
    return mfg.Observations(*snapshots, **{kind: mfg.Vectors(TIMES, values) for kind, values in noisy.items()})


def invert(seen, **options):
    return mfg.invert(GAME, seen, progress=False, **options)


@pytest.mark.parametrize("kind", ["velocities", pytest.param("fluxes", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_movement_alone_gives_the_map_and_is_saved(world, kind, tmp_path):
    fit = invert(observe(world, **{kind: 3e-4}))
    assert fit.converged and fit.noise is None and relative_error(fit.mobility, TRUTH) < 0.02
    assert relative_error(fit.predict_velocities(TIMES), world["velocities"]) < 0.01
    fit.save(tmp_path / "fit")
    again = mfg.load(tmp_path / "fit")
    assert np.array_equal(getattr(again.observations[0], kind).values, getattr(fit.observations[0], kind).values)
    assert np.array_equal(again.predict_velocities([0.3]), fit.predict_velocities([0.3]))
    solved = dataclasses.replace(again, _velocities={}).predict_velocities(TIMES)
    assert relative_error(solved, world["velocities"]) < 0.02 and "Mobility" in again.plot().axes[0].get_title()


@pytest.mark.slow
def test_the_curvature_of_velocities_is_that_of_finite_differences(world):
    weights = np.random.default_rng(0).random((6, 24))
    seen = mfg.Observations(velocities=mfg.Vectors(TIMES, world["velocities"], weights))
    state, problem = begin(GAME, seen, mfg.CosineMobility(5))

    def gradient(step):
        moved = state.basis.moved(state.theta, step)
        point = problem.likelihood.evaluate(
            state.basis.field(moved), state.point.solved, state.point.detail, 1e-10, 1e-7
        )
        return point.loss, state.basis.pull(moved, point.gradient, 5), problem.likelihood.predictions(point)[0][1]

    (ups, _, highs), (downs, _, lows) = (zip(*map(gradient, h * np.eye(5)), strict=True) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(gradient(np.zeros(5))[1], np.subtract(ups, downs) / 2e-4, rtol=1e-4)
    J = (np.subtract(highs, lows)[:, :, 0] / 2e-4 * np.sqrt(weights / weights.mean())).reshape(5, -1)
    dense = 2 * J @ J.T / np.average(world["velocities"][:, 0] ** 2, weights=weights)
    ratios = scipy.linalg.eigvalsh(update_curvature(state, problem).curvature, dense)
    assert ratios.min() > 0.7 and ratios.max() < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("noises", [dict(densities=0.3, velocities=3e-4), dict(densities=1e-3, velocities=0.1)])
def test_each_kind_has_its_own_noise_so_that_a_poor_one_does_no_harm(world, noises):
    both, alone = invert(observe(world, **noises)), [invert(observe(world, **{k: v})) for k, v in noises.items()]
    best, worst = sorted(relative_error(fit.mobility, TRUTH) for fit in alone)
    assert both.converged and relative_error(both.mobility, TRUTH) < 1.5 * best < worst / 3
    assert both.noise == pytest.approx(noises["densities"], rel=0.25)


@pytest.mark.slow
def test_counts_have_the_noise_of_counts(world):
    counts = np.random.default_rng(0).poisson(400 * world["densities"]) / 400
    fit = invert(mfg.Observations(GAME.grid.times, counts, counted=True))
    assert fit.converged and fit.noise == pytest.approx(400**-0.5, rel=0.15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mfg.Vectors([0.5], np.ones((1, 2, 24))), "one component an axis"),
        (lambda: mfg.Vectors([0.5], np.ones((1, 1, 24)), np.zeros(24)), "no vector is observed"),
        (lambda: mfg.Vectors([0.5], np.full((1, 1, 24), np.nan)), "finite wherever weights"),
        (lambda: mfg.Observations(velocities=np.ones(3)), "must be Vectors"),
        (lambda: mfg.Observations(), "needs times and densities, or else"),
        (lambda: mfg.Observations([1.0], [[-1.0]], counted=True), "since they are counted"),
        (lambda: invert(mfg.Observations(fluxes=mfg.Vectors([0.5], np.ones((1, 1, 9))))), "fluxes has shape"),
        (lambda: invert(mfg.Observations(fluxes=mfg.Vectors([2.0], np.ones((1, 1, 24))))), "within the horizon"),
    ],
)
def test_bad_movement_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
