"""Reads xarray objects, whether or not xarray has decoded them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.packing import RANGE, Packing
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.options import Reading
from streamnngp.readers.origins import Labelled
from streamnngp.readers.source import warn


def open_object(origin: Labelled, reading: Reading) -> Dataset:
    data = origin.data
    variables = {str(name): each.variable for name, each in data.coords.items()}
    if isinstance(data, xr.DataArray):
        name = reading.value if data.name is None else data.name
        variables[str(name or origin.value)] = data.variable
    else:
        variables = {str(name): each.variable for name, each in data.items()} | variables
    arrays = [_stored(name, variable) for name, variable in variables.items()]
    if reading.value in variables and _lost_its_packing(variables[reading.value]):
        warn(
            origin.name,
            f"the valid range of {reading.value} is in packed units that xarray no longer "
            "records, so it is not applied; ingest the file itself to apply it.",
        )
    return Dataset(origin.name, arrays, reading, data.attrs)


def _stored(name: str, variable: xr.Variable) -> Stored:
    attrs = _attributes(name, variable)
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    fetch = _ChunkReader(variable)
    read: Any = fetch
    if dtype.kind == "m":
        dtype, attrs["units"] = np.dtype(np.float64), "seconds"
        read = lambda window: fetch(window) / np.timedelta64(1, "s")  # noqa: E731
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
    return Stored(field, dtype, read, chunks or None)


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
    """The variable's attributes, with its valid range in the units of its values.

    xarray unpacks the values, but leaves the valid range in the file's packed units.
    """
    encoding = variable.encoding
    attrs = {key: encoding[key] for key in ("coordinates", "grid_mapping") if encoding.get(key)}
    attrs |= {str(key): each for key, each in variable.attrs.items()}
    unbounded = {key: each for key, each in attrs.items() if key not in RANGE}
    if _lost_its_packing(variable):
        return unbounded
    undone = {
        key: encoding[key] for key in ("scale_factor", "add_offset", "_Unsigned") if key in encoding
    }
    if not undone:
        return attrs
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packing = Packing(array_field(name, stored, (), (), attrs | undone), stored)
    bounds = np.array([packing.low, packing.high], np.float64)
    if not packing.range_is_unpacked:
        bounds = np.sort(bounds * packing.scale_factor + packing.offset)
    # The range is widened by half a step, since xarray may have unpacked in single precision.
    room = abs(packing.scale_factor) / 2 if stored.kind in "iu" else 0.0
    return unbounded | {"valid_range": bounds + np.array([-room, room])}


def _lost_its_packing(variable: xr.Variable) -> bool:
    """Whether the valid range is in packed units, but the packing is no longer known.

    That happens after arithmetic, which drops the encoding and may keep the attributes.
    """
    bounds = [variable.attrs[key] for key in RANGE if key in variable.attrs]
    packed = any(np.asarray(bound).dtype in ("i1", "u1", "i2", "u2", "i4") for bound in bounds)
    known = {"dtype", "scale_factor", "add_offset"} & {*variable.encoding, *variable.attrs}
    return packed and variable.dtype.kind == "f" and not known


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
