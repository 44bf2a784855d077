"""Chunks that are inflated outside the lock are what the libraries themselves would give."""

from contextlib import ExitStack

import h5py
import netCDF4
import numpy as np
import pytest

from streamnngp import InputError, Store
from streamnngp.readers.arrays import hdf5, netcdf
from streamnngp.readers.arrays.inflating import inflating

SHAPE, CHUNKS = (3, 300, 410), (2, 130, 200)


def windows(seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        yield tuple(slice(*np.sort(rng.choice(side + 1, 2, replace=False))) for side in SHAPE)


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "<f4", ">f8"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_windows_are_read_without_the_library(tmp_path, dtype, shuffle):
    values = (200 * np.random.default_rng(0).random(SHAPE)).astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("a", data=values, chunks=CHUNKS, compression=1, shuffle=shuffle)
        read = inflating(array, otherwise=None)
        for window in windows():
            np.testing.assert_array_equal(read(window), values[window])


@pytest.mark.parametrize("how", [{"fletcher32": True}, {"scaleoffset": 0}, {}])
def test_other_filters_and_unwritten_chunks_are_left_to_the_library(tmp_path, how):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset(
            "a", SHAPE, "i4", chunks=CHUNKS, compression=1, fillvalue=7, **how
        )
        array[:, :100, :100] = np.arange(100)
        read = inflating(array, array.__getitem__)
        for window in windows():
            np.testing.assert_array_equal(read(window), array[window])


def written(path):
    values = np.random.default_rng(0).random(SHAPE[1:])
    with netCDF4.Dataset(path, "w") as file:
        for name, side in zip("yx", values.shape, strict=True):
            file.createDimension(name, side)
            file.createVariable(name, "f8", name)[:] = np.arange(side)
        file.createGroup("g").createVariable("v", "f8", ("y", "x"), zlib=True)[:] = values
    return values


def test_a_netcdf_variable_in_a_group_takes_the_shortcut(tmp_path):
    values = written(path := tmp_path / "a.nc")
    with ExitStack() as cleanup, netCDF4.Dataset(path) as root:
        stored = netcdf._stored(root["g/v"], "/g/v", frozenset())
        stored = hdf5.shortcuts(path, cleanup)(type(stored)(stored.field, stored.dtype, None, [1]))
        np.testing.assert_array_equal(stored.read((slice(5, 290), slice(0, 410))), values[5:290])


def test_a_damaged_chunk_is_refused(tmp_path):
    written(path := tmp_path / "a.nc")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 255
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        Store(tmp_path / "a.zarr", scheduler="synchronous").ingest(path, value="v")
