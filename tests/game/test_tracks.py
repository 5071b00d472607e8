"""From a file to a picture."""

import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg.cli import main

from problems import DATA

ROWS = ["1,0,0.5,0.5", "1,4,3.5,0.5", "2,2,0.5,1.5", "2,3,1.5,1.5", "3,9,0,0"]


def write(folder, rows, header="ID, Frame, x, y"):
    path = folder / "tracks.csv"
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def test_agents_are_interpolated_held_and_counted(tmp_path):
    tracks = mfg.read_tracks(write(tmp_path, ROWS[::-1]))
    scene = mfg.from_tracks(
        tracks, window=(0, 4), bounds=((0, 4), (0, 2)), cells=4, steps=2, smoothing=0, background=0.5
    )
    counts = np.zeros((3, 4, 2))
    counts[[0, 1, 2], [0, 2, 3], 0] = counts[[0, 1, 2], [0, 0, 1], 1] = 1
    np.testing.assert_allclose(scene.observations.densities, counts / 2 + 1 / 8)
    assert (scene.agents, scene.entering, scene.leaving, scene.absent, scene.outside) == (2, 1, 1, 1, 0)
    assert scene.observations.times.tolist() == [0, 2, 4]


def test_smoothing_keeps_the_mass_at_the_edge(tmp_path):
    scene = mfg.from_tracks(mfg.read_tracks(write(tmp_path, ROWS)), bounds=((0, 3), (0, 1)), cells=9, smoothing=4)
    np.testing.assert_allclose(scene.observations.densities.sum((1, 2)) * scene.game.grid.cell_volume, 3)
    assert scene.outside == 2


@pytest.mark.parametrize(
    ("rows", "header", "options", "message"),
    [
        (ROWS, "id,when,x,y", [], "no time column"),
        ([*ROWS, "4,1,n/a,0"], "id,t,x,y", [], "data row 6: column 'x' holds 'n/a'"),
        ([*ROWS, "4,1,2"], "id,t,x,y", [], "data row 6: column 'y' holds ''"),
        (ROWS, "id,t,x", [], "more fields in its rows than names"),
        ([*ROWS, "1,4,0,0"], "id,t,x,y", [], "agent 1 is in two places at time 4"),
        ([], "id,t,x,y", [], "no rows"),
        (ROWS, "id,t,x,y", ["--window", "3", "20"], "window must run forward within the tracks' times, 0 to 9"),
        (ROWS, "id,t,x,y", ["--bounds", "0", "1", "2"], "two numbers an axis"),
        (ROWS, "id,t,x,y", ["--bounds", "10", "11", "10", "11"], "no agent is ever inside"),
    ],
)
def test_a_bad_file_or_option_is_named_and_nothing_is_written(tmp_path, capsys, rows, header, options, message):
    assert main(["invert", str(write(tmp_path, rows, header)), "--out", str(tmp_path / "out"), *options]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_command_finds_a_slow_stretch_and_keeps_earlier_results(tmp_path, capsys):
    random, rows = np.random.default_rng(0), []
    position = random.normal(2, 0.8, 150)
    for frame in range(41):
        rows += [f"{agent},{frame},{x:.4f}" for agent, x in enumerate(position)]
        position = position + 0.25 * (1 - 0.7 * np.exp(-((position - 5) ** 2)))
    path, out = write(tmp_path, rows, "id,frame,x"), tmp_path / "out"
    arguments = ["invert", str(path), "--out", str(out), "--bounds", "-1", "11", "--cells", "24", "--steps", "8"]
    assert main(arguments) == 0
    mobility = np.load(out / "mobility.npy")
    assert mobility[11:13].mean() < min(mobility[6:8].mean(), mobility[16:18].mean()) / 2
    assert "150 agents" in (out / "summary.txt").read_text() and (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(arguments) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="the real tracks are not beside the checkout")
def test_the_gap_in_the_school_bottleneck_is_found(tmp_path):
    path = DATA / "school_bottleneck.csv"
    assert main(["invert", str(path), "--out", str(tmp_path), "--window", "410", "730"]) == 0
    x, y = mfg.from_tracks(mfg.read_tracks(path), window=(410, 730)).game.grid.centres
    mobility, level = np.load(tmp_path / "mobility.npy"), np.abs(y) < 0.3
    assert (
        mobility[level & (np.abs(x) < 0.4)].mean() > 2 * mobility[level & (np.abs(x) > 0.4) & (np.abs(x) < 2.39)].mean()
    )
