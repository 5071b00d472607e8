"""Walls in, and maps out."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from PIL import Image

import monoop_mfg as mfg
from monoop_mfg.inverse._fit import export_of
from monoop_mfg.storage._export import write_csv, write_netcdf
from monoop_mfg.study._scenes import on_one_terrain

import writers
from files.samples import HERE

TABLE, BOX, PILLAR = writers.walks(6, 12), [(-1, 9), (-1, 5)], shapely.box(3.5, 1, 4.5, 2.5)


def walls_of(walls, table=TABLE, **options):
    return mfg.from_tracks(
        mfg.read_tracks(table), **{"bounds": BOX, "cells": 20, "steps": 4} | options, walls=walls
    ).game.walls


def test_each_form_of_a_wall_gives_the_cells_of_its_box(tmp_path):
    (tmp_path / "wkt").write_text(shapely.box(3.5, 1, 4, 2.5).wkt + "\n" + shapely.box(4, 1, 4.5, 2.5).wkt + "\n")
    writers.features(tmp_path / "json", [("Polygon", PILLAR.__geo_interface__["coordinates"], {})])
    pixels = np.full((60, 100), 255, np.uint8)
    pixels[25:40, 45:55] = 0
    for name, image in (("dark", pixels), ("light", ~pixels)):
        Image.fromarray(image).save(tmp_path / name, "PNG")
    expected = walls_of([[(3.5, 4.5), (1, 2.5)]])
    assert expected.sum() == 6
    around = shapely.box(-1, -1, 9, 5).difference(PILLAR)
    for walls in (PILLAR, PILLAR.wkt, around, json.loads(shapely.to_geojson(PILLAR)), *tmp_path.iterdir()):
        assert np.array_equal(walls_of(walls), expected), walls
    assert walls_of([PILLAR, [(0, 1), (2, 2.5)]]).sum() == 8


@pytest.mark.parametrize("name", ["jupedsim", "juelich"])
def test_a_files_own_geometry_is_where_agents_may_walk(name, tmp_path):
    writers.PLANAR[name](TABLE, tmp_path / "run")
    assert np.array_equal(walls_of(tmp_path / "run"), walls_of([[(3.5, 4.5), (1.5, 2.5)]]))


def test_a_thin_wall_lets_nothing_through():
    walls = walls_of("LINESTRING (-1 1.6, 9 2.7)")
    assert walls.any(1).all() and walls.sum() < 25


def test_walls_in_degrees_are_projected_as_the_tracks_are():
    earthly = shapely.transform(PILLAR, lambda points: points / 1e4 + (10, 50))
    game = mfg.from_tracks(mfg.read_tracks(writers.on_earth(TABLE)), cells=48, steps=4, walls=earthly).game
    assert game.walls.sum() * game.grid.cell_volume == pytest.approx(7.17 * 1.5 * 11.12, rel=0.25)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ("POLYGON ((0 0, 1 1", "damaged"),
        (shapely.box(350, 100, 450, 250), "outside the box"),
        (shapely.Point(1, 1), "no polygon"),
    ],
)
def test_unusable_walls_are_named(walls, message):
    with pytest.raises(ValueError, match=message):
        walls_of(walls)


def test_several_files_in_degrees_come_onto_one_plane():
    whole = writers.on_earth(TABLE)
    runs = on_one_terrain([mfg.read_tracks(part) for part in (whole[:12], whole[12:])])
    np.testing.assert_allclose(
        np.concatenate([run.positions for run in runs]), mfg.read_tracks(whole).positions, atol=1e-6
    )


def test_the_map_comes_out_with_its_interval_and_its_degrees(tmp_path):
    tracks = mfg.read_tracks(pd.DataFrame({"t": [0, 1], "lon": [179.0, -178.0], "lat": [-40.0, -38.0]}))
    bounds = np.transpose([tracks.positions[0], tracks.positions[1]]) + np.ptp(tracks.positions, axis=0)[:, None] * [
        -0.25,
        0.25,
    ]
    game, mobility = (
        mfg.Game(mfg.Grid((3, 3), 2, bounds), np.ones((3, 3)), np.ones((3, 3))),
        np.arange(1.0, 10).reshape(3, 3),
    )
    seen = mfg.Observations([1.0], [game.target], labels=tracks.labels | {"source": "Störche.csv"})
    parts = dict(mobility=mobility, potential=None, congestion=0.5, games=[game], observations=[seen])
    fit = dataclasses.replace(mfg.load(HERE / "fit-2.npz"), **parts, _deviations={"mobility": mobility / 100})
    data = fit.to_xarray()
    np.testing.assert_allclose([data.lon[0, 0], data.lat[0, 0], data.lon[2, 2], data.lat[2, 2]], [179, -40, -178, -38])
    np.testing.assert_array_equal(
        [data.mobility, data.mobility_low, data.mobility_high], [mobility, *fit.interval(0.9)]
    )
    write_netcdf(tmp_path / "map.nc", export_of(fit))
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "map.nc", engine="scipy"), data)
    write_csv(tmp_path / "map.csv", export_of(fit))
    table = pd.read_csv(tmp_path / "map.csv")
    np.testing.assert_allclose(
        table[["x (km)", "lat", "mobility_high"]],
        data.to_dataframe(["x", "y"]).reset_index()[["x", "lat", "mobility_high"]],
        atol=1e-9,
    )


def test_no_label_becomes_a_formula(tmp_path):
    fit = mfg.load(HERE / "fit-1.npz")
    fit.observations[0].labels.update(x="=SUM(1)", length='m",=1+1;@A\n-2')
    write_csv(tmp_path / "map.csv", export_of(fit))
    assert (tmp_path / "map.csv").read_text().startswith("x (mA),mobility,mobility_low,")
