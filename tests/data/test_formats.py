"""Every format gives the same scene, and says so clearly when it is damaged, too large, or not one that is read."""

import gzip
import os
import pickle
import sqlite3
import sys
import traceback
import types
import warnings
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import shapely
import tifffile
import xarray
from hypothesis import strategies as st

import monoop_mfg as mfg
from monoop_mfg.data.readers import _source
from monoop_mfg.problem import _limits

import problems
import writers
from lawful import cases, holds, seeds

TABLE, FILM = writers.walks(6, 12), np.random.default_rng(0).random((5, 6, 4)).astype(np.float32).astype(float)
ALL = writers.TRACKS | writers.GRIDS


def written(name, folder):
    """Under a name that tells nothing."""
    ALL[name](FILM if name in writers.GRIDS else TABLE, path := folder / "data")
    return path


def read(name, path):
    return (
        mfg.from_snapshots(path)
        if name in writers.GRIDS
        else mfg.read_tracks(path, frame_rate=writers.RATE if name == "mot" else None)
    )


def assert_same_scene(tracks, table):
    found, expected = (mfg.from_tracks(each, cells=8, steps=4) for each in (tracks, mfg.read_tracks(table)))
    np.testing.assert_allclose(found.game.grid.bounds, expected.game.grid.bounds)
    assert found.game.grid.horizon == pytest.approx(11 / writers.RATE) and found.agents == 6
    np.testing.assert_allclose(found.observations.densities, expected.observations.densities, rtol=1e-6)
    np.testing.assert_allclose(found.observations.velocities.values, expected.observations.velocities.values, atol=1e-6)


@pytest.mark.parametrize("name", writers.TRACKS)
def test_each_format_of_tracks_gives_one_scene(name, tmp_path):
    table = (writers.on_earth if name in writers.EARTHLY else writers.timed)(TABLE)
    assert_same_scene(read(name, path := written(name, tmp_path)), table)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", writers.GRIDS)
def test_each_format_of_snapshots_gives_one_scene(name, tmp_path):
    scene = read(name, written(name, tmp_path))
    np.testing.assert_allclose(scene.observations.densities, FILM)
    assert scene.game.grid.bounds == ((0, 3), (0, 2)) and scene.observations.times.tolist() == [0, 2, 4, 6, 8]
    assert (
        "matlab" in name or name == "numpy" or [scene.observations.labels[k] for k in ("length", "time")] == ["µm", "s"]
    )


class Geographic(pd.DataFrame):
    crs = types.SimpleNamespace(is_geographic=True, axis_info=[])


def test_the_objects_of_other_libraries_are_known_by_their_attributes():
    earthly = writers.on_earth(TABLE)
    frame = earthly[["id", "time"]].assign(geometry=shapely.points(earthly[["lon", "lat"]]))
    dated = frame.set_index(pd.to_datetime(frame.pop("time")))
    each = [
        types.SimpleNamespace(id=k, df=own.drop(columns="id"), crs=Geographic.crs) for k, own in dated.groupby("id")
    ]
    assert_same_scene(mfg.read_tracks(Geographic(dated)), earthly)
    assert_same_scene(mfg.read_tracks(types.SimpleNamespace(trajectories=each)), earthly)
    assert_same_scene(mfg.read_tracks(types.SimpleNamespace(data=TABLE, frame_rate=writers.RATE)), writers.timed(TABLE))


def test_a_data_array_keeps_its_degrees_and_dates():
    days = np.arange("2024-01-01", "2024-01-21", 4, "M8[D]")
    coords = dict(time=days, depth=[5.0], lon=178.75 + np.arange(6) / 2, lat=60.75 - np.arange(4) / 2)
    scene = mfg.from_snapshots(xarray.DataArray(FILM[:, None], coords), window=("2024-01-05", "2024-02-01"))
    np.testing.assert_allclose(scene.observations.densities, FILM[1:, :, ::-1])
    np.testing.assert_allclose(scene.game.grid.spacing, [55.800 / 2, 111.412 / 2], rtol=1e-4)
    labels = scene.observations.labels
    assert (scene.game.grid.horizon, labels["time"], labels["start"]) == (12, "days", "2024-01-05 00:00:00")


def test_matlab_files_as_people_save_them(tmp_path):
    t, x, y = writers.centres(FILM).values()
    last, square = np.moveaxis(FILM, 0, -1), FILM[:, :4]
    for arrays, expected in [
        (
            dict(rho=last, **dict(zip("XY", np.meshgrid(x, y, indexing="ij"), strict=True)), t=t, T=8.0, note="a run"),
            FILM,
        ),
        (dict(rho=square.T, **dict(zip("XY", np.meshgrid(x[:4], y), strict=True)), T=8.0), square),
        (dict(out=dict(m=last, t=t, x=x, y=y, options=dict(name="fine"))), FILM),
    ]:
        scipy.io.savemat(tmp_path / "a.mat", arrays)
        scene = mfg.from_snapshots(tmp_path / "a.mat")
        np.testing.assert_allclose(scene.observations.densities, expected)
        assert scene.game.grid.spacing == (0.5, 0.5) and scene.game.grid.horizon == 8


def test_a_matlab_string_beside_the_snapshots_is_skipped(tmp_path):
    def element(kind, body):
        return np.array([kind, len(body)], "<u4").tobytes() + body + bytes(-len(body) % 8)

    scipy.io.savemat(path := tmp_path / "a.mat", dict(rho=FILM, t=np.arange(5.0)))
    handle = (
        element(6, np.array([13, 0], "<u4").tobytes())
        + element(5, np.ones(2, "<i4").tobytes())
        + element(1, b"")
        + element(6, bytes(4))
    )
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    path.write_bytes(
        path.read_bytes() + element(14, element(6, np.array([17, 0], "<u4").tobytes()) + names + element(14, handle))
    )
    assert "hold no numbers" in str(scene := mfg.from_snapshots(path)) and scene.game.grid.shape == (6, 4)


