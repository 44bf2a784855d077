"""CF's cells of time (sections 7.1 and 7.4). A value belongs to the middle of its cell."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from streamnngp.readers import times
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import Stored
from streamnngp.readers.source import Field, Piece, Source, warn

_YEAR = 365.2425 * 86_400  # seconds


def edges(source: Source, time: Field, value: Field | None) -> list[Field]:
    """Add to the source a field for each end of the time's cells, if it has cells."""
    methods = value.text("cell_methods") if value else ""
    is_instant = re.search(rf"\b(time|{re.escape(time.name)}): *(\w+: *)*point", methods)
    if not isinstance(source, Dataset) or is_instant or "over days" in methods:
        return []
    declared = time.text("bounds") or time.text("climatology")
    bounds = source.named(declared or f"{time.name}_bnds", time)
    if bounds is None and declared and f"{time.name}:" in methods:
        warn(source.path, f"it lacks {declared}, so {time.path} is taken as each cell's middle.")
    if bounds is None:
        return []
    dims, shape = bounds.field.dims, bounds.field.shape
    axis = max((at for at, dim in enumerate(dims) if not dim or dim not in time.dims), default=0)
    if shape != (*time.shape[:axis], 2, *time.shape[axis:]):
        return []
    added = [_edge(bounds, time, axis, side) for side in (0, 1)]
    source.hold([*source.arrays.values(), *added])
    return [source.arrays[each.field.path].field for each in added]


def middles(piece: Piece, time: Field, ends: list[Field]) -> np.ndarray:
    """Bounds that do not hold their own time are stale or were never written, and are not used."""
    stamps, first, second = map(piece.times, (time, *ends))
    start, end = np.minimum(first, second), np.maximum(first, second)
    found = np.where(holds := (start <= stamps) & (stamps <= end), (start + end) / 2, stamps)
    if time.text("climatology"):
        for row in np.unique(np.where(holds, stamps, np.nan), return_index=True)[1]:
            if holds[row]:
                found[stamps == stamps[row]] = _in_season(start[row], end[row], stamps[row])
    return found


def _edge(bounds: Stored, time: Field, axis: int, side: int) -> Stored:
    """Bounds take their units and calendar from their coordinate."""
    shared = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
    own = bounds.field.attrs
    attrs = {**shared, **own} if times.has_epoch(bounds.field) else {**own, **shared}
    name = f"{bounds.field.name}[{side}]"
    field = replace(bounds.field, name=name, attrs=attrs, dims=time.dims, shape=time.shape)

    def read(window: Window) -> np.ndarray:
        return bounds.read((*window[:axis], slice(side, side + 1), *window[axis:]))

    return Stored(field, bounds.dtype, read)


def _in_season(start: float, end: float, stamp: float) -> float:
    """The middle of a climatology's season, in the year of its stamp.

    Its bounds run from the season's start in the first year to the season's end in the last.
    """
    from dateutil.relativedelta import relativedelta

    origin = datetime(1970, 1, 1)
    first, last = (origin + timedelta(seconds=each) for each in (start, end))
    last -= relativedelta(years=relativedelta(last - timedelta(seconds=1), first).years)
    middle = first + (last - first) / 2
    years = round((stamp - (middle - origin).total_seconds()) / _YEAR)
    return (middle + relativedelta(years=years) - origin).total_seconds()
