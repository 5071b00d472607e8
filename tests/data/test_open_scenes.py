"""Tracks as velocities, sources and crowds."""

import numpy as np
import pandas as pd
import pytest
from data.test_scenes import masses
from hypothesis import given
from hypothesis import strategies as st

import monoop_mfg as mfg

BOX = dict(bounds=((0, 8), (0, 4)), cells=8, steps=4, smoothing=0, background=1e-12)


def walkers(starts, velocities, times, first=None):
    """Agents who walk straight. Each is seen at `times`, plus its own `first`."""
    starts, velocities, times = np.array(starts, float), np.array(velocities, float), np.asarray(times, float)
    points = starts[:, None] + velocities[:, None] * times[:, None]
    moments = times + np.zeros((len(starts), 1)) + (0 if first is None else np.array(first)[:, None])
    return mfg.Tracks(np.repeat(range(len(starts)), len(times)), moments.ravel(), points.reshape(-1, starts.shape[1]))


def gains(scene):
    return scene.game.source * scene.game.grid.time_step * scene.game.grid.cell_volume


def test_those_who_enter_and_leave_are_the_source_and_no_part_of_other_snapshots():
    tracks = walkers([(0.5, 0.5), (2.5, 2.5)], [(1, 0), (0.5, 0)], np.linspace(0, 5, 21), first=[0, 3])
    scene, expected = mfg.from_tracks(tracks, **BOX), np.zeros((4, 8, 4))
    expected[1, 2, 2], expected[2, 5, 0] = 1, -1
    np.testing.assert_allclose(gains(scene), expected, atol=1e-9)
    np.testing.assert_allclose(masses(scene), [1, 1, 2, 1, 1])
    assert (scene.agents, scene.entering, scene.leaving, scene.absent, scene.outside) == (2, 1, 1, 0, 0)
    seen = scene.observations.velocities
    assert seen.times.tolist() == [1, 3, 5, 7] and seen.weights.sum((1, 2)) == pytest.approx([1, 1.5, 1.5, 1])
    assert np.allclose(seen.values[:, 0], (seen.weights > 0) * [1, 0, 0.5, 0]) and not seen.values[:, 1].any()
    assert scene.observations.select([0, 2]).velocities is None


@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1.0, 1e9]))
@pytest.mark.slow
def test_the_source_accounts_for_every_change_of_mass(seed, unit):
    random = np.random.default_rng(seed)
    ids, times = np.divmod(random.choice(8 * 30, 100, replace=False), 30)
    tracks = mfg.Tracks(ids, (times + 1e3) * unit, random.uniform(-1, 9, (100, 2)) * unit)
    options = dict(bounds=unit * np.array(BOX["bounds"]), cells=8, steps=int(random.integers(1, 9)), smoothing=None)
    scene = mfg.from_tracks(tracks, walls=unit * np.array([((4, 4), (0, 2))]), **options)
    np.testing.assert_allclose(np.diff(masses(scene)), gains(scene).sum((1, 2)), atol=1e-9)


def test_a_short_gap_is_no_exit_but_a_long_one_is():
    tracks = walkers([(0.5, 0.5)], [(0.07, 0)], range(101))
    short, long = (tracks._rows(np.abs(tracks.times - 50) > reach) for reach in (8, 20))
    assert mfg.from_tracks(short, **BOX).game.source is None
    assert masses(mfg.from_tracks(long, **BOX)).round(9).tolist() == [1, 1, 0, 1, 1]


def test_lost_and_noisy_sightings_open_no_doors_and_leave_the_velocities():
    random = np.random.default_rng(0)
    tracks = walkers(random.uniform(1, 3, (400, 2)), [(0.04, 0)] * 400, range(101))
    kept = random.random(len(tracks.times)) > 0.1
    noisy = mfg.Tracks(tracks.ids[kept], tracks.times[kept], random.normal(tracks.positions[kept], 0.25))
    scene = mfg.from_tracks(noisy, **BOX)
    seen = scene.observations.velocities
    assert scene.entering > 25 and masses(scene).min() > 398
    assert np.average((seen.values[:, 0] - 0.04) ** 2, weights=seen.weights) ** 0.5 < 0.002


def test_those_outside_the_bounds_are_absent():
    scene = mfg.from_tracks(walkers([(0.5, 0.5), (-3.5, 1.5)], [(0, 0), (1, 0)], [0, 16]), **BOX)
    assert masses(scene).round(9).tolist() == [1, 2, 2, 1, 1] and (scene.outside, scene.entering) == (1, 0)
    assert np.argwhere(np.abs(gains(scene)) > 0.5).tolist() == [[0, 0, 1], [2, 7, 1]]


def test_resolution_and_smoothing_follow_the_agents():
    def chosen(agents):
        tracks = walkers(np.random.default_rng(0).normal(size=(agents, 2)), [(1, 0)] * agents, [0, 1])
        scene = mfg.from_tracks(tracks, bounds=((-4, 5), (-4.5, 4.5)), cells=None, steps=None, smoothing=None)
        return scene.game.grid.shape[0], float(scene.notes[-1].split()[1]) * scene.game.grid.spacing[0]

    (few, wide), (many, narrow) = chosen(30), chosen(10_000)
    assert few < many and wide > 1.5 * narrow


@pytest.mark.parametrize(
    ("ways", "crowds"),
    [
        ([(1, 0)], 1),
        ([(1, 0), (1, 0.3)], 1),
        ([(1, 0), (-1, 0)], 2),
        ([(1, 0), (0, 1)], 2),
        ([(1, 0), (0, 1), (-1, 0)], 3),
    ],
)
def test_flows_that_cross_or_oppose_are_split(ways, crowds):
    random = np.random.default_rng(0)
    velocities = np.tile(ways, (150, 1)) + random.normal(0, 0.1, (150 * len(ways), 2))
    starts = random.uniform(-4, 4, velocities.shape) - 4 * velocities
    found = walkers(starts, velocities, range(9), first=random.uniform(0, 40, len(starts))).split()
    assert len(found) == crowds and (crowds == 1 or all(len(set(crowd.ids % crowds)) == 1 for crowd in found))


def test_wanderers_and_crowds_that_part_are_not_split():
    random = np.random.default_rng(0)
    points = random.uniform(0, 20, (200, 1, 2)) + np.cumsum(random.normal(0, 0.5, (200, 50, 2)), 1)
    wanderers = mfg.Tracks(np.repeat(range(200), 50), np.tile(range(50), 200), points.reshape(-1, 2))
    starts = random.normal(size=(200, 2))
    assert len(wanderers.split()) == len(walkers(starts, starts, range(9)).split()) == 1


def test_a_column_names_the_crowds():
    table = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "x": [0, 1, 0, 1], "team": ["b", "b", "a", "a"]})
    assert [crowd.ids[0] for crowd in mfg.read_tracks(table, columns={"group": "team"}).split()] == ["2", "1"]
    assert len(mfg.read_tracks(table).split()) == 1
