"""Zarr, formats 2 and 3."""

from __future__ import annotations

import base64
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
import zarr.storage

from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.sparse import Written
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.files import remote
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.files.origins import Address
from streamnngp.readers.files.streams import zarr_root
from streamnngp.readers.options import Reading

# Gives the paths of the files under a folder of the group, from that folder. None if it cannot.
Lister = Callable[[str], Iterable[str] | None]
_CHUNK = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Dataset:
    with library_errors():
        store: Any = path.absolute()
        inner, files = "", partial(_in_folder, store)
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                inner = zarr_root(members := archive.namelist()) or ""
            files = partial(_in_archive, members)
            cleanup.callback((store := zarr.storage.ZipStore(store, mode="r")).close)
        # The folder itself is listed, since consolidated metadata can be out of date.
        root = zarr.open_group(store, mode="r", path=inner, use_consolidated=False)
        return _dataset(path, root, reading, files)


def _in_folder(root: Path, folder: str) -> Iterator[str]:
    def fail(error: OSError) -> None:
        raise error

    for parent, _, names in os.walk(root / folder, onerror=fail, followlinks=True):
        inner = Path(parent).relative_to(root / folder)
        yield from ((inner / name).as_posix() for name in names)


def _in_archive(members: list[str], folder: str) -> Iterator[str]:
    return (each[len(folder) + 1 :] for each in members if each.startswith(f"{folder}/"))


def open_url(address: Address, reading: Reading) -> Dataset:
    """Open a remote group. Its chunks are fetched only as they are read."""
    given = address.storage_options

    class Persevering(zarr.storage.WrapperStore[Any]):
        async def get(self, *args: Any, **kwargs: Any) -> Any:
            with remote.transfer_errors(given):
                return await remote.persevering(super().get)(*args, **kwargs)

    with remote.transfer_errors(given):
        sent, options = remote.prepared(address.location, given)
        store = zarr.storage.FsspecStore.from_url(sent, options, read_only=True)
        root = zarr.open_group(Persevering(store), mode="r")
        files = partial(remote.files_under, address.location, given)
        return _dataset(str(address), root, reading, files)


def _dataset(path: Path | str, root: zarr.Group, reading: Reading, files: Lister) -> Dataset:
    members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    arrays = [_stored(name, item, files) for name, item in members if isinstance(item, zarr.Array)]
    return Dataset(path, arrays, reading, root.attrs.asdict())


def _stored(path: str, array: Any, files: Lister) -> Stored:
    attrs = array.attrs.asdict()
    named = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    dims = named or [None] * array.ndim
    if array.dtype.kind in "iuf":
        is_coordinate = list(dims) == [path.rpartition("/")[2]]
        attrs["_FillValue"] = _fills(array, attrs, is_coordinate)
    field = array_field(path, array.dtype, dims, array.shape, attrs)
    listing = partial(_written, array, files)
    return Stored(field, array.dtype, array.__getitem__, array.chunks, list_chunks=listing)


def _written(array: Any, files: Lister) -> Written | None:
    if (names := files(array.path)) is None:
        return None
    shape = array.shards or array.chunks  # of what each file holds
    keys = (re.split("[./]", match[1]) for match in map(_CHUNK.fullmatch, names) if match)
    indices = (list(map(int, key)) for key in keys if len(key) == array.ndim)
    return Written.of(shape, (np.multiply(index, shape) for index in indices))


def _fills(array: Any, attrs: dict[str, Any], is_coordinate: bool) -> list[Any]:
    """The numbers that mean no data.

    Zarr's default `fill_value` is zero, so zero usually counts as data. The exception is a data
    variable that xarray wrote in format 2, where `fill_value` is the `_FillValue`. In format 3,
    xarray writes `_FillValue` as an attribute, in base 64 if it is a float.
    """
    declared = attrs.get("_FillValue")
    if isinstance(declared, str):
        encoded = declared.endswith("=")
        declared = (
            np.frombuffer(base64.b64decode(declared), "<f8")[0] if encoded else float(declared)
        )
    meant = array.fill_value != 0 or ("_ARRAY_DIMENSIONS" in attrs and not is_coordinate)
    fills = [declared, array.fill_value if meant else None]
    return [fill for fill in fills if fill is not None]
