"""Level 4 files, the producer's attributes, and the record of what made an output."""

import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import rasterio
import shapely
import xarray as xr
import yaml

from streamnngp import InputError, Store, __version__
from streamnngp.jobs import provenance
from streamnngp.options.commands import RunOptions
from tests.fields import saved, store_of, table
from tests.store.test_shores import GIVEN, REGION, afloat

# GDS 2.1's mandatory global attributes, as GHRSST's GDS-checker lists them.
OF_THE_PRODUCER = """title summary references institution license id naming_authority
    product_version platform platform_vocabulary instrument instrument_vocabulary metadata_link
    acknowledgment creator_name creator_url creator_email project publisher_url publisher_email"""
TEXTS = """Conventions history comment uuid gds_version_id netcdf_version_id date_created source
    spatial_resolution time_coverage_start time_coverage_end keywords keywords_vocabulary
    standard_name_vocabulary geospatial_lat_units geospatial_lon_units geospatial_bounds
    processing_level cdm_data_type"""
NUMBERS = {"file_quality_level": np.int32} | {
    f"geospatial_{axis}_{name}": np.float32 if name == "resolution" else np.float64
    for axis in ("lat", "lon")
    for name in ("min", "max", "resolution")
}
THEIRS = {name: f"https://example.org/{name}" for name in OF_THE_PRODUCER.split()}
L4 = {"convention": "ghrsst-l4", "attributes": THEIRS}
GRID = {"grid": 0.25, "region": REGION}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Three days in degrees Celsius."""
    frame, folder = afloat(900), tmp_path_factory.mktemp("l4")
    days = pd.Timestamp("2024-06-01T12") + pd.to_timedelta(np.arange(len(frame)) % 3, "D")
    data = frame.assign(sst=frame.sst - 273.15, time=days).to_xarray().set_coords(["lon", "lat"])
    data.sst.attrs = {"units": "degC", "standard_name": "sea_surface_skin_temperature"}
    data.drop_vars("index").to_netcdf(folder / "days.nc")
    store = Store(folder / "sst.zarr", scheduler="synchronous")
    store.ingest(folder / "days.nc", value="sst", coords="lon,lat", time="time")
    store.fit(**GIVEN, time_scale=10)
    return store


def test_a_level_4_file_has_all_that_is_mandatory_and_holds_the_prediction(store, tmp_path):
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(THEIRS).replace(THEIRS["id"] + "\n", "1.10\n"))
    where = GRID | {"when": "2024-06-02T12:00"}
    view = store.predict(**where, **L4 | {"attributes": tmp_path / "a.yaml"}, out=tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        for name in (*OF_THE_PRODUCER.split(), *TEXTS.split()):
            assert isinstance(file.getncattr(name), str) and file.getncattr(name)
        assert {name: type(file.getncattr(name)) for name in NUMBERS} == NUMBERS
        assert (file.id, file.gds_version_id, file.source) == ("1.10", "2.1", "days.nc")
        assert (file.time_coverage_start, file.time_coverage_end) == (
            "2024-06-02T00:00:00Z",
            "2024-06-03T00:00:00Z",
        )
        assert shapely.from_wkt(file.geospatial_bounds).bounds == (34.5, -7, 37.5, -1)
        assert file.dimensions["time"].isunlimited()
        for names, dtype, units in (
            (("analysed_sst", "analysis_error"), np.int16, "K"),
            (("sea_ice_fraction", "sea_ice_fraction_error"), np.int8, "1"),
        ):
            for each in map(file.variables.get, names):
                assert (each.dtype, each.units, each.shape) == (dtype, units, (1, 13, 25))
                assert each._FillValue == np.iinfo(dtype).min and each.long_name
        assert file["sea_ice_fraction"][:].mask.all() and file["mask"].dtype == np.int8
    plain, view = store.predict(**where, over="sea"), view.sel(time="2024-06-02T12:00")
    np.testing.assert_allclose(view.analysed_sst, plain["mean"] + 273.15, atol=6e-4, rtol=0)
    np.testing.assert_allclose(view.analysis_error, plain["signal_sd"], atol=6e-4, rtol=0)
    np.testing.assert_array_equal(view["mask"] == 2, plain["mean"].isnull())
    assert view.analysed_sst.standard_name == "sea_surface_skin_temperature"

    again = Store(tmp_path / "again.zarr", scheduler="synchronous")
    read = again.ingest(tmp_path / "a.nc", value="analysed_sst", noise_sd="analysis_error")
    assert int(read.observations) == int(plain["mean"].count())


def test_each_step_has_a_file_of_its_own(store, tmp_path):
    days = store.predict(**GRID, **L4, out=tmp_path / "{time}.nc")
    assert days.analysed_sst.shape == (3, 13, 25)
    assert days.time.dt.day.values.tolist() == [1, 2, 3]
    assert len({xr.load_dataset(each).uuid for each in tmp_path.glob("2024-06-0?.nc")}) == 3


def test_longitudes_stay_within_180_and_a_store_without_dates_needs_them(tmp_path, caplog):
    frame = afloat(600, name="v", region=(175, 185, -5, 5))
    store, out = store_of(frame, tmp_path), tmp_path / "a.nc"
    store.fit(**GIVEN)
    where = {"grid": 1, "region": (175, -175, -5, 5)}
    with pytest.raises(InputError, match="lacks time_coverage_start and time_coverage_end"):
        store.predict(**where, **L4, out=out)
    dates = {"time_coverage_start": "2024-06-01", "time_coverage_end": "2024-06-02"}
    view = store.predict(**where, **L4 | {"attributes": THEIRS | dates}, out=out)
    assert "has no units; by its values it is taken as K" in caplog.text
    assert view.lon.values.tolist() == [*range(-179, -174), *range(175, 181)]
    assert (view.geospatial_lon_min, view.geospatial_lon_max) == (175, -175)
    assert view.time.values == np.datetime64("2024-06-01T12")
    plain = store.predict(**where)["mean"].sel(lon=view.lon.values % 360)
    np.testing.assert_allclose(view.analysed_sst[0], plain, atol=6e-4, rtol=0)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"attributes": THEIRS | {"license": "", "project": None}}, "knows: license, project\\."),
        ({"attributes": THEIRS | {"creator_url": "me"}}, "creator_url cannot be"),
        ({"attributes": THEIRS | {"file_quality_level": 7}}, "file_quality_level"),
        ({"attributes": THEIRS | {"a/b": 1}}, "cannot be called"),
        ({"attributes": "absent.yaml"}, "check --attributes"),
        ({"out": "a.zarr"}, "ends in .nc"),
        ({"when": "2024-06-01/2024-06-02/1d"}, "one time in a file"),
        ({"draws": 2}, "no place for draws"),
        ({"over": "land"}, "map of the sea"),
        ({"region": (-4, -4, 35, 37)}, "needs a grid"),
    ],
)
def test_what_a_level_4_file_cannot_hold_is_refused(store, tmp_path, monkeypatch, changes, phrase):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=phrase):
        store.predict(**GRID | L4 | {"out": "a.nc"} | changes)
    assert not list(tmp_path.iterdir())


def test_a_run_refuses_another_quantity_before_it_keeps_anything(tmp_path):
    frame = afloat(100)
    file, store = saved(frame.assign(sst=frame.sst * 3), tmp_path / "a.parquet"), tmp_path / "s"
    with pytest.raises(InputError, match="holds the temperature of the sea"):
        Store(store, scheduler="synchronous").run(
            file, value="sst", **GRID, **L4, out=tmp_path / "a.nc"
        )
    assert not (store / "manifest.json").exists()


def test_every_output_says_what_made_it(tmp_path, caplog):
    store = store_of(table(60), tmp_path)
    store.fit(phi=2, delta2=0.1, draws=8)
    store.ingest(saved(table(9, 1), tmp_path / "later.parquet"))  # which the fit has not seen
    theirs = {"title": "Mine", "history": "Before", "phi": "9", "keywords": ["a", "b"]}
    for name in ("a.nc", "a.zarr", "a.tif", "a.parquet"):
        store.predict(grid=0.5, region=(0, 1, 0, 1), attributes=theirs, out=tmp_path / name)
    with rasterio.open(tmp_path / "a.tif") as image:
        tags = image.tags()
    columns = {
        k.decode(): v.decode() for k, v in pq.read_schema(tmp_path / "a.parquet").metadata.items()
    }
    for attrs in (
        tags,
        columns,
        xr.load_dataset(tmp_path / "a.nc").attrs,
        xr.open_zarr(tmp_path / "a.zarr").attrs,
    ):
        called = (
            f"streamnngp {__version__}: streamnngp predict store.zarr --grid 0.5 --region 0,1,0,1"
        )
        assert attrs["history"].startswith(f"Before\n{called}")
        assert (attrs["inputs"], attrs["title"], attrs["keywords"]) == (
            "store.parquet",
            "Mine",
            "a, b",
        )
        assert float(attrs["phi"]) == 2
    assert "The result settles phi" in caplog.text
    store.update(grid=0.5, out=tmp_path / "a.nc")
    assert "update store.zarr --grid 0.5" in xr.load_dataset(tmp_path / "a.nc").history
    assert store.exceed(12, grid=0.5).history.endswith(
        "exceed store.zarr --threshold 12 --grid 0.5"
    )
    assert store.residuals().inputs == "later.parquet, store.parquet"


def test_a_command_keeps_only_the_names_of_urls(tmp_path):
    url = "https://me:secret@example.org/a.nc?token=secret"
    options = {"covariate_raster": {"z": url}, "mask": url, "scheduler": "tcp://secret:1"}
    options |= {"where": "a > 1", "like": xr.Dataset({"secret": 1})}
    assert provenance.command(
        "run", tmp_path / "s", [[url], f"zip://b::{url}"], options, RunOptions
    ) == (
        "streamnngp run s a.nc b --covariate-raster z=a.nc --mask a.nc "
        "--where 'a > 1' --like '<Dataset>'"
    )
