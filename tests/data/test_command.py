"""From a file to a folder of results."""

import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

import monoop_mfg as mfg
from monoop_mfg.cli import main

from files.samples import HERE
from problems import DATA, gap_ratio, relative_error, school

ROWS = ["1,0,0.5,0.5", "1,4,3.5,0.5", "2,2,0.5,1.5", "2,3,1.5,1.5", "3,9,0,0"]


def write(folder, rows, header="ID, Frame, x, y", name="tracks.csv"):
    (path := folder / name).write_text("\n".join([header, *rows]) + "\n")
    return str(path)


def test_inspect_shows_what_was_read(tmp_path, capsys):
    assert main(["inspect", write(tmp_path, ROWS, "who,Frame,x (m),y (m)"), "--column", "id=who"]) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("id = 'who'", "5 sightings of 3 agents", "0 to 9 frames", "y 0 to 1.5 m"))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([*ROWS, "4,1,?,0"], [], "line 7: column 'x' holds '?'"),
        ([*ROWS, "1,4,0,0"], [], "agent 1 is in two places at time 4"),
        (ROWS, ["--window", "3", "20"], "window must run forward within the data's times, 0 to 9"),
        (ROWS, ["--window", "noon", "4"], "window must hold real numbers"),
        (ROWS, ["--bounds", "0", "1", "2"], "two numbers an axis"),
        (ROWS, ["--bounds", "10", "11", "10", "11"], "no agent is ever inside"),
        (ROWS, ["--axes", "xyt"], "--axes does not apply"),
        (ROWS, ["--unknown", "potential"], "given by --mobility"),
        (ROWS, ["--wall", "2", "2", "-9", "9", "--terminal", "inf"], "walls make the target unreachable"),
    ],
)
def test_a_bad_file_or_option_is_named_and_nothing_is_written(tmp_path, capsys, rows, options, message):
    assert main(["invert", write(tmp_path, rows), "--out", str(tmp_path / "out"), *options]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_command_finds_a_slow_stretch_and_keeps_earlier_results(tmp_path, capsys):
    random, rows = np.random.default_rng(0), []
    position = random.normal(2, 0.8, 150)
    for frame in range(41):
        rows += [f"{agent},{frame},{x:.4f}" for agent, x in enumerate(position)]
        position = position + 0.25 * (1 - 0.7 * np.exp(-((position - 5) ** 2)))
    path, out = write(tmp_path, rows, r"id,frame,$\oops$ (m)", "cost $a^b^c$.csv"), tmp_path / "out"
    arguments = ["invert", path, "--out", str(out), "--column", "x=3", "--unknown", "mobility", "--fit-every", "2"]
    arguments += ["--bounds", "-1", "11", "--cells", "24", "--steps", "8"]
    assert main(arguments) == 0
    fit = mfg.load(out / "fit.npz")
    assert fit.mobility[11:13].mean() < min(fit.mobility[6:8].mean(), fit.mobility[16:18].mean()) / 2
    assert fit.plot().axes[0].get_xlabel() == r"$\oops$ (m)"
    assert all(text in (out / "summary.txt").read_text() for text in ("150 agents", "Held-out error", "constant map"))
    assert fit.grid.order == 2 and all(
        text in (out / "summary.txt").read_text() for text in ("order 2", "limits the map")
    )
    assert sorted(path.name for path in out.iterdir()) == [
        "fit.gif",
        "fit.npz",
        "fit.png",
        "map.csv",
        "map.nc",
        "summary.txt",
    ]
    with Image.open(out / "fit.gif") as film:
        assert film.n_frames > 10
    assert main(arguments) == 2 and "--overwrite" in capsys.readouterr().err


def test_the_order_reaches_the_fit_and_a_checkpoint_keeps_its_own(tmp_path, monkeypatch):
    orders, path = [], write(tmp_path, ROWS)

    def interrupted(game, *_, **__):
        orders.append(game[0].grid.order)
        raise KeyboardInterrupt

    monkeypatch.setattr("monoop_mfg.study._plan.invert", interrupted)
    for options in ([], ["--order", "1"]):
        main(["invert", path, "--out", str(tmp_path), *options])
    shutil.copy(HERE / "checkpoint-1-search.npz", tmp_path / "checkpoint.npz")
    assert (
        main(["invert", path, "--out", str(tmp_path)]) == 130
        and list(dict.fromkeys(orders[:-1])) == [2, 1]
        and orders[-1] == 1
    )
    assert [mfg.from_snapshots(np.ones((2, 4)), **given).game.grid.order for given in ({}, {"order": 1})] == [2, 1]


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_result(tmp_path, capsys):
    grid = mfg.Grid((96,), 64, order=2)
    (x,) = grid.centres
    game, truth = mfg.Game(grid, 1 - x, 1 + x), 0.7 + 0.3 * np.sin(6 * x)
    film = np.asarray(mfg.solve(game, truth).density)[::4]
    film, target, truth = (mfg.restrict(field, (24,)) for field in (film, game.target, truth))
    film[5, :9] = np.nan
    np.savez(tmp_path / "film.npz", densities=film, target=target, entropy=0.01, terminal=0.1)

    def start(folder):
        code = "import sys; from monoop_mfg.cli import main; sys.exit(main())"
        command = [sys.executable, "-c", code, "invert", tmp_path / "film.npz", "--out", tmp_path / folder]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)

    with start("killed") as process:
        while process.poll() is None and not (tmp_path / "killed/checkpoint.npz").exists():
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "killed/fit.npz").exists()
    assert ["Resuming" in start(folder).communicate()[1] for folder in ("killed", "whole")] == [True, False]
    resumed, whole = (mfg.load(tmp_path / folder / "fit.npz") for folder in ("killed", "whole"))
    assert np.array_equal(resumed.mobility, whole.mobility) and relative_error(whole.mobility, truth) < 0.01


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="the real tracks are not beside the checkout")
def test_the_school_is_predicted_and_its_gap_found_without_the_walls():
    scene = school()
    seen, unseen = (scene.observations.select(slice(first, None, 2)) for first in (0, 1))
    fit = mfg.invert(scene.game, seen, unknown=["mobility", "potential"], progress=False)
    assert relative_error(fit.predict(unseen.times), unseen.densities) <= 0.2
    assert fit.converged and gap_ratio(fit, "school_bottleneck.csv") > 2
