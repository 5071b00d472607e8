"""Tracks of agents who wander, and who cross a seam."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import monoop_mfg as mfg
from monoop_mfg.cli import main
from monoop_mfg.data._scatter import diffusion_of
from monoop_mfg.study._tracks import plan_tracks

BOX = ((0, 2), (0, 1))


def tracks_of(points, frames=None):
    agents, count, ndim = points.shape
    times = np.linspace(0, 1, count) if frames is None else frames
    return mfg.Tracks(np.repeat(range(agents), count), np.tile(times, agents), points.reshape(-1, ndim))


def circling(diffusion, noise, random, agents=400):
    angles = 6 * np.linspace(0, 1, 101) + random.uniform(0, 7, (agents, 1))
    walk = np.cumsum(random.normal(0, (2 * diffusion / 100) ** 0.5, (agents, 101, 2)), 1)
    return np.stack([np.cos(angles), np.sin(angles)], -1) + walk + random.normal(0, noise, walk.shape)


@settings(max_examples=8)
@given(st.floats(-3, -1), st.floats(0, 1), st.floats(-6, 6))
def test_diffusion_is_told_from_noise_and_turns_in_any_units_with_sightings_missing(decade, noise, unit):
    random, rate = np.random.default_rng(0), 10**decade
    tracks = tracks_of(10**unit * circling(rate, noise * (2 * rate / 100) ** 0.5, random))
    assert diffusion_of([tracks._rows(random.random(40400) > 0.1)._paths]) == pytest.approx(rate * 100**unit, rel=0.1)


def test_noise_alone_is_not_taken_for_diffusion_and_a_clock_converts_it():
    random = np.random.default_rng(0)

    def used(tracks, **weights):
        return plan_tracks([tracks], weights=weights, split=False).scenes[0].game.diffusion

    assert used(tracks_of(circling(0, 0.02, random))) is None
    filmed = tracks_of(circling(0.05, 0.01, random), np.arange(101))._but(frame_rate=25)
    assert used(filmed) == pytest.approx(0.05 / 4, rel=0.1) and used(filmed, diffusion=0) is None


def corridor(ways=(1.3,)):
    random = np.random.default_rng(0)
    starts, speeds = random.uniform(0.01, 0.99, (200, 1, 2)) * (2, 1), np.resize(ways, (200, 1, 1)) * np.array([1, 0])
    return starts + speeds * np.linspace(0, 1, 41)[:, None]


@pytest.mark.parametrize(
    "walls", [None, [((1.8, 2.2), (0.0, 0.2))], "POLYGON ((1.8 0, 2.2 0, 2.2 0.2, 1.8 0.2, 1.8 0))"]
)
def test_agents_cross_the_seam_at_their_speed_and_shifting_them_shifts_the_scene(walls):
    options = dict(bounds=BOX, cells=16, steps=5, periodic="x")
    scene = mfg.from_tracks(tracks_of(corridor() % (2, 1)), walls=walls, **options)
    moving = scene.observations.velocities
    assert scene.game.source is None and scene.game.grid.periodic == (True, False) and "periodic in x" in str(scene)
    np.testing.assert_allclose(moving.values[:, 0][moving.weights > 0], 1.3)
    if walls is not None:
        assert np.flatnonzero(scene.game.walls[:, 0]).tolist() == [0, 1, 14, 15]
        walls = np.roll(scene.game.walls, 4, 0)
    shifted = mfg.from_tracks(tracks_of(corridor() + np.array([0.5, 0])), walls=walls, **options)
    if walls is None:
        np.testing.assert_allclose(shifted.observations.densities, np.roll(scene.observations.densities, 4, 1))
    np.testing.assert_allclose(shifted.observations.velocities.weights, np.roll(moving.weights, 4, 1), atol=1e-9)


def test_opposing_flows_on_a_ring_are_split_and_drawn_in_pieces():
    planned = plan_tracks([tracks_of(corridor((3.1, -3.1)) % (2, 1))], weights={}, bounds=BOX, periodic="x")
    assert [scene.agents for scene in planned.scenes] == [100, 100]
    assert np.nanmax(np.abs(np.diff(planned.crowds[0].lines(), axis=0))) < 0.1
    with pytest.raises(ValueError, match="periodic sides need bounds"):
        mfg.from_tracks(tracks_of(corridor()), periodic=True)


@pytest.mark.slow
def test_the_command_finds_the_diffusion_and_the_map_of_agents_on_a_ring(tmp_path, capsys):
    grid, random = mfg.Grid((96,), 96, ((0, 1),), order=2, periodic=True), np.random.default_rng(0)
    (x,), rate = grid.centres, 0.005
    initial, truth = 1 + 0.8 * np.cos(2 * np.pi * (x - 0.8)), np.exp(0.5 * np.sin(2 * np.pi * x))
    value = np.asarray(mfg.solve(mfg.Game(grid, initial, np.roll(initial, 35), 0.03, 0.5, diffusion=rate), truth).value)
    points = [random.choice(x, 3000, p=initial / initial.sum()) + random.uniform(-0.5, 0.5, 3000) / 96]
    for own in value:
        drift = np.interp(points[-1], x, -truth * (np.roll(own, -1) - np.roll(own, 1)) * 48, period=1)
        points.append((points[-1] + drift / 96 + random.normal(0, (2 * rate / 96) ** 0.5, 3000)) % 1)
    tracks = tracks_of(np.transpose(points)[..., None])
    rows = np.column_stack([tracks.ids, tracks.times, tracks.positions])
    np.savetxt(tmp_path / "ring.csv", rows, "%.8g", ",", header="id,time,x", comments="")
    assert main(["invert", str(tmp_path / "ring.csv"), "--out", str(tmp_path), "--periodic", "--bounds", "0", "1"]) == 0
    fit = mfg.load(tmp_path / "fit.npz")
    assert fit.games[0].diffusion == pytest.approx(rate, rel=0.1) and "Diffusion:" in capsys.readouterr().out
    assert np.std(np.log(fit.mobility) - 0.5 * np.sin(2 * np.pi * fit.grid.centres[0])) < np.std(np.log(truth)) / 2
