"""Cubes that grow, and the options that add to a map's variables or rename them."""

import json
import threading

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy.spatial.distance import cdist

from streamnngp import InputError, Store, cli
from streamnngp.writers import destination
from tests.archives import Archive
from tests.fields import saved

SEA = Archive(9)
MODEL = {"phi": 0.3, "delta2": 0.05, "neighbors": 6, "draws": 16, "patterns": "auto"}
GRID = {"grid": 2, "region": (-4, 4, -4, 4)}


def cube_at(path):
    return xr.open_zarr(path).load()


@pytest.fixture
def started(tmp_path):
    """A store and its cube, which lack the third day."""
    store, out = SEA.store(tmp_path, [0, 1, 3, 4]), tmp_path / "cube.zarr"
    assert store.update(**MODEL, **GRID, out=out, append=True).written == [str(out)]
    return store, out


def test_a_late_day_is_put_in_its_place_and_the_others_are_not_written_again(started, tmp_path):
    store, out = started
    before, kept = cube_at(out), (out / "mean" / "3.0.0").stat().st_ino
    assert store.update(**GRID, out=out).written == []
    store.update(SEA.files(tmp_path, [2, 5]), **GRID, out=out)
    after = cube_at(out)
    np.testing.assert_array_equal(after.time, pd.date_range("2024-06-01", periods=6))
    xr.testing.assert_equal(after.sel(time=before.time), before)
    xr.testing.assert_allclose(
        after.isel(time=[2, 5]), store.predict(**GRID, all_steps=True).isel(time=[2, 5])
    )
    assert (out / "mean" / "4.0.0").stat().st_ino == kept
    with rasterio.open(f'ZARR:"{out}":/mean') as file:
        assert (file.count, file.bounds.left, abs(file.res[0])) == (6, -5, 2)


def test_a_step_is_revised_when_its_observations_change(started, tmp_path):
    store, out = started
    before, (file,) = cube_at(out), SEA.files(tmp_path, [3])
    store.update(saved(SEA.rows([3]).eval("v = v + 2"), file), **GRID, out=out)
    change = (cube_at(out)["mean"] - before["mean"]).mean(["x", "y"])
    assert change.values == pytest.approx([0, 0, 2, 0], abs=0.05)


def test_days_that_pass_through_the_window_at_once_reach_the_cube(started, tmp_path):
    store, out = started
    done = store.update(SEA.files(tmp_path, range(5, 12)), window="3d", **GRID, out=out)
    assert (done.granules, len(done.removed), cube_at(out).sizes["time"]) == (3, 8, 11)


def test_nothing_that_a_cube_holds_is_lost_by_another_request(started, tmp_path):
    store, out = started
    store.update(window="2d", **GRID, out=out)
    before = cube_at(out)
    (later,) = SEA.files(tmp_path, [5])
    for options, phrase in [
        ({"grid": 1}, "other places"),
        ({**GRID, "name": "sst"}, "no variable sst"),
        ({**GRID, "when": "2024-06-05T03:00"}, "whole steps"),
    ]:
        with pytest.raises(InputError, match=phrase):
            store.update(later, **options, out=out)
    with pytest.raises(InputError, match="updates have added to"):
        store.predict(**GRID, all_steps=True, out=out)
    weekly = SEA.store(tmp_path, range(9), "weekly")
    with pytest.raises(InputError, match="another length"):
        weekly.update(phi=1, delta2=0.1, time_step="7d", time_scale=1, **GRID, out=out)
    with pytest.raises(InputError, match="one Zarr cube"):
        store.update(**GRID, out=tmp_path / "cube.nc", append=True)
    xr.testing.assert_identical(cube_at(out), before)

    store.update(**GRID, out=out, with_="count")
    counted = np.isfinite(cube_at(out)["count"]).all(["x", "y"])
    assert counted.values.tolist() == [False, False, True, True, True]


def test_a_region_that_was_not_given_grows_while_every_step_can_be_made_again(tmp_path, caplog):
    def day(number, east):
        return saved(SEA.rows([number]).query(f"x < {east}"), tmp_path / f"{number}.parquet")

    store, out = Store(tmp_path / "s.zarr", scheduler="synchronous"), tmp_path / "cube.zarr"
    store.update(
        [day(0, -2), day(1, -2)], value="v", time="time", **MODEL, grid=1, out=out, append=True
    )
    store.update(day(2, 0), grid=1, out=out)
    assert (cube_at(out).x.max(), cube_at(out)["mean"].notnull().all()) == (0, True)
    store.update(day(3, 0), grid=1, out=out, window="2d")
    store.update(day(4, 4), grid=1, out=out)
    assert (cube_at(out).x.max(), cube_at(out).sizes["time"]) == (0, 5)
    assert "beyond the cube's region" in caplog.text


