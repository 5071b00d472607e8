"""Edges, what passes for ground, and other runs."""

import agents
import crowds
import numpy as np
import obstacles
import pandas as pd
import pytest
import terrain
from data.test_study import SCENE, speed, stream

import monoop_mfg as mfg
from monoop_mfg.methods import _gauss_newton
from monoop_mfg.problem._earth import Plane
from monoop_mfg.study._carried import best_carried
from monoop_mfg.study._current import best_currents
from monoop_mfg.study._halves import halve
from monoop_mfg.study._scenes import lay_out
from monoop_mfg.unknowns._edge_basis import Jumps
from monoop_mfg.unknowns._spectra import Box

import problems

SLOW = pytest.mark.slow


@pytest.mark.parametrize(("shape", "periodic"), [((9,), True), ((20, 18), "y"), ((3, 4, 5), False)])
def test_the_patches_coordinates_agree_with_their_fields_before_and_after_a_new_prior(shape, periodic):
    basis, random = Jumps(Box.of(mfg.Grid(shape, 1, periodic=periodic))), np.random.default_rng(0)
    step, other, gradient = *random.normal(size=(2, basis.limit)), random.normal(size=shape)
    theta = basis.moved(basis.start, step)
    np.testing.assert_allclose(basis.coordinates(theta, basis.limit), step, atol=1e-9)
    assert np.vdot(basis.field(theta), gradient) == pytest.approx(step @ basis.pull(theta, gradient, basis.limit))
    new, turn = basis.reweighed(theta, step, 0.1 * np.eye(basis.limit))
    np.testing.assert_allclose(basis.push(new, other[None]), basis.push(theta, (turn @ other)[None]), atol=1e-9)


def test_regrouping_keeps_an_obstacle_that_the_first_patches_would_blur():
    x, y = (grid := mfg.Grid((32, 32), 1)).centres
    basis, field = Jumps(Box.of(grid)), 1.0 * (np.hypot(x - 0.1, y) < 0.2)
    theta = np.concatenate([field.ravel(), basis.start[field.size :]])
    np.testing.assert_allclose(basis.field(basis.regrouped(theta, field)), field, atol=1e-12)


@SLOW
def test_a_study_of_a_film_finds_an_obstacle_on_flat_ground(tmp_path):
    study = mfg.study_snapshots(obstacles.film("obstacle-0"), progress=False)
    study.fit.save(tmp_path / "fit")
    found = obstacles.judged("obstacle-0", mfg.load(tmp_path / "fit"))
    assert "Kept edges" in str(study) and study.fit.unknown == ("mobility",) and not study.doubts
    assert found["spread"] < 0.05 and 1 / 1.5 < found["contrast"] < 1.5 and found["covered"] > 0.8


@SLOW
def test_a_fit_with_edges_resumes_to_the_same_map(tmp_path, monkeypatch):
    (x,) = (grid := mfg.Grid((96,), 32, order=2)).centres
    world = mfg.solve(mfg.Game(grid, 1 - x, 1 + x, 0.02, 0.2), np.where(abs(x) < 1 / 6, 0.25, 1.0)).density
    scene = mfg.from_snapshots(mfg.restrict(world[::2], (24,)) + np.random.default_rng(0).normal(0, 0.001, (17, 24)))

    def fitted(**options):
        return mfg.invert(scene.game, scene.observations, model=mfg.PiecewiseMobility(), progress=False, **options)

    def interrupted(state, problem, usual=_gauss_newton.one_round):
        if state.round == 3:
            raise KeyboardInterrupt
        return usual(state, problem)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_gauss_newton, "one_round", interrupted)
        patch.setattr("monoop_mfg.storage._checkpoint._PATIENCE", 0)
        fitted(checkpoint=tmp_path / "a.npz")
    whole = fitted().mobility
    np.testing.assert_allclose(fitted(checkpoint=tmp_path / "a.npz").mobility, whole, rtol=1e-3)
    assert whole[10:14].max() < np.median(whole) / 2


@pytest.mark.parametrize(("seed", "keeps_areas"), [(1, True), (2, False)])
def test_regression_finds_a_current_and_tells_whether_it_gathers(seed, keeps_areas):
    halves = halve(lay_out([crowds.drifters(seed, 300)], cells=20, steps=4)[0])
    keeping, free = best_currents(halves, 0.0)
    (scene,) = halves[0]
    truth = np.moveaxis(crowds.current(seed)(np.moveaxis(scene.game.grid.centres, 0, -1)), -1, 0)
    weights = scene.observations.velocities.weights.sum(0)
    assert np.sum(weights * (free.of([scene]) - truth) ** 2) < 0.1**2 * np.sum(weights * truth**2)
    assert (keeping.error < 1.2 * free.error) == keeps_areas


@pytest.mark.parametrize("seed", [0, 4])
def test_optical_flow_finds_the_current_under_a_patch_despite_gaps(seed):
    film = crowds.slick(seed)
    film[np.random.default_rng(0).random(film.shape) < 0.02] = np.nan
    scene = mfg.from_snapshots(film, bounds=[(-0.8, 0.8)] * 2)
    found, weights = best_carried([scene]), np.nanmean(film, 0) > 0.5
    truth = np.moveaxis(crowds.current(seed)(np.moveaxis(scene.game.grid.centres, 0, -1)), -1, 0)
    assert np.sum(weights * (found.current - truth) ** 2) < 0.15**2 * np.sum(weights * truth**2)
    assert found.error < 0.1 * found.still


