"""Reads xarray objects, whether or not xarray has decoded them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from streamnngp.readers.arrays.codes import MOST_CODES, scanned
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.packing import RANGE, Packing, cf_attributes, default_fill
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.files.origins import Labelled
from streamnngp.readers.options import Reading
from streamnngp.readers.quality.ancillary import LINKS
from streamnngp.readers.source import warn

_NO_DEFAULT_FILL = {"_FillValue", "compressors", "rasterio_dtype"}  # in an encoding


def open_object(origin: Labelled, reading: Reading) -> Dataset:
    data = origin.data
    variables = {str(name): each.variable for name, each in data.coords.items()}
    if isinstance(data, xr.DataArray):
        name = reading.value if data.name is None else data.name
        variables[str(name or origin.value)] = data.variable
    else:
        variables = {str(name): each.variable for name, each in data.items()} | variables
    arrays = [_stored(origin, name, variable) for name, variable in variables.items()]
    return Dataset(origin.name, arrays, reading, data.attrs)


def _stored(origin: Labelled, name: str, variable: xr.Variable) -> Stored:
    attrs = _attributes(name, variable)
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    fetch = _ChunkReader(variable)
    read: Any = fetch
    if dtype.kind == "m":
        dtype, attrs["units"] = np.dtype(np.float64), "seconds"
        read = lambda window: fetch(window) / np.timedelta64(1, "s")  # noqa: E731
    elif dtype.kind == "M" and _was_single_precision(variable):
        coder, dtype = xr.coders.CFDatetimeCoder(), np.dtype(np.float32)
        attrs |= coder.encode(variable[(slice(0, 1),) * variable.ndim]).attrs
        read = lambda window: coder.encode(variable[window]).to_numpy().astype("f4")  # noqa: E731
    elif calendar := _calendar(variable):
        units = variable.encoding.get("units", "seconds since 1970-01-01")
        dtype, attrs = np.dtype(np.float64), attrs | {"units": units, "calendar": calendar}
        read = lambda window: _counted(fetch(window), units, calendar)  # noqa: E731
    elif dtype.kind == "O":
        read = lambda window: _blank_where_missing(fetch(window))  # noqa: E731
    field = array_field(name, dtype, [str(dim) for dim in variable.dims], variable.shape, attrs)
    if (stored := np.dtype(variable.encoding.get("dtype", dtype))).kind in "iu":
        field = replace(field, bits=8 * stored.itemsize)
    chunks = variable.chunks and [max(*sizes, 1) for sizes in variable.chunks]
    reviews = (partial(_check_range, origin, variable),) if field.attrs.keys() & RANGE else ()
    return Stored(field, dtype, read, chunks or None, reviews=reviews)


def _was_single_precision(variable: xr.Variable) -> bool:
    """Such times are counted again as the file had them, so that they are rounded alike."""
    return variable.encoding.get("dtype") == np.float32 and "units" in variable.encoding


def _calendar(variable: xr.Variable) -> str | None:
    """The calendar of dates that xarray could not make into NumPy's."""
    if variable.dtype != object or not variable.size:
        return None
    first = variable[(0,) * variable.ndim].to_numpy().item()
    return getattr(first, "calendar", None)


def _counted(dates: np.ndarray, units: str, calendar: str) -> np.ndarray:
    import cftime

    return np.asarray(cftime.date2num(dates, units, calendar), np.float64)


def _blank_where_missing(labels: np.ndarray) -> np.ndarray:
    import pandas as pd

    return np.where(pd.isna(labels), "", labels)


def _attributes(name: str, variable: xr.Variable) -> dict[str, Any]:
    """The variable's attributes, with the numbers among them in the units of its values.

    xarray unpacks the values, but leaves the valid range and the flags in the file's packed units.
    It also takes netCDF's default fill for a value.
    """
    encoding = variable.encoding
    attrs = {key: encoding[key] for key in LINKS if encoding.get(key)}
    attrs |= {str(key): each for key, each in variable.attrs.items()}
    if variable.dtype.kind not in "iuf":
        return attrs
    undone = {
        key: encoding[key] for key in ("scale_factor", "add_offset", "_Unsigned") if key in encoding
    }
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    # An integer's default fill is an ordinary number, except in a netCDF file that names no other.
    has_default = "dtype" in encoding and not encoding.keys() & _NO_DEFAULT_FILL
    fill = default_fill(stored, attrs | undone) if stored.kind == "f" or has_default else None
    fills = [] if fill is None else [fill]
    if fills and "_FillValue" not in cf_attributes(attrs):
        attrs["_FillValue"] = _unpacked(fills, variable)
    if not undone:
        return attrs
    packing = Packing(array_field(name, stored, (), (), attrs | undone), stored)
    if packing.packed and packing.drops_flags:
        attrs["_FillValue"] = _unpacked([*packing.flags, *fills], variable)
        attrs = {key: each for key, each in attrs.items() if not key.startswith("flag_")}
    elif packing.flags:
        attrs["flag_values"] = packing.flags
    if not attrs.keys() & RANGE:
        return attrs
    bounds = np.array([packing.low, packing.high], np.float64)
    if not packing.range_is_unpacked:
        bounds = np.sort(bounds * packing.scale_factor + packing.offset)
    # The range is widened by half a step, since xarray may have unpacked in single precision.
    room = abs(packing.scale_factor) / 2 if stored.kind in "iu" else 0.0
    unbounded = {key: each for key, each in attrs.items() if key not in RANGE}
    return unbounded | {"valid_range": bounds + np.array([-room, room])}


