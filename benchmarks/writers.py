"""One table of tracks, and one film of densities, written in every format by that format's own library."""

import contextlib
import gzip
import json
import sqlite3
import zipfile
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd
import scipy.io
import tifffile
import xarray

RATE, ROOM = 4, "POLYGON ((-1 -1, 9 -1, 9 5, -1 5, -1 -1), (3.5 1.5, 4.5 1.5, 4.5 2.5, 3.5 2.5, 3.5 1.5))"
START = pd.Timestamp("2024-03-30 23:59:58", tz="UTC")


def walks(agents, frames, seed=0):
    """Columns id, frame, x and y, in metres."""
    agent, frame = np.divmod(np.arange(agents * frames), frames)
    x, y = np.random.default_rng(seed).random((2, agents * frames)) / 4 + [8 * frame / frames, 4 * (agent % 2)]
    return pd.DataFrame({"id": agent + 1, "frame": frame, "x": x.round(4), "y": y.round(4)})


def timed(table):
    return table.assign(time=table.frame / RATE).drop(columns="frame")


def on_earth(table):
    times = (START + pd.to_timedelta(table.frame / RATE, "s")).dt.tz_localize(None).to_numpy("M8[ms]")
    degrees = dict(lon=(10 + table.x / 1e4).round(8), lat=(50 + table.y / 1e4).round(8))
    return pd.DataFrame({"id": table.id, "time": np.datetime_as_string(times, timezone="UTC"), **degrees})


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/tracks.csv", timed(table).to_csv(index=False))
        archive.writestr("__MACOSX/run/._tracks.csv", b"\0")


def excel(table, path):
    with pd.ExcelWriter(path, "openpyxl") as book:
        pd.DataFrame({"About": ["A run"]}).to_excel(book, sheet_name="Notes")
        timed(table).to_excel(book, sheet_name="Run", index=False, startrow=2)


