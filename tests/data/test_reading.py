"""Track files as people save them."""

import numpy as np
import pandas as pd
import pytest

import monoop_mfg as mfg
from monoop_mfg.data.readers import _source
from monoop_mfg.problem import _limits

CLEAN = "id,time,x,y\nÄ,0,0.5,1.25\nÄ,10,1.5,2.25\nb,0,1200.5,-0.75\nb,10,3.125,0.5\n"
POSITIONS = [[0.5, 1.25], [1.5, 2.25], [1200.5, -0.75], [3.125, 0.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        (path := tmp_path / "tracks.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return mfg.read_tracks(path, **options)

    return reader


def dated(first, second):
    return CLEAN.replace(",0,", f",{first},").replace(",10,", f",{second},")


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "composed accent": CLEAN.replace("Ä,10", "A\N{COMBINING DIAERESIS},10"),
    "spaces": CLEAN.replace(",", "   "),
    "names with case and units": CLEAN.replace("id,time,x,y", "Track_ID, Time (s) , Pos X [m], y/m"),
    "title": "Export of id time x y for track 7\nDate:,2024-01-01\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nb,0", "\n\n  \n,,,\nb,0"),
    "units row": CLEAN.replace("y\n", "y\n,s,m,m\n"),
    "two files joined": CLEAN.replace("b,0", "id,time,x,y\nb,0"),
    "PeTrack": "# PeTrack\n# framerate: 25 fps\n# id frame x/m y/m\n" + CLEAN[12:].replace(",", "\t"),
    "PeTrack without names": "# PeTrack project\n" + CLEAN[12:].replace(",", " "),
    "ISO": dated("2024-01-31T23:59:55Z", "2024-02-01T01:00:05+01:00"),
    "day first": dated("31/01/2024 23:59:55", "01/02/2024 00:00:05"),
    "month first": dated("1/31/2024 11:59:55 PM", "2/1/2024 12:00:05 AM"),
    "dots": dated("01.02.2024 23:59:55", "02.02.2024 00:00:05"),
    "month name": dated("31 Jan 2024 23:59:55", "1 Feb 2024 00:00:05"),
    "compact": dated("20240131235955", "20240201000005"),
    "clock": dated("09:59:55", "10:00:05"),
    "date beside time": dated("2024-01-31,23:59:55", "2024-02-01,00:00:05").replace("time", "date,time"),
}


@pytest.mark.parametrize("name", SAME)
def test_another_saving_gives_the_same_tracks(read, name):
    tracks = read(SAME[name])
    assert tracks.ids.tolist() == ["Ä", "Ä", "b", "b"] and tracks.positions.tolist() == POSITIONS
    assert (tracks.times - tracks.times[0]).tolist() == [0, 10, 0, 10]


REFUSED = {
    "is empty": "",
    "no rows": "id,time,x,y\n",
    "no time column.*--column time=NAME": CLEAN.replace("time", "when"),
    "2 columns for x": CLEAN.replace(",y", ",X"),
    "line 3: column 'x' holds 'about 2'": CLEAN.replace("1.5,", "about 2,"),
    "line 3: column 'x' holds 'inf'": CLEAN.replace("1.5,", "inf,"),
    "line 3: column 'x' holds ''": CLEAN.replace("1.5,", ","),
    "line 3: 5 fields": CLEAN.replace("1.5,", "1,5,"),
    "line 6: 3 fields": CLEAN + "b,20,1",
    "line 3: 4 fields": "id,t,x,y,height\na,0,1,2,1.8\na,1,2,1.8\n",
    "line 6.*row of totals": CLEAN + "Total,20,1205.625,3.25",
    "line 4.*needs an id": CLEAN.replace("b,0", ",0"),
    "line 2.*decimals or thousands": "id;t;x\na;0;1,234\na;1;2,345\n",
    "line 2.*day or the month": dated("01/02/2024", "01/03/2024"),
    "line 3.*no time zone": dated("2024-01-31 12:00Z", "2024-01-31 12:10"),
    "line 3.*neither a number nor a timestamp": dated("2024-01-31 12:00", "2024-13-01 12:00"),
    "pass midnight": dated("23:59:55", "00:00:05"),
    "data above its header": "c,0,1,1\n" + CLEAN,
    "different units": CLEAN.replace("x,y", "x (m),y (cm)"),
    "line 4.*not a longitude": CLEAN.replace("x,y", "lon,lat"),
    "line 5": CLEAN.replace("b,0", '"b,0'),
    "spreadsheet": b"PK\x03\x04" + bytes(30),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_unclear_is_refused_with_its_line(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


def test_options_settle_what_is_ambiguous(read):
    numbers, dates = REFUSED["line 2.*decimals or thousands"], REFUSED["line 2.*day or the month"]
    assert [read(numbers, decimal=mark).positions[0, 0] for mark in ",."] == [1.234, 1234]
    assert [read(dates, dayfirst=order).times[1] / 86400 for order in (True, False)] == [29, 1]
    assert read(CLEAN.replace("id,time", "fish,when"), columns={"id": "Fish", "time": "when"}).ids[2] == "b"
    assert read(CLEAN[12:], columns={"time": 2, "x": 4}).positions[:, 0].tolist() == [1.25, 2.25, -0.75, 0.5]
    assert read(CLEAN, columns={"id": None}).ids is None


def test_no_row_is_dropped_silently(read):
    with pytest.warns(UserWarning, match="1 row.* without a position, first line 6"):
        tracks = read(CLEAN + "b,20,NaN,NaN\n# b,30,1,1\n")
    assert len(tracks.times) == 4 and "without a position" in str(tracks) and "1 comment line" in str(tracks)


def test_a_dataframe_with_an_index_of_timestamps_is_read():
    index = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 04:00"]).tz_localize("Europe/Berlin").rename("Timestamp")
    tracks = mfg.read_tracks(pd.DataFrame({"ID": pd.Categorical([4, 4]), "X": [1, 2], "Y": ["0,5", "1"]}, index))
    assert tracks.times.tolist() == [0, 7200] and tracks.positions.tolist() == [[1, 0.5], [2, 1]]


def test_degrees_become_kilometres_across_the_date_line():
    tracks = mfg.read_tracks(pd.DataFrame({"t": [0, 1, 2], "lon": [179.5, -179.5, 179.5], "lat": [60, 60, 61]}))
    east, north = tracks.positions[1:] - tracks.positions[0]
    np.testing.assert_allclose([np.hypot(*east), np.hypot(*north)], [55.800, 111.421], rtol=2e-4)
    assert east[0] > 55 and north[1] > 111 and tracks.labels["length"] == "km"


def test_a_file_beyond_a_limit_is_refused_with_the_estimate(read, monkeypatch):
    monkeypatch.setattr(_limits, "machine_memory", lambda: 100.0)
    with pytest.raises(MemoryError, match=r"needs about .* GB of memory"):
        read(CLEAN)
    monkeypatch.setattr(_source, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match=r"beyond the limit.*would need about"):
        read(CLEAN)


def test_ids_that_look_alike_are_pointed_out(read):
    with pytest.warns(UserWarning, match="'b' and 'B' look alike"):
        assert len(set(read(CLEAN.replace("b,10", "B,10")).ids)) == 3
