"""A map from tracks, and its test."""

import agents
import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg.cli import main
from monoop_mfg.data.scenes._resolution import tight_box

from problems import DATA, gap_ratio

SCENE = dict(bounds=[(0, 10)], cells=24, steps=8, progress=False)  # One grid, so that the tests share compiled code.


def speed(x):
    return 1 - 0.6 * np.exp(-((x - 5) ** 2))


def stream(count, seed=0, way=1):
    """A steady stream along a line, with a slow stretch. Without entropy, its mobility is the square of the speed."""
    x = np.linspace(0, 10, 1001)
    clock, times = np.cumsum(0.01 / speed(x)), np.arange(0, 40.1, 0.25)
    ages = times - np.random.default_rng(seed).uniform(-clock[-1], 40, (count, 1))
    ids, frames = np.nonzero((ages > 0) & (ages < clock[-1]))
    return mfg.Tracks(ids + 10_000 * seed, times[frames], 5 + way * (np.interp(ages[ids, frames], clock, x) - 5))


def joined(*parts):
    return mfg.Tracks(
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("ids", "times", "positions"))
    )


@pytest.mark.slow
def test_opposing_streams_are_split_and_show_the_slow_stretch():
    study = mfg.study_tracks(joined(stream(300), stream(300, 1, -1)), **SCENE)
    (x,), (low, high) = study.fit.grid.centres, study.fit.interval()
    assert not study.doubts and len(study.scenes) == 2 and "flows oppose" in str(study)
    assert study.error < study.constant / 2 and study.agreement > 0.9
    assert np.corrcoef(np.log(study.fit.mobility[3:-3]), np.log(speed(x[3:-3])))[0, 1] > 0.9
    draws = np.log(study.fit.sample(200))[:, 3:-3]  # Their common factor hardly varies.
    assert draws.mean(1).std() < draws.std(0).mean() and (low < high).all()


@pytest.mark.slow
def test_the_map_of_wanderers_or_of_a_few_is_not_trusted():
    random = np.random.default_rng(0)
    points = random.uniform(2, 8, (200, 1)) + np.cumsum(random.normal(0, 0.1, (200, 41)), 1)
    wanderers = mfg.Tracks(np.repeat(range(200), 41), np.tile(range(41), 200), points.ravel())
    study = mfg.study_tracks(wanderers, **SCENE)
    assert str(study).startswith("DO NOT TRUST THIS MAP") and "diffusion alone" in str(study)
    assert study.diffusion == pytest.approx(0.1**2 / 2, rel=0.1)
    assert "DO NOT TRUST" in study.plot().get_suptitle()
    few = wanderers._rows(wanderers.ids < 10)
    steady = mfg.Tracks(few.ids, few.times, few.ids / 2 + few.times / 10)
    assert "10 agents are too few" in str(mfg.study_tracks(steady, **SCENE)).splitlines()[0]
    assert "could not be halved" in str(mfg.study_tracks(steady._rows(steady.ids == 1), **SCENE))


@pytest.mark.parametrize(("count", "noise"), [(300, 0.0), (300, 0.01), (30_000, 0.006)])
def test_the_box_is_that_of_the_crowd_however_far_noise_carries_a_sighting(count, noise):
    random = np.random.default_rng(0)
    points = random.normal(random.uniform(-0.5, 0.5, (count, 2)).repeat(50, 0), noise)
    np.testing.assert_allclose(tight_box(points, noise), [(-0.5, 0.5)] * 2)


@pytest.mark.parametrize(
    ("tracks", "options", "message"),
    [
        (mfg.Tracks(None, [0, 1], [0, 1]), {}, "without ids have no velocities"),
        (mfg.Tracks([1, 1, 2, 2], [0, 1, 0, 1], [0, 0, 1, 1]), {}, "no agent moves"),
        (stream(5), dict(entropy=-1.0), "entropy must be"),
        (mfg.Tracks([1, 1, 2, 2], [0, 1, 8, 9], [0, 1, 0, 1]), dict(window=(3, 5)), "no track overlaps the window"),
        ([mfg.Tracks([1, 1], [0, 1], [0, 1], labels={"length": u}) for u in ("m", "cm")], {}, "differ in length"),
    ],
)
def test_bad_input_is_named_before_any_fit(tracks, options, message, compilations):
    with pytest.raises(ValueError, match=message):
        mfg.study_tracks(tracks, **options)
    assert not compilations


@pytest.mark.slow
def test_the_command_takes_several_runs_and_gives_its_verdict_first(tmp_path):
    paths = [str(tmp_path / f"{seed}.csv") for seed in (0, 1)]
    for path, run in zip(paths, (stream(300), stream(300, 1, -1)), strict=True):
        np.savetxt(path, np.column_stack([run.ids, run.times, run.positions]), delimiter=",", header="id,t,x")
    assert main(["invert", *paths, "--out", str(tmp_path), "--bounds", "0", "10", "--cells", "24", "--steps", "8"]) == 0
    lines = (tmp_path / "summary.txt").read_text().splitlines()
    assert "passed its tests" in lines[0] and "mean velocity field" in lines[1] and "Data: 1.csv" in lines
    assert lines[2].startswith("Each run, predicted from the others")
    assert len(mfg.load(tmp_path / "fit.npz").games) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random-1", "stream-1"])
def test_agents_who_play_a_continuous_game_give_its_map(name):
    study = mfg.study_tracks(agents.simulate(name, 300, cells=64), progress=False)
    assert not study.doubts and agents.judge(study.fit, name, 64)["error"] < 0.15


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="the real tracks are not beside the checkout")
def test_the_entrance_shows_its_gate_without_the_walls_and_is_known_for_a_queue():
    study = mfg.study_tracks(mfg.read_tracks(DATA / "entrance_gate.txt"), progress=False)
    assert "the map shows the crowd" in study.doubts[0] and "Error of the predicted densities" in str(study)
    assert study.agreement > 0.7 and gap_ratio(study.fit, "entrance_gate.txt") > 3
