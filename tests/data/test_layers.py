"""Rasters of the ground, and their coefficients."""

import numpy as np
import pytest
import scipy.io
import tifffile
import xarray

import monoop_mfg as mfg
from monoop_mfg.cli import main
from monoop_mfg.data.scenes._layers import placed
from monoop_mfg.problem._earth import Plane

BOX = [(0, 4), (10, 12)]
SCENE = mfg.from_snapshots(np.ones((3, 8, 4)), bounds=BOX)
X, Y = mfg.Grid((24, 12), 1, BOX).centres
WIDER = mfg.Grid((35, 45), 1, [(-1, 6), (9, 13.5)]).centres
(LINE,) = mfg.Grid((96,), 1).centres


def plane(x, y):
    return 2 * x - 7 * y


def on_grid(source, scene=SCENE):
    return placed(mfg.LinearMobility({"height": source}), scene)[0].layers["height"]


def labelled(x, y, values, names="xy"):
    return xarray.DataArray(values, dict(zip(names, (x[:, 0], y[0]), strict=True)))


WRITERS = {
    "a.npy": lambda path: np.save(path, plane(X, Y)),
    "a.npz": lambda path: np.savez(path, z0=plane(*WIDER), x=WIDER[0, :, 0], y=WIDER[1, 0]),
    "a.mat": lambda path: scipy.io.savemat(path, dict(H=plane(*WIDER).T, X=WIDER[0].T, Y=WIDER[1].T)),
    "a.tif": lambda path: tifffile.imwrite(path, plane(X, Y).T[::-1]),
    "a.nc": lambda path: xarray.Dataset(
        {name: labelled(*WIDER, k * plane(*WIDER)).T[::-1] for k, name in enumerate(("other", "height"))}
    ).to_netcdf(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_raster_of_each_format_lands_where_it_belongs(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(on_grid(tmp_path / name), plane(*SCENE.game.grid.centres), atol=1e-9)


def test_a_raster_in_degrees_meets_tracks_that_were_projected():
    earth, (lon, lat) = Plane(8.0, 50.0, "km"), mfg.Grid((60, 50), 1, [(7, 10), (49, 51)]).centres
    tracks = mfg.Tracks([1, 1, 2, 2], [0, 1, 0, 1], [[0, 0], [40, 10], [5, 30], [30, 20]], labels=earth.labels)
    scene = mfg.from_tracks(tracks, cells=8, steps=2)
    found = on_grid(labelled(lon, lat, plane(lon, lat), ("lon", "lat")), scene)
    np.testing.assert_allclose(found, plane(*earth.degrees(np.moveaxis(scene.game.grid.centres, 0, -1))), atol=1e-3)


def test_a_cell_gets_the_share_of_each_class_and_a_gap_its_nearest_value():
    codes = np.where(X < 1 / 6, np.nan, np.where(X < 2 + 1 / 6, 3, 7))
    model, notes = placed(mfg.LinearMobility(classes={"cover": codes}), SCENE)
    assert list(model.layers) == ["cover=7"] and "4.2% of the box takes the nearest" in notes[0]
    np.testing.assert_allclose(model.layers["cover=7"][:, 0], [0, 0, 0, 0, 2 / 3, 1, 1, 1])


@pytest.mark.parametrize(
    ("layers", "classes", "message"),
    [
        ({}, {}, "at least one layer"),
        ([X], {}, "must map names to rasters"),
        ({"a/b": X}, {}, "without a slash"),
        ({"a": X[0]}, {}, "along 2 axes"),
        ({"a": 0 * X + 1e9}, {}, "'a' is the same in all open cells"),
        ({"a": 1e-9 * X, "b": Y, "c": 1e9 * plane(X, Y)}, {}, r"'c' is a blend of \['a', 'b'\]"),
        ({}, {"a": X}, "whole numbers"),
        ({}, {"a": 0 * X}, "2 to 64 classes"),
        ({"a=1": X}, {"a": 1 * (Y > 11)}, "two layers are called 'a=1'"),
        ({"a": labelled(X + 3, Y, X)}, {}, "only 25% of the box"),
        ({"a": labelled(X, Y, X, ("lon", "lat"))}, {}, "both have longitudes and latitudes"),
        ({"a": labelled(X, Y, X).expand_dims(time=2)}, {}, "must not change in time"),
        ({"a": xarray.Dataset({name: labelled(X, Y, X) for name in "bc"})}, {}, "call the layer by the name of one"),
    ],
)
def test_a_bad_layer_is_refused_with_its_cause(layers, classes, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        model = mfg.LinearMobility(layers, classes=classes)
        mfg.study_snapshots(np.ones((3, 8, 4)), bounds=BOX, model=model, progress=False)
    assert not compilations


def test_invert_sends_a_file_to_the_studies():
    with pytest.raises(TypeError, match="a study places files"):
        mfg.invert(SCENE.game, SCENE.observations, model=mfg.LinearMobility({"a": "a.nc"}), progress=False)


def film():
    """From a grid four times finer. The slope's unit is a thousandth of what it might be."""
    grid, mobility = mfg.Grid((96,), 32, order=2), np.exp(-0.4 * np.sin(7 * LINE) + 0.5 * (LINE > 0.14))
    world = mfg.solve(mfg.Game(grid, 1 - LINE, 1 + LINE, 0.02, 0.2), mobility).density
    rasters = dict(slope=1000 * np.sin(7 * LINE), rain=np.cos(11 * LINE), cover=1 + (LINE > 0.14))
    return mfg.restrict(world[::2], (24,)) + np.random.default_rng(0).normal(0, 0.0005, (17, 24)), rasters


@pytest.mark.slow
def test_the_command_gives_each_coefficient_by_name_and_saves_it(tmp_path):
    snapshots, rasters = film()
    np.save(tmp_path / "film.npy", snapshots)
    np.savez(both := tmp_path / "ground.npz", **rasters)
    layers = ["--layer", f"slope={both}", "--layer", f"rain={both}", "--classes", f"cover={both}", "--no-remainder"]
    assert main(["invert", str(tmp_path / "film.npy"), "--out", str(tmp_path), *layers]) == 0
    fit = mfg.load(tmp_path / "fit.npz")
    assert fit.coefficients["slope"] == pytest.approx(-4e-4, rel=0.1) and abs(fit.coefficients["rain"]) < 0.03
    low, high = fit.interval(0.99, of="cover=2")  # On a line all agents cross the edge, and meet its grid's error.
    assert fit.unknown == ("mobility",) and 0.3 < low < 0.5 < high < 0.7
    low, high = fit.interval(0.6827, of="slope")
    assert fit.sample(2000, of="slope").std() == pytest.approx((high - low) / 2, rel=0.1)
    assert "Coefficient of cover=2: 0." in (tmp_path / "summary.txt").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invert")
def test_descent_fits_the_coefficients_too_and_leaves_the_layers_alone():
    grid, slope = mfg.Grid((24,), 8), np.sin(7 * LINE[2::4])
    game = mfg.Game(grid, 1 - LINE[2::4], 1 + LINE[2::4])
    seen = mfg.Observations(grid.times, mfg.solve(game, np.exp(-0.4 * slope)).density)  # The scheme's own data.
    model, method = mfg.LinearMobility({"slope": slope}, remainder=False), mfg.Descent(metric="matched")
    fit = mfg.invert(game, seen, model=model, method=method, progress=False)
    assert fit.coefficients["slope"] == pytest.approx(-0.4, rel=0.1)
    assert np.ptp(np.log(fit.mobility) - fit.coefficients["slope"] * slope) < 1e-9