def jupedsim(table, path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        tables = {
            "trajectory_data": table.rename(columns={"x": "pos_x", "y": "pos_y"}).assign(ori_x=0.0, ori_y=1.0),
            "metadata": pd.DataFrame({"key": ["version", "fps"], "value": ["2", str(RATE)]}),
            "geometry": pd.DataFrame({"hash": [1], "wkt": [ROOM]}),
        }
        for name, own in tables.items():
            own.to_sql(name, database, index=False)


def juelich(table, path):
    with h5py.File(path, "w") as root:
        root.create_dataset("trajectory", data=table.assign(z=1.7).to_records(index=False), fletcher32=True).attrs[
            "fps"
        ] = RATE
        root.attrs["wkt_geometry"] = ROOM


def trackmate(table, path):
    names = ["LABEL", "ID", "TRACK_ID", "QUALITY", "POSITION_X", "POSITION_Y", "POSITION_Z", "POSITION_T", "FRAME"]
    words = ["Label", "Spot ID", "Track ID", "Quality", "X", "Y", "Z", "T", "Frame"]
    headers = [names, words, words, ["", "", "", "(quality)", *["(m)"] * 3, "(sec)", ""]]
    columns = ["spot", table.index, table.id, 1.0, table.x, table.y, 0.0, table.frame / RATE, table.frame]
    body = pd.DataFrame(dict(enumerate(columns))).to_csv(index=False, header=False)
    path.write_text("".join(",".join(row) + "\n" for row in headers) + body)


def vadere(table, path):
    starts = timed(table).rename(
        columns={"id": "pedestrianId", "time": "simTime", "x": "startX-PID1", "y": "startY-PID1"}
    )
    ends = starts.groupby("pedestrianId").shift(-1).set_axis(["endX-PID1", "endY-PID1", "endTime-PID1"], axis=1)
    pd.concat([starts, ends], axis=1).dropna().to_csv(path, sep=" ", index=False)


def mot(table, path):
    columns = [table.frame, table.id, table.x - 0.25, table.y - 1, 0.5, 2.0, 1, -1, -1, -1]
    pd.DataFrame(dict(enumerate(columns))).round(4).to_csv(path, index=False, header=False)


def gpx(table, path):
    root = ElementTree.Element("gpx", version="1.1", xmlns="http://www.topografix.com/GPX/1/1")
    for name, rows in on_earth(table).groupby("id"):
        track = ElementTree.SubElement(root, "trk")
        ElementTree.SubElement(track, "name").text = str(name)
        segment = ElementTree.SubElement(track, "trkseg")
        for row in rows.itertuples():
            point = ElementTree.SubElement(segment, "trkpt", lon=str(row.lon), lat=str(row.lat))
            ElementTree.SubElement(point, "time").text = row.time
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def features(path, parts):
    found = [dict(type="Feature", properties=own, geometry=dict(type=kind, coordinates=at)) for kind, at, own in parts]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": found}))


def points(table, path):
    features(
        path, [("Point", [row.lon, row.lat], {"id": row.id, "time": row.time}) for row in on_earth(table).itertuples()]
    )


def lines(table, path):
    each = on_earth(table).groupby("id")
    features(
        path,
        [
            ("LineString", own[["lon", "lat"]].values.tolist(), {"name": k, "coordTimes": own.time.tolist()})
            for k, own in each
        ],
    )


PLANAR = {
    "csv": lambda table, path: timed(table).to_csv(path, index=False),
    "gzip": lambda table, path: path.write_bytes(gzip.compress(timed(table).to_csv(index=False).encode(), 1)),
    "zip": zipped,
    "parquet": lambda table, path: timed(table).to_parquet(path, write_page_checksum=True),
    "excel": excel,
    "jsonl": lambda table, path: timed(table).to_json(path, orient="records", lines=True),
    "json": lambda table, path: timed(table).to_json(path, orient="records"),
    "jupedsim": jupedsim,
    "juelich": juelich,
    "trackmate": trackmate,
    "vadere": vadere,
    "mot": mot,
}
EARTHLY = {
    "dated": lambda table, path: on_earth(table).to_csv(path, index=False),
    "gpx": gpx,
    "points": points,
    "lines": lines,
}
TRACKS = PLANAR | EARTHLY


def centres(film):
    """Of a film with the axes t, x, y: every 2 s, on cells of 0.5 µm from the origin."""
    return dict(
        t=2.0 * np.arange(len(film)), x=np.arange(film.shape[1]) / 2 + 0.25, y=np.arange(film.shape[2]) / 2 + 0.25
    )


def labelled(film):
    """As satellite data come: with y before x, and falling."""
    t, x, y = centres(film).values()
    coords = dict(
        time=np.datetime64("2024-01-01") + t.astype("m8[s]"), x=("x", x, {"units": "µm"}), y=("y", y, {"units": "µm"})
    )
    return xarray.DataArray(film, coords, ("time", "x", "y"), "cells").transpose("time", "y", "x")[:, ::-1]


def matlab73(film, path):
    with h5py.File(path, "w", userblock_size=512) as root:
        for name, array in (centres(film) | {"rho": np.moveaxis(film, 0, -1)}).items():
            root.create_dataset(name, data=np.atleast_2d(array).T, compression="gzip").attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
        root.create_dataset("title", data=np.ones((5, 2), np.uint16)).attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def numpy(film, path):
    with path.open("wb") as file:
        np.savez(file, rho=film, **centres(film))


def tiff(film, path):
    facts = dict(axes="TYX", unit="micron", finterval=2.0)
    tifffile.imwrite(path, film.transpose(0, 2, 1).astype(np.float32), imagej=True, resolution=(2, 2), metadata=facts)


GRIDS = {
    "numpy": numpy,
    "matlab": lambda film, path: scipy.io.savemat(path, centres(film) | {"rho": film}, False, do_compression=True),
    "matlab 7.3": matlab73,
    "netcdf": lambda film, path: labelled(film).to_netcdf(path, engine="h5netcdf"),
    "netcdf 3": lambda film, path: labelled(film).to_netcdf(path, engine="scipy"),
    "tiff": tiff,
}
