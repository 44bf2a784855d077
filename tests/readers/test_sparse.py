"""Arrays of 40 billion cells that hold a few."""

import shutil

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from rasterio.windows import Window

from streamnngp import Store
from streamnngp.errors import InputError
from streamnngp.readers.arrays import dataset
from streamnngp.readers.files.origins import Address

SHAPE, CHUNK = (160_000, 250_000), (512, 512)
LAT, LON = -(np.arange(SHAPE[0]) + 0.5) / 2048, (np.arange(SHAPE[1]) + 0.5) / 2048
CELLS = {(0, 1): 1.0, (70_000, 513): 2.0, (159_999, 249_999): 3.0}
HELD = [[LON[column], LAT[row], value] for (row, column), value in CELLS.items()]


def put(array):
    for cell, value in CELLS.items():
        array[cell] = value


def as_netcdf(path, chunks=CHUNK):
    with netCDF4.Dataset(path, "w") as file:
        for name, axis in (("lat", LAT), ("lon", LON)):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", (name,))[:] = axis
        array = file.createVariable("v", "f4", ("lat", "lon"), chunksizes=chunks)
        if chunks:
            put(array)
    return path


def as_hdf5(path, fill=np.nan):
    with h5py.File(path, "w") as file:
        file["lat"], file["lon"] = LAT, LON
        put(file.create_dataset("v", SHAPE, "f4", chunks=CHUNK, fillvalue=fill))
    return path


def as_zarr(path, version=3, **options):
    root = zarr.open_group(path, mode="w", zarr_format=version)
    root.create_array("lat", data=LAT)
    root.create_array("lon", data=LON)
    put(root.create_array("v", shape=SHAPE, dtype="f4", chunks=CHUNK, fill_value=np.nan, **options))
    return path


def as_geotiff(path):
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(1 / 2048, 0, 0, 0, -1 / 2048, 0)}
    blocks = {"tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True}
    with rasterio.open(
        path, "w", "GTiff", *SHAPE[::-1], 1, dtype="float32", nodata=-1, **place, **blocks
    ) as file:
        file.set_band_description(1, "v")
        for (row, column), value in CELLS.items():
            file.write(np.full((1, 1), value), 1, Window(column, row, 1, 1))
    return path


WRITERS = {
    "netcdf": as_netcdf,
    "hdf5": as_hdf5,
    "geotiff": as_geotiff,
    "zarr 2": lambda path: as_zarr(path, 2),
    "zarr 3": as_zarr,
    "shards": lambda path: as_zarr(path, shards=(1024, 512)),
    "zipped": lambda path: shutil.make_archive(path, "zip", as_zarr(path).parent, path.name),
    "url": lambda path: Address(as_zarr(path).as_uri()),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_only_written_chunks_are_read_and_the_rest_are_counted(tmp_path, read, kind):
    found = read(WRITERS[kind](tmp_path / "a.zarr"), rows=100_000)
    assert found.table == HELD
    assert found.dropped == {"no value": SHAPE[0] * SHAPE[1] - 3}


def test_an_array_that_was_never_written_is_empty(tmp_path, read):
    assert read(as_netcdf(tmp_path / "a.nc", chunks=None)).table == []


def test_the_screen_skips_them_too(tmp_path, read):
    found = read(as_netcdf(tmp_path / "a.nc"), screen="uniformity", rows=200_000)
    assert found.dropped["cloud by --screen"] == 3


def test_unwritten_zeros_may_be_values(tmp_path, read, refusal):
    path = as_hdf5(tmp_path / "a.h5", fill=0)
    assert "limit of 3,000,000,000; if that means no data, give --missing=0" in refusal(path)
    assert read(path, missing=("0",), rows=100_000).table == HELD


def test_too_many_cells_are_refused(track, refusal, monkeypatch):
    monkeypatch.setattr(dataset, "MAX_CELLS", 2)
    assert "3 cells to read, which is over the limit of 2" in refusal(track([1.0, 2, 3]))


def test_a_geotiff_of_one_strip_is_not_sparse(tmp_path, read):
    numbers = np.zeros((2100, 2100), "u1")
    numbers[-1, -1] = 7
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 0, 0, -0.01, 0)}
    strip = {"blockysize": 2100, "compress": "lzw", "nodata": 0}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 2100, 2100, 1, dtype="uint8", **place, **strip
    ) as file:
        file.write(numbers, 1)
    assert read(tmp_path / "a.tif", "1", rows=500_000).value.tolist() == [7]


def test_a_damaged_chunk_is_refused(tmp_path):
    values = np.random.default_rng(0).random((300, 410))
    grid = xr.Dataset({"v": (("y", "x"), values)}, {"y": np.arange(300), "x": np.arange(410)})
    grid.to_netcdf(path := tmp_path / "a.nc", encoding={"v": {"zlib": True}})
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 255
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        Store(tmp_path / "a.zarr", scheduler="synchronous").ingest(path, value="v")
