"""HDF5 files that do not follow netCDF's conventions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py

from streamnngp.hdf_lock import close_locked, library_lock
from streamnngp.readers.arrays.conventions.hdf_eos import with_structure
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.packing import cf_attributes
from streamnngp.readers.arrays.sparse import MOST_CHUNKS, Written
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading

_EOS_METADATA, _EOS_ATTRIBUTES = "HDFEOS INFORMATION", "HDFEOS/ADDITIONAL/FILE_ATTRIBUTES"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def is_netcdf(path: Path) -> bool:
    """Whether the netCDF library wrote the file.

    That library opens most other HDF5 files too. But it invents their dimensions, and wrongly gives
    one dimension to all axes of equal length.
    """
    with library_errors(), library_lock(), h5py.File(path) as root:
        return "_NCProperties" in root.attrs or any(
            "_Netcdf4Dimid" in array.attrs or _BARE_DIMENSION in str(array.attrs.get("NAME"))
            for array in _datasets(root)
        )


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Dataset:
    with library_errors(), library_lock():
        root = h5py.File(path, rdcc_nbytes=32 * 2**20)
        cleanup.callback(close_locked, root)
        arrays = [stored for array in _datasets(root) for stored in _stored(array)]
        attrs = _attributes(root[_EOS_ATTRIBUTES]) if _EOS_ATTRIBUTES in root else {}
        for name, text in root.get(_EOS_METADATA, {}).items():
            if isinstance(text, h5py.Dataset):
                attrs[name] = text[()]
        return with_structure(Dataset(path, arrays, reading, attrs | _attributes(root)))


def with_chunk_lists(path: Path, cleanup: ExitStack) -> Callable[[Stored], Stored]:
    """For a file that the netCDF library has open. Only HDF5's can say which chunks exist."""

    @cache
    def root() -> h5py.File:
        cleanup.callback(close_locked, opened := h5py.File(path))
        return opened

    def list_chunks(stored: Stored) -> Written | None:
        # If both libraries share one build of HDF5, it may refuse to open the file twice.
        with suppress(OSError, KeyError), library_lock():
            array = root()[stored.field.path]
            # An array may be shorter here, along a dimension that netCDF lets grow.
            is_same = (array.ndim, array.dtype) == (len(stored.field.shape), stored.dtype)
            return _written(array) if is_same and not array.is_scale else None
        return None

    return lambda stored: replace(stored, list_chunks=partial(list_chunks, stored))


def _datasets(root: h5py.File) -> list[h5py.Dataset]:
    found: list[Any] = []
    root.visititems(lambda _, item: found.append(item))
    return [item for item in found if isinstance(item, h5py.Dataset) and item.shape is not None]


def _attributes(owner: Any) -> dict[str, Any]:
    attrs = {}
    for name in owner.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy has no match for
            attrs[name] = owner.attrs[name]
    return cf_attributes(attrs)


def _stored(array: h5py.Dataset) -> Iterator[Stored]:
    """The array or, if it is a table of records, each of its columns."""
    attrs = _attributes(array)
    if array.dtype.kind in "iuf" and array.fillvalue != 0:
        attrs.setdefault("_FillValue", array.fillvalue)
    dims = _dimensions(array, attrs)
    for column in array.dtype.names or [None]:
        path = f"{array.name}/{column}" if column else array.name
        dtype = array.dtype[column] if column else array.dtype
        field = array_field(path, dtype, dims, array.shape, {} if column else attrs)
        read = partial(_read, array, column)
        yield Stored(field, dtype, read, array.chunks, list_chunks=partial(_written, array))


def _written(array: h5py.Dataset) -> Written | None:
    corners: list[tuple[int, ...]] = []
    with library_lock():
        if not array.chunks:
            is_held = array.id.get_storage_size() or array.is_virtual or array.external
            return None if is_held else Written.of([max(n, 1) for n in array.shape], [])
        # An HDF5 library before 1.12.3 cannot list them.
        if not hasattr(array.id, "chunk_iter") or array.id.get_num_chunks() >= MOST_CHUNKS:
            return None
        array.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        return Written.of(array.chunks, corners)


def _dimensions(array: h5py.Dataset, attrs: dict[str, Any]) -> list[str | None]:
    listed = str(attrs.get("DimensionNames", "")).split(",")
    if all(listed) and len(listed) == array.ndim:
        return [name.strip() for name in listed]
    if array.is_scale and array.ndim == 1:
        return [array.name.rpartition("/")[2]]
    return [
        axis[0].name.rpartition("/")[2] if len(axis) else axis.label or None for axis in array.dims
    ]


def _read(array: h5py.Dataset, column: str | None, window: Window) -> Any:
    with library_lock():
        return (array.fields(column) if column else array)[window]
