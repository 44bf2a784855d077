import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage
from scipy.spatial import KDTree

from streamnngp.errors import InputError
from streamnngp.simulation import clouds, datasets, simulate


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(clouds, "BATCH_ROWS", 3000)
    monkeypatch.setattr(datasets, "BATCH_ROWS", 3000)


def kilometres(lon, lat):
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def neighbour_variogram_ratio(points, values, truth, noise=0.0):
    """Squared differences between nearest neighbours, over what the model expects."""
    distance, index = (found[:, 1] for found in KDTree(points).query(points, k=2))
    expected = truth["sigma2"] * (1 - np.exp(-truth["phi"] * distance) + noise)
    return np.mean((values - values[index]) ** 2) / 2 / expected.mean()


def test_points_have_the_stated_parameters(tmp_path):
    summary = simulate(tmp_path / "a.parquet", n=20_000, sigma2=4, delta2=0.25)
    assert json.loads(json.dumps(summary)) == summary
    table = pd.read_parquet(summary["files"][0])
    assert list(table) == ["x", "y", "value", "signal"]
    assert len(table) == summary["observations"] == 20_000
    assert table.x.is_unique and table.x.between(0, 1).all()
    assert (table.value - table.signal).var() == pytest.approx(1, rel=0.04)
    ratio = neighbour_variogram_ratio(table[["x", "y"]].values, table.signal.values, summary)
    assert ratio == pytest.approx(1, abs=0.06)


def test_holding_out_splits_the_same_data(tmp_path):
    simulate(tmp_path / "all.csv", n=7000, seed=3)
    summary = simulate(tmp_path / "a.csv", n=7000, seed=3, holdout=0.1)
    assert summary["test_file"] == str(tmp_path / "a_test.csv")
    whole, kept, held = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("all", "a", "a_test"))
    assert (len(kept), len(held)) == (summary["observations"], summary["held_out"]) == (6300, 700)
    assert set(whole.value) == set(kept.value) | set(held.value)


def test_the_grid_is_cloudy_and_measured_in_kilometres(tmp_path):
    summary = simulate(tmp_path / "a.parquet", n=20_000, layout="grid")
    table = pd.read_parquet(tmp_path / "a.parquet")
    cells = (table[["lon", "lat"]] - table[["lon", "lat"]].min()).values * 24
    np.testing.assert_allclose(cells, cells.round(), atol=1e-9)
    clear = np.zeros(cells.round().max(axis=0).astype(int) + 1, dtype=bool)
    clear[tuple(cells.round().astype(int).T)] = True
    assert clear.sum() == 20_000
    assert clear.mean() == pytest.approx(0.6, abs=0.01)
    assert (clear[1:] == clear[:-1]).mean() > 0.9
    points = kilometres(table.lon.values, table.lat.values)
    assert neighbour_variogram_ratio(points, table.signal.values, summary) == pytest.approx(1, 0.06)


@pytest.mark.parametrize(("n", "cover"), [(1, 0.4), (7, 0.95), (4001, 0)])
def test_the_grid_has_exactly_n_cells(tmp_path, n, cover):
    simulate(tmp_path / "a.parquet", n=n, layout="grid", clouds=cover)
    assert len(pd.read_parquet(tmp_path / "a.parquet")) == n


def test_a_grid_too_large_for_the_ocean_is_finer(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_LATITUDE_SPAN", 2)
    simulate(tmp_path / "a.parquet", n=5000, layout="grid")
    latitudes = np.unique(pd.read_parquet(tmp_path / "a.parquet").lat)
    assert abs(latitudes).max() < 1.01
    assert np.diff(latitudes).min() == pytest.approx(1 / 48)


def test_swaths_are_l2p_granules_of_one_field(tmp_path):
    summary = simulate(tmp_path / "swaths", n=30_001, layout="swaths")
    assert sorted((tmp_path / "swaths").iterdir()) == list(map(Path, summary["files"]))
    granules = [xr.load_dataset(path, decode_timedelta=False) for path in summary["files"]]
    first = granules[0]
    assert first.sea_surface_temperature.dims == ("time", "nj", "ni")
    assert first.sea_surface_temperature.encoding["dtype"] == np.int16
    assert first.sst_dtime.max() > 100
    assert abs(first.lat[0, 0] - first.lat[0, -1]) > 0.5
    cloud, edge = first.quality_level.values[0] == 1, first.quality_level.values[0] == 2
    np.testing.assert_array_equal(first.sea_surface_temperature[0].isnull(), cloud)
    assert ndimage.binary_dilation(cloud, iterations=3)[edge].mean() > 0.8

    pixels = pd.concat([each.to_dataframe() for each in granules], keys=range(4), names=["pass"])
    good, murky = pixels.query("quality_level >= 4"), pixels.query("quality_level == 2")
    assert len(good) == summary["observations"] == 30_001
    np.testing.assert_allclose(good.sses_standard_deviation, 0.1, rtol=1e-4)
    points, values = kilometres(good.lon, good.lat), good.sea_surface_temperature.values
    assert neighbour_variogram_ratio(points, values, summary, 0.01) == pytest.approx(1, abs=0.06)

    passes = good.index.get_level_values("pass").values
    assert (passes[KDTree(points).query(points, k=2)[1][:, 1]] != passes).mean() > 0.5
    nearest = KDTree(points).query(kilometres(murky.lon, murky.lat))[1]
    chill = np.mean(murky.sea_surface_temperature.values - values[nearest])
    assert chill == pytest.approx(murky.sses_bias.mean(), abs=0.1)
    assert chill < -1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.nc", {}, ".parquet or .csv"),
        ("missing/a.csv", {}, "does not exist"),
        ("missing/a", {"layout": "swaths"}, "does not exist"),
        ("a.csv", {"layout": "ring"}, "--layout"),
        ("a.csv", {"kernel": "gaussian"}, "--kernel"),
        ("a.csv", {"n": 0}, "--n"),
        ("a.csv", {"n": 2.5}, "--n"),
        ("a.csv", {"phi": 0}, "--phi"),
        ("a.csv", {"delta2": -1}, "--delta2"),
        ("a.csv", {"sigma2": float("nan")}, "--sigma2"),
        ("a.csv", {"holdout": 1}, "--holdout"),
        ("a.csv", {"seed": -1}, "--seed"),
        ("a.csv", {"clouds": 0.5}, "no clouds"),
        ("a.csv", {"layout": "grid", "clouds": 1}, "--clouds"),
        ("a", {"layout": "swaths", "holdout": 0.1}, "--holdout"),
        ("a", {"layout": "swaths", "n": 5}, "--n"),
        ("a", {"layout": "swaths", "sigma2": 100}, "--sigma2"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