@pytest.mark.skipif(not problems.DATA.exists(), reason="the real data are not here")
def test_a_real_simulation_is_read_with_its_geometry():
    tracks = mfg.read_tracks(path := problems.DATA / "jupedsim.sqlite")
    game = mfg.from_tracks(tracks, bounds=[(-10, 10), (0, 10)], cells=20, walls=path).game
    x, y = game.grid.centres
    assert tracks.frame_rate == 25 and np.array_equal(game.walls, (np.abs(x) > 2) & (y < 6))


APART = ("juelich", "matlab", "matlab 7.3", "netcdf", "netcdf 3")  # Each reading starts a process.


@cases("name", ALL, quick=lambda name: name not in APART)
def test_a_damaged_file_is_read_or_refused_in_plain_words(name, examples, tmp_path):
    whole = (path := written(name, tmp_path)).read_bytes()

    @holds(examples // 10 if name in APART else examples, seeds, st.sampled_from([0, 1, 10]))
    def _(seed, changes):
        random, spoilt = np.random.default_rng(seed), np.frombuffer(whole, np.uint8).copy()
        spoilt[random.integers(len(whole), size=changes)] = random.integers(256, size=changes)
        path.write_bytes(spoilt[: None if changes else random.integers(len(whole))].tobytes())
        try:
            with warnings.catch_warnings(action="ignore"):
                found = read(name, path)
        except (ValueError, MemoryError) as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            assert "monoop_mfg" in origin.filename and origin.line.startswith("raise"), "the words are a library's"
        else:  # Text that is cut between two rows cannot be told from a whole file.
            assert (
                changes
                or isinstance(found, mfg.Scene)
                or name in ("csv", "dated", "jsonl", "trackmate", "vadere", "mot")
            )


def test_a_file_that_crashes_its_library_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", dict(rho=FILM))
    whole = bytearray(path.read_bytes())
    whole[whole.index(b"rho") + 4] = 0  # The numbers' type, which SciPy looks up in a table unchecked.
    path.write_bytes(whole)
    with pytest.raises(ValueError, match="is damaged"):
        mfg.from_snapshots(path)


def large_struct(path):
    scipy.io.savemat(path, {"run": {"rho": np.zeros((5, 200, 200))}}, False, do_compression=True)


def large_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", bytes(2 * 10**6))


def large_hdf5(path):
    with h5py.File(path, "w") as root:
        root.create_dataset("trajectory", (10**11,), TABLE.to_records().dtype, chunks=(10,))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("gzip", lambda path: path.write_bytes(gzip.compress(bytes(2 * 10**6)) + gzip.compress(b""))),
        ("zip", large_zip),
        ("parquet", lambda path: pd.DataFrame({"t": np.zeros(10**6)}).to_parquet(path)),
        ("juelich", large_hdf5),
        ("matlab", large_struct),
        (
            "netcdf",
            lambda path: xarray.DataArray(np.zeros((5, 200, 200)), name="a").to_netcdf(
                path, engine="h5netcdf", encoding={"a": {"zlib": True}}
            ),
        ),
        ("tiff", lambda path: tifffile.imwrite(path, np.zeros((5, 200, 200)), compression="zlib")),
    ],
)
def test_the_limit_holds_for_the_unpacked_contents(name, write, tmp_path, monkeypatch):
    write(path := tmp_path / "data")
    monkeypatch.setattr(_source, "MOST_BYTES", 10**6)
    assert path.stat().st_size < 10**5
    with pytest.raises(ValueError, match="beyond the limit"):
        read(name, path)


def test_the_memory_guard_finds_the_limit_of_a_nested_cgroup(tmp_path, monkeypatch):
    (job := tmp_path / "slurm/job_7/step_0").mkdir(parents=True)
    for folder, limit in [(job, "max"), (job.parent, "12345678"), (job.parents[1], "99999999")]:
        (folder / "memory.max").write_text(limit + "\n")
    (tmp_path / "own").write_text("0::/slurm/job_7/step_0\n")
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_OWN_GROUPS", tmp_path / "own")
    assert _limits.machine_memory() == 12345678
    (tmp_path / "own").unlink()
    monkeypatch.setitem(sys.modules, "resource", None)  # As on Windows.
    assert _limits.machine_memory() == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def other_database(path):
    with sqlite3.connect(path) as database:
        database.executescript("create table runs (a); create view trajectory_data as select * from runs")
    database.close()


ENTITY = '<?xml version="1.0"?><!DOCTYPE gpx [<!ENTITY a SYSTEM "secret.txt">]><gpx><trk><name>&a;</name></trk></gpx>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old Excel"),
        (pickle.dumps(TABLE), "Python pickle"),
        (b'<?xml version="1.0"?>\n<kml></kml>', "KML map"),
        (b"<!DOCTYPE html><title>404</title>", "web page"),
        (ENTITY.encode(), "declares XML entities"),
        (TABLE.to_feather, "Feather"),
        (other_database, r"SQLite database with the tables \['runs'\]"),
        (lambda path: writers.tiff(FILM, path), "TIFF image, and no tracks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(content, message, tmp_path):
    content(tmp_path / "a.csv") if callable(content) else (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        mfg.read_tracks(tmp_path / "a.csv")


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    path = written("excel", tmp_path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install '.\[files\]'"):
        mfg.read_tracks(path)
