"""The map from a film alone."""

import dataclasses

import filmed
import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg.cli import main

(X,) = mfg.Grid((24,), 1).centres
TRUTH = 0.7 - 0.3 * np.cos(2 * np.pi * X)


def line(noise=0.0005, entropy=0.02, terminal=0.2, **terms):
    """17 snapshots from a grid four times finer, of a crowd that stops well short of its target."""
    grid = mfg.Grid((96,), 32, order=2)
    (x,) = grid.centres
    game = mfg.Game(grid, 1 - x, 1 + x, entropy, terminal, **terms)
    world = mfg.solve(game, 0.7 - 0.3 * np.cos(2 * np.pi * x)).density
    return mfg.restrict(world[::2], (24,)) + np.random.default_rng(0).normal(0, noise, (17, 24))


def fitted(film):
    scene = mfg.from_snapshots(film)
    return mfg.invert(scene.game, scene.observations, progress=False)


def error(fit):
    """Relative to that of a constant map."""
    return np.std(np.log(fit.mobility / TRUTH)) / np.std(np.log(TRUTH))


@pytest.fixture(scope="module")
def film():
    return line()


@pytest.fixture(scope="module")
def fit(film):
    return fitted(film)


def test_the_last_snapshot_binds_unless_the_file_states_a_game(tmp_path):
    film = np.array([1 - X, 1 + 0 * X, 1.1 + X])
    game = mfg.from_snapshots(film).game
    assert game.terminal == np.inf and game.target.sum() == pytest.approx(game.initial.sum())
    np.savez(tmp_path / "a.npz", densities=film, target=1 + 2 * X)
    stated = mfg.from_snapshots(tmp_path / "a.npz").game
    assert stated.terminal == 1 and np.array_equal(stated.target, 1 + 2 * X)


def test_a_film_alone_gives_the_map(fit):
    assert fit.converged and not fit.doubts and fit.unknown == ("mobility",) and error(fit) < 0.1
    assert fit.noise == pytest.approx(0.0005, rel=0.2)


def test_the_fitted_ends_are_saved_and_solve_to_the_prediction(fit, film, tmp_path):
    fit.save(tmp_path / "fit")
    game = mfg.load(tmp_path / "fit").fitted_game()
    assert np.array_equal(game.target, fit.fitted_game().target) and not np.array_equal(
        game.target, fit.games[0].target
    )
    np.testing.assert_allclose(np.stack([game.initial, game.target]), film[::16], atol=0.003)


@pytest.mark.parametrize("seed", [1, 3, 6])
def test_gaps_in_the_ends_and_a_flickering_gain_do_not_reach_the_map(film, seed):
    random = np.random.default_rng(seed)
    spoiled = film * np.exp(random.normal(0, 0.1, (17, 1)))
    spoiled[0, 5:8] = spoiled[-1, 14:17] = np.nan
    fit = fitted(spoiled)
    assert error(fit) < 0.15 and not fit.doubts and "The gain varies" in fit.message


@pytest.mark.parametrize(
    ("spoil", "doubt"),
    [
        (lambda film: film * np.linspace(1, 1.4, 17)[:, None], "the mass drifts by a factor of 1.4"),
        (np.random.default_rng(0).permutation, "times the noise"),
    ],
)
def test_a_film_of_no_game_is_doubted(film, spoil, doubt):
    with pytest.warns(RuntimeWarning, match=f"DOES NOT FIT.*{doubt}"):
        fit = fitted(spoil(film))
    assert fit.doubts and "noise limits" not in fit.message and doubt in fit.plot().get_suptitle().replace("\n", " ")


def test_a_misfit_is_doubted_however_light_the_noise():
    """A wrong map mimics the missing diffusion to within a thousandth of the density, which is twice the noise."""
    with pytest.warns(RuntimeWarning, match="DOES NOT FIT"):
        fit = fitted(line(entropy=0.01, terminal=0.1, diffusion=0.02))
    assert fit.noise < 0.002 and error(fit) > 1


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0.005, 0.02, 0.08])
def test_a_strong_diffusion_is_not_lost_to_the_map(diffusion):
    scene = mfg.from_snapshots(line(entropy=0.01, terminal=0.1, diffusion=diffusion))
    fit = mfg.invert(scene.game, scene.observations, unknown=["mobility", "diffusion"], progress=False)
    assert fit.diffusion == pytest.approx(diffusion, rel=0.1) and error(fit) < 0.1 and not fit.doubts


@pytest.mark.slow
def test_a_potential_is_not_taken_for_diffusion():
    study = mfg.study_snapshots(filmed.film("film-16"), progress=False)
    found = filmed.judged("film-16", study.fit)
    assert study.fit.unknown == ("mobility", "potential") and not study.doubts
    assert found["error"] < 0.4 * found["constant"] and found["covered"] > 0.7


@pytest.mark.slow
def test_diffusion_and_congestion_are_not_taken_for_a_potential():
    study = mfg.study_snapshots(filmed.film("film-29", "five"), progress=False)
    found = filmed.judged("film-29", study.fit)
    assert set(study.fit.unknown) == {"mobility", "congestion", "diffusion"}
    assert found["error"] < 0.15 * found["constant"]


@pytest.mark.slow
def test_a_diffusion_that_hides_from_the_screening_is_found_on_trial():
    study = mfg.study_snapshots(filmed.film("film-59", "noisy"), progress=False)
    found = filmed.judged("film-59", study.fit)
    assert study.diffusion == pytest.approx(filmed.GAMES["film-59"].diffusion, rel=0.15)
    assert found["error"] < 0.5 * found["constant"] and found["covered"] > 0.7


@pytest.mark.slow
def test_a_study_gives_up_on_a_map_that_runs_wild():
    with pytest.warns(RuntimeWarning, match="runs wild.*DOES NOT FIT"):
        study = mfg.study_snapshots(filmed.impostor("vortex"), terms=(), progress=False)
    assert not study.fit.converged and len(study.doubts) > 1


@pytest.mark.slow
def test_ends_that_the_user_gives_are_imposed_and_marked(film, fit):
    scene = mfg.from_snapshots(film)
    game = dataclasses.replace(scene.game, initial=1 - X, target=film[-1] / film[-1].mean())
    told = mfg.invert(game, scene.observations, progress=False)
    assert np.array_equal(told.fitted_game().initial, 1 - X)
    marks = [sum(axes.get_title().startswith("Imposed") for axes in each.plot().axes) for each in (told, fit)]
    assert marks == [1, 0]


@pytest.mark.slow
def test_the_command_studies_a_film(tmp_path):
    np.save(tmp_path / "film.npy", line(diffusion=0.02))
    assert main(["invert", str(tmp_path / "film.npy"), "--out", str(tmp_path)]) == 0
    fit = mfg.load(tmp_path / "fit.npz")
    assert fit.unknown == ("mobility", "diffusion") and fit.diffusion == pytest.approx(0.02, rel=0.1)
    assert len(fit.observations[0].times) == 17 and "Kept diffusion" in (tmp_path / "summary.txt").read_text()


@pytest.mark.slow
def test_a_study_keeps_the_congestion_of_a_peaked_crowd():
    study = mfg.study_snapshots(filmed.film("film-7"), progress=False)
    found = filmed.judged("film-7", study.fit)
    assert study.fit.unknown == ("mobility", "congestion") and not study.doubts
    assert found["error"] < 0.15 * found["constant"]
