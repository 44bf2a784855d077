"""Reads the deflated chunks of an HDF5 or netCDF-4 array, and inflates them outside the lock.

The libraries would do it inside, where only one thread can be. It is most of the time of reading.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import Any

import h5py
import numpy as np

from streamnngp.readers.arrays.layout import Window
from streamnngp.storage.hdf_lock import library_lock

Read = Callable[[Window], Any]
_SMALLEST = 2**15  # bytes in a chunk; smaller ones are quicker in the library
_KEPT = 2**24  # bytes of chunks, for the next windows
_PIPELINES = {
    (h5py.h5z.FILTER_DEFLATE,): False,
    (h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE): True,
}


def inflating(array: h5py.Dataset, otherwise: Read) -> Read:
    """A reader of windows. It leaves to `otherwise` whatever is stored in another way."""
    with library_lock():
        properties = array.id.get_create_plist()
        filters = tuple(properties.get_filter(k)[0] for k in range(properties.get_nfilters()))
        shape, chunk, dtype = array.shape, array.chunks, array.dtype
    if filters not in _PIPELINES or dtype.kind not in "iuf":
        return otherwise
    if (size := math.prod(chunk) * dtype.itemsize) < _SMALLEST:
        return otherwise

    @lru_cache(max(_KEPT // size, 1))
    def inflated(corner: tuple[int, ...]) -> np.ndarray | None:
        with library_lock():
            if array.id.get_chunk_info_by_coord(corner).byte_offset is None:  # never written
                return None
            skipped, packed = array.id.read_direct_chunk(corner)
        inflater = zlib.decompressobj()
        if (
            skipped
            or len(content := inflater.decompress(packed, size + 1)) != size
            or not inflater.eof
        ):
            return None
        planes = np.frombuffer(content, np.uint8).reshape(dtype.itemsize, -1)
        whole = np.stack(list(planes), axis=1) if _PIPELINES[filters] else planes
        return whole.reshape(-1).view(dtype).reshape(chunk)

    def read(window: Window) -> Any:
        spans = [range(*part.indices(length)) for part, length in zip(window, shape, strict=True)]
        if any(span.step != 1 or not span for span in spans):
            return otherwise(window)
        found = np.empty([len(span) for span in spans], dtype)
        starts = (
            range(x.start - x.start % n, x.stop, n) for x, n in zip(spans, chunk, strict=True)
        )
        for corner in product(*starts):
            if (values := inflated(corner)) is None:
                return otherwise(window)
            into, taken = zip(*map(_overlap, spans, corner, chunk), strict=True)
            found[into] = values[taken]
        return found

    return read


def _overlap(span: range, start: int, length: int) -> tuple[slice, slice]:
    """What a window and a chunk share along an axis, counted from the start of each."""
    first, stop = max(span.start, start), min(span.stop, start + length)
    return slice(first - span.start, stop - span.start), slice(first - start, stop - start)
