"""HDF-EOS counts time in atomic seconds from the start of 1993, and its units seldom say so."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamnngp.readers import times
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.damage import library_errors

_NAMED = re.compile(r"(?i)(?<![a-z])tai[ _-]?(19)?93")
_EOS = re.compile(r"(?i)^(hdfeos|structmetadata|geolocation.fields)")
# A leap second came before each of these months. The count is of all that have been declared.
_LEAPS = "1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
_EARLIEST = 1e6  # seconds; a smaller time counts from the start of a day or of the granule


def in_utc(stored: Stored, attrs: Mapping[str, Any]) -> Stored:
    """The array as a CF time if it is in TAI93. `attrs` are the file's own."""
    field = stored.field
    if stored.dtype.kind not in "iuf" or 0 in field.shape or times.has_epoch(field):
        return stored
    if not _NAMED.search(" ".join([field.name, *map(field.text, ("units", "long_name", "Title"))])):
        if field.name.lower() != "time" or not any(map(_EOS.match, [*field.group, *attrs])):
            return stored
        if field.units and times.seconds_in(field.units) != 1 and field.units != "NoUnits":
            return stored
        with library_errors():
            first = np.asanyarray(stored.read(tuple(slice(0, min(n, 16)) for n in field.shape)))
        if 0 <= np.fmax.reduce(stored.packing.decode(first)[0], None, initial=-1) < _EARLIEST:
            return stored
    months = np.array(_LEAPS.split(), "datetime64[s]") - np.datetime64("1993-01-01")
    leaps = months.astype(float) + np.arange(len(months))

    def read(window: Window) -> np.ndarray:
        seconds = stored.packing.decode(np.asanyarray(stored.read(window)))[0].astype(float)
        return np.where(seconds < 0, np.nan, seconds - np.searchsorted(leaps, seconds, "right"))

    units, dtype = {"units": "seconds since 1993-01-01"}, np.dtype(float)
    return Stored(array_field(field.path, dtype, field.dims, field.shape, units), dtype, read)
