"""The scientific data sets of an HDF4 file, and the tables that HDF-EOS uses as arrays."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from pyhdf.HDF import HDF
from pyhdf.SD import SD, SDC
from pyhdf.VS import VS

from streamnngp.hdf_lock import library_lock
from streamnngp.readers.arrays.conventions.hdf_eos import with_structure
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window, extent
from streamnngp.readers.arrays.stored import Stored, array_field, constant
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading

_DTYPES = {
    SDC.INT8: "i1", SDC.INT16: "i2", SDC.INT32: "i4", SDC.FLOAT32: "f4", SDC.FLOAT64: "f8",
    SDC.UINT8: "u1", SDC.UINT16: "u2", SDC.UINT32: "u4", SDC.UCHAR8: "u1",
}  # fmt: skip


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Dataset:
    with library_errors(), library_lock():
        file = SD(str(path))
        cleanup.callback(_locked, file.end)
        arrays = []
        for index in range(file.info()[0]):
            array = file.select(index)
            cleanup.callback(_locked, array.endaccess)
            if array.info()[3] in _DTYPES:
                arrays.append(_stored(array))
        attrs = _attributes(file)
        structure = "".join(str(x) for name, x in attrs.items() if name.startswith("StructMeta"))
        if listed := re.findall(r'FieldName="(.+)"', structure):
            arrays += _tables(path, listed)
        return with_structure(Dataset(path, arrays, reading, attrs))


def _tables(path: Path, names: list[str]) -> Iterator[Stored]:
    """HDF-EOS keeps a field of one dimension, such as the scans' times, as a table."""
    with ExitStack() as cleanup:
        cleanup.callback((file := HDF(str(path))).close)
        cleanup.callback((tables := VS(file)).end)
        for name in filter(tables.find, names):
            cleanup.callback((table := tables.attach(name)).detach)
            count, (_, code, width, *_) = table.inquire()[0], table.fieldinfo()[0]
            if count and width == 1 and code in _DTYPES:
                numbers = np.array(table.read(count), _DTYPES[code])[:, 0]
                attrs = {key: each[2] for key, each in table.attrinfo().items()}
                yield constant(name.replace("/", "_"), (None,), numbers, attrs)


def _locked(call: Callable[[], None]) -> None:
    with library_lock():
        call()


def _stored(array: Any) -> Stored:
    name, rank, shape, code, _ = array.info()
    # HDF-EOS adds ":swath" to a dimension's name, and the library calls unnamed ones fakeDim.
    named = [array.dim(axis).info()[0].partition(":")[0] for axis in range(rank)]
    dims = [None if dim.startswith("fakeDim") else dim for dim in named]

    def read(window: Window) -> Any:
        with library_lock():
            return array.get([part.start for part in window], list(extent(window)))

    dtype = np.dtype(_DTYPES[code])
    sizes, attrs = np.ravel(shape).tolist(), _attributes(array)
    field = array_field(name.replace("/", "_"), dtype, dims, sizes, attrs)
    is_added = "add_offset" in field.attrs and "add_offset" not in attrs  # such as an `Intercept`
    return Stored(field, dtype, read, is_calibrated=not is_added)


def _attributes(array: Any) -> dict[str, Any]:
    """The attributes in their stored types, which show whether a valid range is packed."""
    return {
        name: np.array(item, _DTYPES[code])[()] if code in _DTYPES else item
        for name, (item, _, code, _) in array.attributes(full=True).items()
    }