def _unpacked(numbers: list[Any], variable: xr.Variable) -> np.ndarray:
    """Stored numbers as xarray unpacks them, step by step so that they round in the same way."""
    found = np.array(numbers).astype(variable.dtype)
    if variable.dtype.kind == "f":
        found *= variable.encoding.get("scale_factor", 1)
        found += variable.encoding.get("add_offset", 0)
    return found


def _check_range(origin: Labelled, variable: xr.Variable, stored: Stored, packing: Packing) -> None:
    """Lift a valid range that is left over from before arithmetic, as xarray keeps attributes.

    Most arithmetic drops the encoding, so a variable that has one keeps its range if any value is
    in or near it. Otherwise the range stays only if what it leaves out is a few codes, which are
    whole numbers or lie well away from the other values.
    """
    unbounded = copy(packing)
    unbounded.low, unbounded.high = -np.inf, np.inf
    is_as_read = "dtype" in variable.encoding or packing.packed
    width = float(packing.high) - float(packing.low)
    low, high, beyond = np.inf, -np.inf, np.empty(0)
    for raw in scanned(stored, most=None):
        numbers, outside = packing.decode(raw)
        low, high = np.fmin.reduce(numbers, initial=low), np.fmax.reduce(numbers, initial=high)
        others = unbounded.decode(raw[outside])[0]
        is_near = (packing.low - width <= others) & (others <= packing.high + width)
        if is_as_read and (low <= high or packing.packed or is_near.any()):
            return
        beyond = np.union1d(beyond, others[np.isfinite(others)])[: MOST_CODES + 1]
    is_far = (np.maximum(low - beyond, beyond - high) > high - low) & (low < high)
    if len(beyond) > MOST_CODES or not (is_far | (beyond == np.round(beyond))).all():
        packing.low, packing.high = -np.inf, np.inf
        warn(
            origin.name,
            f"the values of {stored.field.name} run past its valid range, which is taken to be in "
            "packed units or from before arithmetic, and is not applied; to apply it, use "
            "DataArray.where, or ingest the file itself.",
        )
    elif not (is_as_read or len(beyond)) and _is_packed_range(variable):
        warn(
            origin.name,
            f"the valid range of {stored.field.name} may be in packed units that xarray no longer "
            "records; ingest the file itself to be sure that it is applied.",
        )


def _is_packed_range(variable: xr.Variable) -> bool:
    bounds = [np.asarray(variable.attrs[key]) for key in RANGE if key in variable.attrs]
    is_narrow = any(each.dtype in ("i1", "u1", "i2", "u2", "i4") for each in bounds)
    return is_narrow and variable.dtype.kind == "f"


class _ChunkReader:
    """Reads windows of a variable, keeping the latest Dask chunks so as to compute each once."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.edges = [[0, *accumulate(sizes)] for sizes in variable.chunks or ()]
        self.held: tuple[Window, np.ndarray] | None = None

    def __call__(self, window: Window) -> np.ndarray:
        if not self.edges:
            return self.variable[window].to_numpy()
        cover = tuple(
            slice(edges[bisect_right(edges, part.start) - 1], edges[bisect_left(edges, part.stop)])
            for part, edges in zip(window, self.edges, strict=True)
        )
        if self.held is None or self.held[0] != cover:
            self.held = None  # frees the last chunks before the next arrive
            self.held = cover, self.variable[cover].to_numpy()
        within = (
            slice(part.start - whole.start, part.stop - whole.start)
            for part, whole in zip(window, cover, strict=True)
        )
        return self.held[1][tuple(within)]
