"""A map stands for its step, and on request for its cells. Averages are over true areas."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

from streamnngp import InputError, Store
from tests import oracle
from tests.fields import saved, store_of, table

HOURS = pd.date_range("2024-06-01", periods=72, freq="h")
GIVEN = {"phi": 1.0, "delta2": 0.01, "draws": 16}
GRID = {"grid": 1, "region": (0, 1, 0, 1)}


def readings(times, values):
    sites = pd.DataFrame({"x": [0.0, 0, 1, 1], "y": [0.0, 1, 0, 1]})
    rows = pd.DataFrame({"time": times, "v": values}).merge(sites, how="cross")
    return rows.assign(v=rows.v + np.random.default_rng(0).normal(0, 0.01, len(rows)))


def hourly(folder, **options):
    """Days of 10, 12 and 14 degrees, which are 5 warmer at noon and 5 colder at midnight."""
    values = 8 + 2 * HOURS.day - 5 * np.cos(np.pi * HOURS.hour / 12)
    store = store_of(readings(HOURS, values), folder, time="time")
    store.fit(**GIVEN, **options)
    return store


@pytest.mark.parametrize(
    "options",
    [
        {"time_scale": 3, "time_step": "1d"},
        {"time_scale": 3, "time_step": "1d", "nearby_steps": 0},
        {"time_scale": 3, "time_step": "1h"},
        {"patterns": "auto", "time_step": "1d"},
    ],
)
def test_a_date_means_the_days_mean(tmp_path, options):
    store, day = hourly(tmp_path, **options), {"when": "2024-06-02", **GRID}
    np.testing.assert_allclose(store.predict(**day)["mean"], 12, atol=0.1)
    assert store.average(**day).average[0] == pytest.approx(12, abs=0.1)
    assert store.exceed(15, **day).probability.max() < 0.05
    assert store.exceed(9, **day).probability.min() > 0.95


def test_a_time_of_day_means_that_instant_and_steps_may_start_late(tmp_path):
    store = hourly(tmp_path, time_scale=3, time_step="1d", step_start="12h")
    np.testing.assert_allclose(store.predict(when="2024-06-02T12:00", **GRID)["mean"], 17, atol=0.1)
    store.update(out=tmp_path / "{time}.nc", **GRID)
    found = xr.load_dataset(tmp_path / "2024-06-02.nc")
    np.testing.assert_allclose(found["mean"], np.full((1, 2, 2), 13), atol=0.1)
    np.testing.assert_array_equal(found[found.time.bounds], [HOURS[[36, 60]]])
    assert found["mean"].cell_methods == "time: mean"


def test_a_long_step_is_not_sampled_at_one_time_of_day(tmp_path):
    times = pd.date_range("2024-06-01", periods=16 * 8, freq="3h")
    store = store_of(readings(times, 5 * np.cos(np.pi * times.hour / 12)), tmp_path, time="time")
    store.fit(**GIVEN | {"delta2": 1e-5}, time_scale=0.01, time_step="16d@2024-06-01")
    np.testing.assert_allclose(store.predict(**GRID)["mean"], 0, atol=0.3)


def test_a_map_is_of_the_pass_in_the_latest_step_that_was_fitted(tmp_path):
    rows = readings(HOURS[[9, 33, 57]], [10, 14, 30])
    store = store_of(rows[:8], tmp_path, time="time")
    store.fit(**GIVEN, time_scale=3)
    store.ingest(saved(rows[8:], tmp_path / "later.parquet"))
    found = store.predict(**GRID)
    assert found.time_bounds == "2024-06-02T00:00:00+00:00/2024-06-03T00:00:00+00:00"
    xr.testing.assert_equal(found, store.predict(when="2024-06-02T09:00", **GRID))


def test_weeks_are_named_for_the_start_of_their_bounds(tmp_path):
    edges = pd.date_range("2024-06-03", periods=3, freq="7D")
    values = np.array([10, 20])[:, None, None] + np.random.default_rng(0).normal(0, 0.1, (2, 2, 2))
    weeks = xr.Dataset(
        {
            "v": (("time", "y", "x"), values),
            "time_bnds": (("time", "nv"), np.c_[edges[:2], edges[1:]]),
        },
        {"time": ("time", edges[1:], {"bounds": "time_bnds"}), "y": [0.0, 1], "x": [0.0, 1]},
    )
    weeks.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "days since 2024-01-01"}})
    store, out = Store(tmp_path / "s.zarr", scheduler="synchronous"), tmp_path / "m" / "{time}.nc"
    store.update(tmp_path / "a.nc", value="v", time="time", time_scale=1, out=out, **GIVEN, **GRID)
    assert sorted(each.stem for each in out.parent.iterdir()) == ["2024-06-03", "2024-06-10"]
    np.testing.assert_allclose(store.predict(when="2024-06-16", **GRID)["mean"], 20, atol=0.3)


def test_cell_means_are_those_of_the_dense_process(tmp_path, monkeypatch):
    monkeypatch.setattr("streamnngp.jobs.mapping.supports.POINTS", 36)
    data, grid = table(20), {"grid": 0.5, "region": (0.25, 0.75, 0.25, 0.75), "cell_means": True}
    store = store_of(data, tmp_path)
    store.fit(phi=6, delta2=0.05, sigma2_prior=(3, 1), neighbors=60, draws=1000)
    found = store.predict(**grid, draws=1000)
    points = (np.indices((6, 6)).reshape(2, -1).T[:, ::-1] + 0.5) / 6
    truth = oracle.gaussian_process(
        *(oracle.covariance("exponential", 6), data[["x", "y"]].values, np.ones((20, 1))),
        *(data.v.values, np.full(20, 0.05), points, np.ones((36, 1)), (3, 1)),
    )
    weights = (np.arange(4)[:, None] == (points > 0.5) @ [1, 2]) / 9
    sd = np.sqrt(np.diag(weights @ truth.signal_cov @ weights.T))
    np.testing.assert_allclose(found["mean"].values.ravel(), weights @ truth.mean, atol=1e-5)
    np.testing.assert_allclose(found.signal_sd.values.ravel(), sd, rtol=0.07)
    np.testing.assert_allclose(found.draws.std("draw").values.ravel(), sd, rtol=0.07)
    np.testing.assert_allclose((found.upper - found["mean"]) / found.sd, 2, rtol=0.03)
    with pytest.raises(InputError, match="needs the cells of a grid"):
        store.predict(at=saved(data, tmp_path / "at.parquet"), cell_means=True)


def test_cell_means_follow_steps_batches_and_updates(tmp_path, monkeypatch):
    monkeypatch.setattr("streamnngp.jobs.mapping.supports.POINTS", 0)
    store, out = (
        hourly(tmp_path, time_scale=3, time_step="1d", nearby_steps=0),
        tmp_path / "{time}.nc",
    )
    whole = store.predict(when="2024-06-02", cell_means=True, **GRID)
    monkeypatch.setattr("streamnngp.jobs.mapping.predict.LARGEST_BATCH", 2)
    for cell_means in (None, True):
        store.update(out=out, cell_means=cell_means, **GRID)
    found = xr.load_dataset(tmp_path / "2024-06-02.nc")
    np.testing.assert_allclose(found["mean"][0], whole["mean"], atol=1e-5)
    assert found["mean"].cell_methods == "area: mean time: mean"


@pytest.mark.parametrize("geometry", ["plane", "sphere"])
def test_projected_cells_count_by_their_areas_on_the_ground(tmp_path, geometry):
    step, file = 1e6, tmp_path / "mercator.tif"
    y = 12e6 - step * (np.arange(8) + 0.5)
    lat = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform(0 * y, y)[1]
    place = {"crs": "EPSG:3857", "transform": rasterio.Affine(step, 0, 0, 0, -step, 12e6)}
    with rasterio.open(file, "w", "GTiff", 3, 8, 1, dtype="float64", **place) as image:
        image.write(np.tile(lat[:, None], 3), 1)
    store = Store(tmp_path / "s.zarr", scheduler="synchronous")
    store.update(file, value="1", geometry=geometry, phi=1e-5, delta2=1e-9, draws=8)
    expected = np.average(lat, weights=np.cos(np.radians(lat)) ** 2)
    assert store.average(like=file).average[0] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("kind", ["grid", "swath"])
def test_a_mask_ends_at_its_edges(tmp_path, kind):
    store, axis = store_of(table(20), tmp_path), np.array([0.4, 0.5, 0.6])
    store.fit(**GIVEN)
    x, y = ((("a", "b"), each) for each in np.meshgrid(axis, axis))
    masks = {
        "grid": xr.Dataset({"basin": (("y", "x"), np.ones((3, 3)))}, {"x": axis, "y": axis}),
        "swath": xr.Dataset({"basin": (("a", "b"), np.ones((3, 3)))}, {"x": x, "y": y}),
    }
    found = store.predict(grid=0.1, region=(0, 1, 0, 1), mask=masks[kind])["mean"]
    assert found.count() == found.sel(x=axis, y=axis).count() == 9