def test_optical_flow_follows_a_wave_round_a_circle_but_not_one_that_fades():
    (x,), times = mfg.Grid((24,), 1).centres, np.linspace(0, 1, 9)[:, None]
    waves = [1 + 0.5 * np.exp(-rate * times) * np.sin(2 * np.pi * (x - 0.7 * times)) for rate in (0, 2)]
    steady, fading = (best_carried([mfg.from_snapshots(own, periodic=True)]) for own in waves)
    np.testing.assert_allclose(steady.current, 0.7, atol=0.01)
    assert steady.error < 0.02 * steady.still and fading.error > 0.2 * fading.still


@SLOW
def test_a_film_of_a_drifting_patch_gets_a_current_and_no_map():
    with pytest.warns(RuntimeWarning, match="residuals"):
        study = mfg.study_snapshots(crowds.slick(4), progress=False)
    assert "a steady current" in study.doubts[0] and np.ptp(study.fit.mobility) == 0


@SLOW
def test_drifters_get_a_current_and_no_map():
    study = mfg.study_tracks(crowds.drifters(1, 300), progress=False)
    assert "a steady current" in str(study).splitlines()[0] and np.std(np.log(study.fit.mobility)) < 1e-9
    assert isinstance(study.fit.games[0].terms[0], mfg.terms.Drift) and study.error < study.constant / 4


@SLOW
def test_an_even_crowd_whose_flow_is_nearly_steady_is_no_current():
    study = mfg.study_tracks(agents.simulate("valley", 300), progress=False)
    found = agents.judge(study.fit, "valley")
    assert not study.doubts and found["error"] < 0.7 * found["constant"]


@SLOW
def test_agents_who_slow_each_other_leave_an_even_floor_even():
    study = mfg.study_tracks(agents.simulate("crowded-1", 1000, cells=64), progress=False)
    assert "crowding.scale" in study.fit.unknown and "Kept crowding" in str(study) and not study.doubts
    assert agents.judge(study.fit, "crowded-1", 64)["error"] < 0.1


@SLOW
def test_no_further_term_takes_the_place_of_slow_ground():
    study = mfg.study_tracks(stream(300), terms=["drift", "crowding", "ceiling", "growth", "exits"], **SCENE)
    assert sum(note.startswith(("Tried", "Kept")) for note in study.notes) >= 5
    (x,) = study.fit.grid.centres
    assert np.corrcoef(np.log(study.fit.mobility[3:-3]), np.log(speed(x[3:-3])))[0, 1] > 0.8


@SLOW
def test_a_saved_map_predicts_a_run_the_other_way_with_the_same_draws(tmp_path):
    study = mfg.study_tracks([stream(300), stream(200, 1, -1)], **SCENE)
    assert len(study.runs) == 2 and (study.runs.error < np.minimum(study.runs.constant, study.runs.mean_field)).all()
    study.fit.save(tmp_path / "fit")
    ahead = mfg.forecast(mfg.load(tmp_path / "fit"), stream(400, 2, -1), draws=10)
    (x,), (low, high) = study.fit.grid.centres, ahead.interval(0.8, of="velocity")
    np.testing.assert_allclose(ahead.velocity.mean(0)[0, 3:-3], -speed(x[3:-3]), atol=0.15)
    np.testing.assert_allclose(mfg.forecast(study, stream(400, 2, -1), draws=10).densities, ahead.densities, atol=1e-9)
    assert 0 < np.median(high - low) < np.ptp(speed(x)) / 3, "narrow enough to tell the slow stretch"
    with pytest.raises(ValueError, match=r"must have the fit's \(24,\) cells"):
        mfg.forecast(study, mfg.from_tracks(stream(50)))


@SLOW
@pytest.mark.skipif(not problems.DATA.exists(), reason="the real tracks are not beside the checkout")
def test_each_run_along_a_corridor_is_predicted_from_the_others():
    runs = mfg.study_tracks(list(map(terrain.read, terrain.corridor())), terms=(), progress=False).runs
    assert (runs.error < np.minimum(runs.constant, runs.mean_field)).all()


def test_runs_of_unlike_length_share_their_unit_of_time():
    def run(hours):
        times = ["2020-01-01T00:00", f"2020-01-01T{hours:02}:00"]
        return mfg.read_tracks(pd.DataFrame({"id": [1, 1], "time": times, "x": [0, 1]}))

    assert [own.scene().game.grid.horizon for (own,) in lay_out([run(1), run(10)])] == [60, 600]


@SLOW
def test_the_picture_explains_its_grey_has_degrees_and_holds_every_agent():
    ways = agents.simulate("crowded-1", 100, cells=64)
    tracks = mfg.Tracks(ways.ids, ways.times, 100 * ways.positions, labels=Plane(8.0, 50.0, "km").labels)
    figure = mfg.study_tracks(tracks, terms=(), bounds=[(-30, 45), (-45, 45)], cells=12, progress=False).plot()
    (axes,) = [each for each in figure.axes if each.get_title() == "Mobility"]
    assert axes.get_xlim()[0] <= tracks.positions[:, 0].min() < -30 and axes.get_xlabel() == "longitude"
    assert dict(zip((t.get_text() for t in axes.get_yticklabels()), axes.get_yticks(), strict=True))[
        "50°"
    ] == pytest.approx(0, abs=0.5)
    assert "too few agents passed" in figure.legends[0].get_texts()[0].get_text()


def test_a_term_or_a_model_that_cannot_be_tried_is_named(compilations):
    with pytest.raises(ValueError, match=r"terms must name some of.*not 'wind'"):
        mfg.study_tracks(stream(5), terms=["wind"])
    scene = mfg.from_tracks(stream(5))
    with pytest.raises(ValueError, match="Descent has none"):
        mfg.invert(scene.game, scene.observations, model=mfg.PiecewiseMobility(), method=mfg.Descent(), progress=False)
    assert not compilations
