"""Tables in random dialects and date spellings, and the inputs that are easily misread."""

import csv
import datetime
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import monoop_mfg as mfg
from monoop_mfg.cli import main
from monoop_mfg.data.readers.tables import _csv
from monoop_mfg.problem import _limits

from lawful import cases, holds, seeds

INPUTS = Path(__file__).parent / "inputs"
DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%Y:%m:%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%y-%m-%d", "%m/%d/%y"]
DAYS += ["%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a %b %d %Y", "%a, %d %b %Y", "%a %d/%m/%Y", "%A %m/%d/%Y", "%Y%m%d"]
CLOCKS, ZONES = [" %H:%M:%S", "T%H:%M:%S.%f", " %I:%M:%S %p", ", %H:%M:%S"], ["", "%z", " UTC%z", " GMT%z (Local Time)"]


@cases("quickly", [False, True])
def test_a_table_in_any_dialect_is_read_right_or_refused_as_ambiguous(quickly, examples, tmp_path, monkeypatch):
    monkeypatch.setattr(_csv, "_QUICK_FROM", 0 if quickly else 10**9)
    choices = DAYS, CLOCKS, ZONES, ",;\t|", ".,", ["utf-8", "utf-8-sig", "utf-16", "cp1252"], ["\n", "\r\n", "\r"]

    @holds(
        examples + 50, seeds, *map(st.sampled_from, (*choices, ["", "A title\n\n", "# note\n"], [1, 500, 10**5, 10**7]))
    )
    def _(seed, day, clock, zone, separator, mark, encoding, ending, title, pace):
        random = np.random.default_rng(seed)
        seconds, positions = pace * np.cumsum(random.integers(1, 9, 6)), random.normal(0, 2000, (6, 2)).round(seed % 5)
        local = datetime.timezone(datetime.timedelta(minutes=int(random.choice([-330, 60, 0]) * bool(zone))))
        start = datetime.datetime.fromtimestamp(int(random.integers(10**9, 1.7e9)), local)
        stamps = [(start + datetime.timedelta(seconds=int(s))).strftime(day + clock + zone) for s in seconds]
        numbers = [[f"{value:.{seed % 5}f}".replace(".", mark) for value in row] for row in positions]
        rows = [
            ["Track ID", "Time", "x (m)", "y (m)"],
            *([name, t, *xy] for name, t, xy in zip("ÄÄÄbbb", stamps, numbers, strict=True)),
        ]
        order, quoting = random.permutation(4), int(random.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
        csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator="\n").writerows(
            np.array(rows)[:, order]
        )
        (path := tmp_path / "tracks").write_bytes((title + text.getvalue()).replace("\n", ending).encode(encoding))
        try:
            tracks = mfg.read_tracks(path)
        except ValueError as error:
            assert "could come first" in str(error) or "decimals or thousands" in str(error)
            if "year could" in str(error) and day.startswith("%y"):
                return
            tracks = mfg.read_tracks(path, decimal=mark, dayfirst="%d" in day[:5] and "%m/%d" not in day)
        assert tracks.ids.tolist() == list("ÄÄÄbbb") and tracks.times.tolist() == (seconds - seconds[0]).tolist()
        assert tracks.start == start + datetime.timedelta(seconds=int(seconds[0]))
        np.testing.assert_allclose(tracks.positions, positions, rtol=1e-14)


