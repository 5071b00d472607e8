"""Tracks and gridded snapshots as scenes."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import monoop_mfg as mfg

TRACKS = mfg.Tracks([3, 2, 2, 1, 1], [9, 3, 2, 4, 0], [[0, 0], [1.5, 1.5], [0.5, 1.5], [3.5, 0.5], [0.5, 0.5]])
FILM = np.random.default_rng(0).uniform(0.5, 1.5, (3, 6, 4))


def masses(scene):
    return scene.observations.densities.reshape(len(scene.observations.times), -1).sum(1) * scene.game.grid.cell_volume


def test_agents_are_interpolated_held_and_counted():
    scene = mfg.from_tracks(
        TRACKS, window=(0, 4), bounds=((0, 4), (0, 2)), cells=4, steps=2, smoothing=0, background=0.5, hold=True
    )
    counts = np.zeros((3, 4, 2))
    counts[[0, 1, 2], [0, 2, 3], 0] = counts[[0, 1, 2], [0, 0, 1], 1] = 1
    np.testing.assert_allclose(scene.observations.densities, counts / 2 + 1 / 8)
    assert (scene.agents, scene.entering, scene.leaving, scene.absent, scene.outside) == (2, 1, 1, 1, 0)
    assert scene.observations.times.tolist() == [0, 2, 4]


def test_smoothing_keeps_the_mass_at_the_edge():
    scene = mfg.from_tracks(TRACKS, bounds=((0, 3), (0, 1)), cells=9, smoothing=4, hold=True)
    assert np.allclose(masses(scene), 3) and scene.outside == 2


def test_smoothing_does_not_seep_through_a_thin_wall():
    options = dict(window=(0, 4), bounds=((0, 8), (0, 2)), cells=16, smoothing=3, background=1e-9, hold=True)
    scene = mfg.from_tracks(TRACKS, walls=[((4.1, 4.1), (0, 2))], **options)
    assert np.flatnonzero(scene.game.walls.any(1)).tolist() == [8] and np.allclose(masses(scene), 2)
    assert scene.observations.densities[:, 8:].max() < 1e-9 < scene.observations.densities[-1, 7].min()


def test_points_without_ids_give_snapshots_at_their_own_times():
    times = np.repeat([0.0, 1.0, 5.0], [10, 14, 6])
    scene = mfg.from_tracks(mfg.Tracks(None, times, times + np.random.default_rng(0).random(30)))
    assert scene.observations.times.tolist() == [0, 1, 5] and np.allclose(masses(scene), 10)
    assert (scene.entering, scene.leaving) == (4, 8)
    scattered = np.linspace(0, 8, 400)
    scene = mfg.from_tracks(mfg.Tracks(None, scattered, scattered), steps=4, background=1e-9)
    centres = scene.observations.densities @ scene.game.grid.centres[0] / scene.observations.densities.sum(1)
    np.testing.assert_allclose(centres, [0.5, 2, 4, 6, 7.5], atol=0.05)


def test_frames_and_timestamps_become_physical_times():
    table = pd.DataFrame({"id": 1, "frame": [0, 100], "x": [0, 1]})
    assert mfg.from_tracks(mfg.read_tracks(table, frame_rate=25), window=(50, 100)).game.grid.horizon == 2
    table["timestamp"] = ["2024-01-01 06:00", "2024-01-21 06:00"]
    scene = mfg.from_tracks(mfg.read_tracks(table), window=("2024-01-02", "2024-01-12"))
    assert scene.game.grid.horizon == 10 and scene.observations.labels["time"] == "days"


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 9), st.integers(0, 9))
def test_restriction_is_the_mean_over_a_common_refinement(rows, columns, more_rows, more_columns):
    fine = np.random.default_rng(rows).random((2, rows + more_rows, columns + more_columns))
    refined = fine.repeat(rows, 1).repeat(columns, 2).reshape(2, rows, fine.shape[1], columns, fine.shape[2])
    np.testing.assert_allclose(mfg.restrict(fine, (rows, columns)), refined.mean((2, 4)))


def test_every_format_gives_the_same_scene(tmp_path):
    film, times, bounds = FILM.copy(), [2.0, 3.0, 6.0], [[0, 3], [1, 3]]
    film[0, 0, 0] = film[1, 2:] = np.nan
    np.save(tmp_path / "a.npy", film)
    np.savez(tmp_path / "b.npz", rho=film[::-1], times=times[::-1], bounds=bounds)
    centres = dict(x=np.arange(6) / 2 + 0.25, y=np.arange(4) / 2 + 1.25)
    scipy.io.savemat(tmp_path / "c.mat", dict(crowd=np.moveaxis(film, 0, -1), t=times, **centres))
    first = mfg.from_snapshots(tmp_path / "a.npy", times=times, bounds=bounds)
    for scene in (first, mfg.from_snapshots(tmp_path / "b.npz"), mfg.from_snapshots(tmp_path / "c.mat")):
        assert scene.game.grid == mfg.Grid((6, 4), 16, bounds, 4.0, order=2) and scene.observations.times.tolist() == [
            0,
            1,
            4,
        ]
        np.testing.assert_array_equal(np.where(scene.observations.mask, scene.observations.densities, np.nan), film)
        assert np.nanmin(film[0]) < scene.game.initial[0, 0] < np.nanmax(film[0]) and "23.6% unobserved" in str(scene)


def test_a_file_can_state_its_game_and_a_thin_wall_survives_restriction(tmp_path):
    walls = np.zeros((6, 4), bool)
    walls[2, :2] = True
    np.savez(tmp_path / "a.npz", densities=FILM, walls=walls, target=FILM[1], terminal=0.2)
    scene = mfg.from_snapshots(tmp_path / "a.npz", cells=3)
    assert np.argwhere(scene.game.walls).tolist() == [[1, 0]] and scene.game.terminal == 0.2
    np.testing.assert_allclose(masses(scene), FILM.sum((1, 2)) / 36)
    np.testing.assert_allclose(scene.game.target, scene.observations.densities[1])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npz", lambda path: np.savez(path, a=FILM, b=FILM), "say which has the snapshots"),
        ("a.npz", lambda path: np.savez(path, a=FILM, times=[0, 1]), "2 times, but"),
        ("a.npy", lambda path: np.save(path, np.array([{}])), "not a .npy, .npz or .mat file of numbers"),
        ("a.npy", lambda path: np.save(path, FILM * np.inf), "finite or NaN"),
        ("a.npy", lambda path: np.save(path, FILM * np.nan), "no observed mass"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"rho": FILM}), "first or the last axis"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file"), "-v7"),
        ("a.npz", lambda path: path.write_bytes(b"PK\x03\x04 cut"), "damaged"),
    ],
)
def test_a_bad_array_file_is_named(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        mfg.from_snapshots(tmp_path / name)


def test_a_grid_beyond_a_limit_is_refused_with_the_estimate(monkeypatch, compilations):
    with pytest.raises(ValueError, match=r"beyond the limit.*would need about"):
        mfg.from_tracks(TRACKS, cells=10**6)
    monkeypatch.setattr("monoop_mfg.problem._limits.machine_memory", lambda: 1e9)
    game = mfg.Game(mfg.Grid((1000,), 10**5), np.ones(1000), np.ones(1000))
    for attempt in (lambda: mfg.solve(game, 1.0), lambda: mfg.invert(game, mfg.Observations([1.0], [game.target]))):
        with pytest.raises(MemoryError, match=r"needs about \d+\.\d GB of memory, but this machine has 1.0 GB"):
            attempt()
    assert not compilations


def test_the_accuracy_of_a_scene_is_the_error_of_rounding_agents_to_cells():
    points = np.random.default_rng(0).uniform(8, 56, (2, 300, 2))
    tracks = mfg.Tracks(np.tile(np.arange(300), 2), np.repeat([0, 1], 300), points.reshape(-1, 2))
    scene = mfg.from_tracks(tracks, bounds=((0, 64), (0, 64)), cells=64, steps=1, smoothing=2, background=1e-9)
    squares = np.sum((np.moveaxis(scene.game.grid.centres, 0, -1) - points[:, :, None, None]) ** 2, -1)
    exact = np.exp(-squares / 8).sum(1) / (8 * np.pi)
    assert np.std(scene.observations.densities - exact) == pytest.approx(scene.observations.accuracy, rel=0.1)