def test_a_reader_sees_only_whole_steps(started, tmp_path):
    (store, out), seen, done = started, [], threading.Event()

    def read():
        while not done.is_set():
            seen.append(int(cube_at(out).to_dataarray().isnull().sum()))

    (reader := threading.Thread(target=read)).start()
    try:
        for file in SEA.files(tmp_path, range(5, 7)):
            store.update(file, **GRID, out=out)
        assert reader.is_alive()
    finally:
        done.set()
        reader.join()
    assert set(seen) == {0}


def test_without_an_atomic_swap_a_cube_is_put_back(started, tmp_path, monkeypatch):
    store, out = started
    monkeypatch.setattr(destination, "_exchanged", lambda *_: False)
    out.rename(tmp_path / ".cube.zarr.previous")  # as a kill between the two renamings leaves it
    store.update(SEA.files(tmp_path, [5]), window="2d", **GRID, out=out)
    assert cube_at(out).sizes["time"] == 5
    assert not list(tmp_path.glob(".*"))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    store = SEA.store(tmp_path_factory.mktemp("days"), [0, 1, 3, 4])
    store.fit(**MODEL)
    return store


def test_all_steps_as_files_open_as_one_dataset(store, tmp_path):
    store.update(**GRID, all_steps=True, name="sst", out=tmp_path / "{time}.nc")
    with xr.open_mfdataset(str(tmp_path / "*.nc"), data_vars="all", compat="no_conflicts") as maps:
        np.testing.assert_array_equal(maps.time, pd.date_range("2024-06-01", periods=5))
        assert maps.sst_sd[2].mean() > 1.5 * maps.sst_sd[1].mean()
        assert {"sst", "sst_sd", "sst_latent_mean"} < {*maps.data_vars}
    assert len(store.update(**GRID, all_steps=True, out=tmp_path / "{time}.nc").written) == 5


def test_counts_distances_and_ages_equal_brute_force(store):
    found = store.predict(
        grid=1.5, region=(-4.1, 7, -4.1, 4), all_steps=True, with_="age,count,distance"
    )
    cells = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    places = {day: SEA.rows([day])[["x", "y"]].values for day in (0, 1, 3, 4)}
    counts = {day: (cdist(cells, x, "chebyshev") < 0.75).sum(axis=1) for day, x in places.items()}
    for day in range(5):
        ages = [np.where(each, abs(other - day), np.nan) for other, each in counts.items()]
        nearest = cdist(cells, places[day]).min(axis=1) if day in places else np.nan
        expected = {"count": counts.get(day, 0), "distance": nearest, "age": np.fmin.reduce(ages)}
        for name, each in expected.items():
            np.testing.assert_allclose(found[name][day].values.ravel(), each)


@pytest.mark.parametrize("ending", ["nc", "zarr", "csv", "parquet"])
def test_kept_columns_stay_as_they_were_written(store, tmp_path, ending, capsys):
    text = "x,y,id,the place,depth\n-4.5,-4.5,007,=1+1,2.5\n,,12,Côte,\n1,2,3,C,4\n"
    (at := tmp_path / "at.csv").write_text(text, "utf-8")
    out, when = tmp_path / f"out.{ending}", "2024-06-01/2024-06-02/1d"
    arguments = ["predict", store.path, "--at", at, "--when", when, "--out", out, "--json"]
    arguments += ["--keep", "id,the place,depth,x", "--name", "sst", "--with", "count"]
    for _ in range(2):  # it knows its own file again
        assert cli.run(list(map(str, arguments))) == 0
        assert json.loads(capsys.readouterr().out)["variables"][:4] == [
            "id",
            "the_place",
            "depth",
            "sst",
        ]
    if ending in ("nc", "zarr"):
        rows = (
            xr.load_dataset(out, engine=ending.replace("nc", "netcdf4"))
            .isel(nv=0)
            .to_dataframe(["time", "target"])
        )
    else:
        rows = pd.read_csv(out, dtype={"id": str}) if ending == "csv" else pd.read_parquet(out)
    assert rows["id"].tolist() == ["007", "12", "3"] * 2
    assert rows.filter(like="place").iloc[:2, 0].tolist() == [
        "'" * (ending == "csv") + "=1+1",
        "Côte",
    ]
    np.testing.assert_array_equal(rows.depth, [2.5, np.nan, 4] * 2)
    np.testing.assert_array_equal(rows.sst.isna(), [False, True, False] * 2)


def test_a_name_reaches_draws_bands_and_probabilities(store, tmp_path):
    for _ in range(2):
        store.predict(**GRID, name="sst", draws=2, out=tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions[::7] == ("sst", "sst_draw_0")
    assert store.exceed(15, **GRID, name="sst", with_="count").keys() > {
        "sst_probability",
        "sst_count",
    }
    for options, phrase in [
        ({"name": "a b"}, "start with a letter"),
        ({"keep": "id"}, "--at FILE"),
    ]:
        with pytest.raises(InputError, match=phrase):
            store.predict(**GRID, **options)