@pytest.mark.parametrize(
    "spoilt",
    ["7,2,1.5", "7,2,1.5,2,a,b", "7,2,x,2,a", "", "# 7,2,1,2,a", "7,2,,,a", "7,2,NaN,nan,", ",2,1,2,a", '"7,2,1,2,a'],
)
def test_a_large_file_is_judged_as_a_small_one_is(spoilt, tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text(f"id,t,x,y,note\n\n007,0,1,2,\n7,1,3,4,a\n{spoilt}\n7,3,5,6,a\n\n")
    outcomes = []
    for size in (0, 10**9):
        monkeypatch.setattr(_csv, "_QUICK_FROM", size)
        try:
            with warnings.catch_warnings(action="ignore", record=True):
                tracks = mfg.read_tracks(path)
            outcomes.append(
                (tracks.ids.tolist(), tracks.positions.tolist(), [n for n in tracks.notes if "empty" not in n])
            )
        except ValueError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_a_first_row_in_exponent_form_is_no_header():
    assert len(mfg.read_tracks(INPUTS / "exponent_no_header.txt", columns=dict(time=1, id=2, x=3, y=5)).times) == 4


def test_the_data_decide_between_plausible_columns(capsys):
    tracks = mfg.read_tracks(INPUTS / "utm_two_zones.csv")
    assert np.ptp(tracks.positions[:, 0]) == pytest.approx(14.34, abs=0.01)
    assert main(["inspect", str(INPUTS / "utm_two_zones.csv")]) == 0 and "several UTM zones" in capsys.readouterr().out
    assert mfg.read_tracks(pd.read_csv(INPUTS / "utm_two_zones.csv")[:2]).positions[0].tolist() == [707819, 5542661]
    assert mfg.read_tracks(INPUTS / "r_row_numbers.csv").labels["y"] == "north"
    table = pd.DataFrame(dict(X=[1, 2], id=[1, 2], name="a", time=5, frame=[0, 1], pos_x=[3, 4], pos_y=[5, 6]))
    tracks = mfg.read_tracks(table)
    assert (tracks.ids.tolist(), tracks.times.tolist(), tracks.positions[0].tolist()) == (["a", "a"], [0, 1], [3, 5])


def test_degrees_that_pass_for_a_plane_are_pointed_out():
    with pytest.warns(UserWarning, match="could be degrees.*--column lon=X --column lat=Y"):
        mfg.read_tracks(INPUTS / "degrees_as_xy.csv")
    sides = np.ptp(mfg.read_tracks(INPUTS / "degrees_as_xy.csv", columns=dict(lon="X", lat="Y")).positions, axis=0)
    assert sides[0] == pytest.approx(sides[1], rel=0.01)


def test_one_error_asks_for_all_roles_and_an_unused_y_is_pointed_out():
    with pytest.raises(ValueError, match="--column time=NAME --column x=NAME --column y=NAME --column id=NAME"):
        mfg.read_tracks(INPUTS / "no_header.txt")
    for name, columns in [("no_header.txt", dict(time=1, x=3)), ("vadere.traj", dict(time="simTime", x="startX-PID1"))]:
        with pytest.warns(UserWarning, match="one dimension, but .* could be y"):
            mfg.read_tracks(INPUTS / name, columns=columns)


@pytest.mark.parametrize(
    ("name", "sightings", "agents", "span", "length"),
    [
        ("trackmate.csv", 4, 2, 30, "µm"),
        ("vadere.traj", 6, 2, 1.4, "m"),
        ("track.gpx", 2, 1, 600, "m"),
        ("trajnet.ndjson", 2, 1, 10, None),
    ],
)
def test_the_tables_of_other_programs_need_no_options(name, sightings, agents, span, length):
    tracks = mfg.read_tracks(INPUTS / name)
    assert (tracks.positions.shape, len(set(tracks.ids)), tracks.labels.get("length")) == (
        (sightings, 2),
        agents,
        length,
    )
    assert np.ptp(tracks.times) == pytest.approx(span)


def test_rows_within_one_tick_of_a_coarse_clock_are_merged_unless_far_apart(tmp_path):
    with pytest.warns(UserWarning, match="Merged: 1 row"):
        assert mfg.read_tracks(INPUTS / "ais_same_minute.csv").times.tolist() == [0, 4860, 7200]
    (tmp_path / "a.csv").write_text((INPUTS / "ais_same_minute.csv").read_text().replace("10.101", "10.301"))
    with pytest.warns(UserWarning, match="lines 3 and 4"), pytest.raises(ValueError, match="lines 3 and 4: agent 7"):
        mfg.from_tracks(mfg.read_tracks(tmp_path / "a.csv"))


def dated(*stamps, **options):
    return mfg.read_tracks(pd.DataFrame({"time": stamps, "x": 0.0}), **options)


@pytest.mark.parametrize(
    ("stamps", "options", "start", "span"),
    [
        (["2024-01-31 12:00:00 UTC+01:00"], {}, "2024-01-31 11:00", 0),
        (["Sun Mar 31 2024 01:30:00 GMT+0100", "Sun Mar 31 2024 03:30:00 GMT+0200"], {}, "2024-03-31 00:30", 3600),
        (["2024-03-31 01:30 CET", "2024-03-31 03:30 CEST"], {}, "2024-03-31 00:30", 3600),
        (["Sun Mar 31 01:30:00 CET 2024"], {}, "2024-03-31 00:30", 0),
        (["Thu 01/02/2024 12:00:00"], dict(dayfirst=True), "2024-02-01 12:00", 0),
        (["24-01-30", "24-01-31"], dict(dayfirst=False), "2024-01-30", 86400),
        (["2024:01:30 23:59:00"], {}, "2024-01-30 23:59", 0),
        (["2024-01-30", "2024-01-30T00:00:01,25"], {}, "2024-01-30", 1.25),
    ],
)
def test_known_timestamps(stamps, options, start, span):
    tracks = dated(*stamps, **options)
    assert (tracks.start, tracks.times[-1]) == (pd.Timestamp(start, tz="UTC"), span)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["24-01-30", "24-01-31"], r"ambiguous.*2030-01-24 \(day first\) or 2024-01-30 \(year first\)"),
        (["2024-01-02", "13/02/2024"], "row 1.*all dates must have one format"),
        (["13/02/2024", "02/13/2024"], "neither a number nor a timestamp"),
        (["2024-01-31 12:00 CST"], "CST is unknown or ambiguous"),
        (["2023-02-29"], "neither a number nor a timestamp"),
    ],
)
def test_unclear_timestamps_are_refused(stamps, message):
    with pytest.raises(ValueError, match=message):
        dated(*stamps)


