"""xarray objects in place of files."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from streamnngp import InputError, Store
from streamnngp.readers.files.origins import Labelled
from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading


@pytest.fixture
def field():
    lon, lat = np.arange(12.0), np.arange(40.0, 50.0)
    values = np.where(lon == 3, np.nan, 100 * lat[:, None] + lon)
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="sst", attrs={"units": "K"})


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store.zarr", scheduler="synchronous")


@pytest.mark.parametrize(
    "form", [lambda a: a, lambda a: a.T, lambda a: a.chunk(lat=(3, 5, 2), lon=5)]
)
def test_a_data_array_needs_no_value(store, field, form):
    store.ingest(form(field))
    held = store.observations().compute()
    assert held.sizes["observation"] == 110
    np.testing.assert_array_equal(held["value"], 100 * held.lat + held.lon)
    assert held["value"].attrs["units"] == "K"


def test_objects_and_files_mix(store, field, tmp_path):
    (field + 1).to_netcdf(tmp_path / "b.nc")
    store.ingest([field.to_dataset(), tmp_path / "*.nc"], (field + 2).rename(None), value="sst")
    held = store.observations().compute()
    offsets = np.unique(held["value"] - 100 * held.lat - held.lon, return_counts=True)
    np.testing.assert_array_equal(offsets, [[0, 1, 2], [110] * 3])


def test_another_quantity_is_refused(store, field):
    store.ingest(field)
    with pytest.raises(InputError, match="DataArray wind>: there is no variable 'sst'"):
        store.ingest(field.rename("wind"))
    with pytest.raises(InputError, match="Cannot read a ndarray"):
        store.ingest(field.values)


def test_each_dask_chunk_is_computed_once_and_only_when_reached(field):
    computed = []

    def note(block):
        computed.append(block.shape)
        return block

    lazy = da.from_array(field.values, (5, 6)).map_blocks(note, meta=np.empty((0, 0)))
    origin, reading = Labelled(field.copy(data=lazy)), Reading("sst")
    batches = read_observations(origin, reading, describe(origin, reading), rows=12)
    first = next(batches)
    assert computed == [(5, 6)]
    assert len(first) + sum(map(len, batches)) == 110
    assert computed == [(5, 6)] * 4


@pytest.mark.parametrize("decoded", [True, False])
def test_a_packed_valid_range_applies_as_in_the_file(store, tmp_path, decoded, caplog):
    attrs = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
    attrs |= {"valid_min": np.int16(-200), "valid_max": np.int16(100), "_FillValue": -999}
    xr.Dataset(
        {"sst": ("n", np.array([-201, -200, 100, 101, -999], "i2"), attrs)},
        {"lon": ("n", np.arange(5.0)), "lat": ("n", np.arange(5.0))},
    ).to_netcdf(tmp_path / "packed.nc")
    with xr.open_dataset(tmp_path / "packed.nc", mask_and_scale=decoded) as opened:
        store.ingest(opened.sst)
    np.testing.assert_allclose(store.observations()["value"], [271.15, 274.15], atol=1e-4)
    assert not caplog.records


def test_a_range_whose_packing_is_lost_is_not_applied(store, field, caplog):
    store.ingest(field.assign_attrs(valid_max=np.int8(127)))
    assert store.observations().sizes["observation"] == 110
    assert "packed units" in caplog.text


def test_decoded_times_and_durations(store, field):
    delay = xr.ones_like(field, int) * np.timedelta64(90, "s")
    data = field.to_dataset().assign(delay=delay).expand_dims(time=[np.datetime64("2024-03-01")])
    store.ingest(data, value="sst", time="time+delay")
    assert (store.observations().time == np.datetime64("2024-03-01T00:01:30")).all()
