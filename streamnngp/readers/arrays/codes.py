"""Numbers among an array's measurements that only the array's own values show to be codes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from streamnngp.readers import names
from streamnngp.readers.arrays import layout, sparse
from streamnngp.readers.arrays.packing import RANGE, Packing
from streamnngp.readers.arrays.stored import Stored
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.quality import flags, sentinels
from streamnngp.readers.source import warn

MOST_CODES = 10
_WINDOW, _WINDOWS = 2**19, 128  # a larger array is judged by this many windows, evenly spread
_PERCENT = 100
_TOP = 8  # producers put their codes among this many of a byte's last numbers
_GAP = 3  # times the widest step between the measurements


def reviewed(stored: Stored, path: Path | str, reading: Reading) -> Stored:
    """The array, which looks for its codes when its numbers are first asked for."""
    attrs = stored.field.attrs
    if any(names.matches([stored.field], name) for name in reading.categorical):
        return stored  # Its numbers are labels, which may lie far apart.
    if flags.has_codes(stored.field):
        return replace(stored, reviews=(*stored.reviews, _drop_flags_among_measurements))
    is_bytes = stored.dtype.kind in "iu" and stored.dtype.itemsize == 1
    is_declared = attrs.keys() & {*RANGE, "flag_masks"} - {"valid_min"}
    if is_bytes and len(stored.field.shape) > 1 and not is_declared:
        review = partial(_drop_undeclared, path, reading.missing)
        return (
            stored
            if "none" in reading.missing
            else replace(stored, reviews=(*stored.reviews, review))
        )
    return stored


def usual_in(stored: Stored, path: Path | str) -> list[float]:
    """The codes such as -9999 among a raster's stored numbers, which it does not declare."""
    present = (raw[~np.isnan(stored.packing.decode(raw)[0])] for raw in scanned(stored))
    found = sentinels.codes_in((np.asarray(x, float) for x in present), stored.packing.packed)
    sentinels.tell(path, stored.field, found)
    return found


def scanned(stored: Stored, most: int | None = _WINDOWS) -> Iterator[np.ndarray]:
    """The array's stored numbers, in at most about `most` windows."""
    box = tuple(slice(0, size) for size in stored.field.shape)
    chunks, written = stored.chunks or [1] * len(box), stored.written
    windows = partial(written.windows if written else layout.windows, box, chunks, _WINDOW)
    cells = written.cells(box) if written else sparse.size(box)
    for window in islice(windows(), 0, None, cells // (most * _WINDOW) + 1 if most else 1):
        with library_errors():
            raw = np.asanyarray(stored.read(window))
        yield raw.ravel()


def _drop_flags_among_measurements(stored: Stored, packing: Packing) -> None:
    """A variable of classes may hold a few that it does not list, but not more than it lists."""
    others = np.empty(0)
    for raw in () if packing.drops_flags else scanned(stored):
        numbers = packing.decode(raw)[0][~np.isin(packing.native(raw)[0], packing.flags)]
        others = np.union1d(others, numbers[np.isfinite(numbers)])
        if len(others) > max(len(packing.flags), 2):
            packing.drops_flags = True
            return


def _drop_undeclared(
    path: Path | str, missing: tuple[str, ...], stored: Stored, packing: Packing
) -> None:
    every, is_held = np.arange(256, dtype=np.uint8).view(stored.dtype), np.zeros(256, bool)
    for raw in scanned(stored):
        is_held[np.ma.compressed(raw).astype(stored.dtype).view(np.uint8)] = True
    is_held &= ~np.isnan(sentinels.blank_out(packing.decode(every)[0], stored.field, missing))
    levels = np.sort(packing.native(every)[0][is_held]).astype(int)
    limits = np.iinfo(packing.dtype)
    codes = _upper_codes(levels[levels >= -_PERCENT], limits.max)
    if limits.min:
        codes += [-each for each in _upper_codes(-levels[levels <= _PERCENT][::-1], -limits.min)]
    if codes:
        packing.fills += codes
        rest = np.setdiff1d(levels, codes)
        warn(
            path,
            f"{stored.field.path} holds bytes from {rest[0]} to {rest[-1]}, and then only "
            f"{', '.join(map(str, sorted(codes)))}, which is taken to mean no data and is "
            "dropped; --missing none keeps every number.",
        )


def _upper_codes(levels: np.ndarray, top: int) -> list[int]:
    """Of the ascending numbers that an image holds, the few that stand apart above the rest.

    They are the type's last numbers, or else scattered ones above percentages. An image that
    saturates has no such gap, as it also holds the numbers on the way up.
    """
    for count in range(max(len(levels) - MOST_CODES, 2), len(levels)):
        data, codes = levels[:count], levels[count:]
        if codes[0] - data[-1] > _GAP * np.diff(data).max():
            lower = codes[codes <= top - _TOP]
            is_scattered = not (lower[2:] - lower[:-2] <= 4).any()
            if not len(lower) or (data[-1] <= _PERCENT < lower[0] and is_scattered):
                return list(codes.tolist())
    return []