@pytest.mark.parametrize(
    "times", [pd.to_timedelta([23, 1], "h"), ["23:00:00", "01:00:00"], [datetime.time(23), datetime.time(1)]]
)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_date_and_a_time_of_day_are_added_in_the_dates_zone(times, zone):
    tracks = mfg.read_tracks(
        pd.DataFrame({"date": pd.date_range("2024-01-30", periods=2, tz=zone), "time": times, "x": 0})
    )
    assert tracks.times.tolist() == [0, 7200] and tracks.start == pd.Timestamp("2024-01-30 23:00", tz=zone or "UTC")


def test_no_frame_rate_is_taken_from_a_name(tmp_path):
    for stated, rate in [("# framerate: 25 fps\n", 25), ("", None)]:
        (tmp_path / "a").write_text(f"# PeTrack project: bottleneck_50fps-01.pet\n{stated}1 0 1 2\n1 1 2 3\n")
        assert mfg.read_tracks(tmp_path / "a").frame_rate == rate


def test_the_projection_has_the_ellipsoids_radii():
    tracks = mfg.read_tracks(pd.DataFrame({"t": [0, 1], "lon": [-0.05, 0.05], "lat": [-0.05, 0.05]}))
    np.testing.assert_allclose(np.ptp(tracks.positions, axis=0), [11.13195, 11.05743], rtol=1e-5)


def test_the_command_takes_its_own_bounds_and_refuses_a_huge_grid_before_counting(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_limits, "machine_memory", lambda: 8e9)
    for more in ([], ["--hold"]):
        bounds = ["--bounds", "-1.23457e+06", "1e6", "-1.2e+06", "1e6", "--cells", "1500", "--steps", "200"]
        assert main(["invert", str(INPUTS / "vadere.traj"), "--out", str(tmp_path), *bounds, *more]) == 2
        assert "a fit on this grid needs about" in capsys.readouterr().err
