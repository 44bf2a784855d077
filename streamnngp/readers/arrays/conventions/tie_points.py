"""Swaths that locate only some of their pixels, the *tie points*.

Longitude and latitude are interpolated as directions from the Earth's centre, so the date line and
the poles need no care. Other arrays on the tie points give each pixel the nearest one's value.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window, extent
from streamnngp.readers.arrays.stored import Stored, whole
from streamnngp.readers.places import axes
from streamnngp.readers.source import Field

# By its step, how many tie rows one turn of MODIS's mirror makes. The scans overlap at the edges.
_ROWS_IN_SCAN = {5: 2, 4: 10, 2: 10}
_SUBSAMPLING = {"al_subsampling_factor": "tie_rows", "ac_subsampling_factor": "tie_columns"}
_KEPT = ("units", "standard_name", "long_name", "calendar")


class _Ties(NamedTuple):
    """Along one dimension."""

    fine: str | None  # the value's dimension
    size: int  # its length
    positions: np.ndarray  # of the tie points along it
    scan: int = 0  # tie points in each stretch that must be interpolated on its own

    def around(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """For each pixel, the first of its two tie points, and the second's weight."""
        pixels, last = np.arange(part.start, part.stop), max(len(self.positions) - 2, 0)
        before = np.searchsorted(self.positions, pixels, "right") - 1
        if self.scan:
            first = pixels // (self.scan * int(np.diff(self.positions)[0])) * self.scan
            before = np.clip(before, first, first + self.scan - 2)
        before = np.clip(before, 0, last)
        gaps = np.r_[np.diff(self.positions), np.inf]
        return before, (pixels - self.positions[before]) / gaps[before]


def interpolate(data: Dataset, value: Field, is_modis: bool) -> None:
    """Put the arrays that are on tie points on the value's pixels."""
    ties = dict(_declared(data, value, is_modis))
    if not ties:
        return
    for name, each in ties.items():
        if not (np.diff(each.positions) > 0).all():
            raise InputError(f"its tie points along {name} are out of order; fetch it again.")
    coarse = [each for each in data.arrays.values() if ties.keys() & set(each.field.dims)]
    coarse = [each for each in coarse if each.field.path != value.path]
    replaced = {each.field.path: _on_pixels(each, coarse, ties) for each in coarse}
    data.hold((data.arrays | replaced).values())


def _declared(data: Dataset, value: Field, is_modis: bool) -> Iterator[tuple[Any, _Ties]]:
    """Each coarse dimension that the file ties to one of the value's."""
    fine: dict[Any, int] = dict(zip(value.dims, value.shape, strict=True))
    sizes = {name: n for x in data.fields for name, n in zip(x.dims, x.shape, strict=True)}
    for coarse, name, offset, step in data.dimension_maps:
        if name in fine and coarse in sizes and coarse not in fine:
            is_along_track = is_modis and list(fine).index(name) == len(fine) - 2
            scan = _ROWS_IN_SCAN.get(int(step), 0) if is_along_track and step % 1 == 0 else 0
            scan *= bool(scan) and sizes[coarse] % max(scan, 1) == 0
            yield coarse, _Ties(name, fine[name], offset + step * np.arange(sizes[coarse]), scan)
    for (attribute, coarse), name in zip(_SUBSAMPLING.items(), list(fine)[-2:], strict=False):
        has_own = any(x.dims == value.dims[-2:] and axes.role_of(x) for x in data.fields)
        if attribute in data.attrs and coarse in sizes and coarse not in fine and not has_own:
            step = float(data.attrs[attribute])
            if abs(step * (sizes[coarse] - 1) - (fine[name] - 1)) < step:  # they span the swath
                yield coarse, _Ties(name, fine[name], step * np.arange(sizes[coarse]))
    columns = data.named("cntl_pt_cols", value)  # NASA's ocean colour files, counting from 1
    if columns and value.dims and columns.field.shape != value.shape[-1:]:
        yield columns.field.dims[0], _Ties(value.dims[-1], value.shape[-1], whole(columns) - 1)
    for method in re.findall(r"(?<!\S)[^\s:]+(?!\S)", value.text("coordinate_interpolation")):
        mapping = found.field.text("tie_point_mapping") if (found := data.named(method)) else ""
        for name, index, coarse in re.findall(r"(\S+): +(\S+) +(\S+)", mapping):
            if name in fine and (positions := data.named(index, value)):
                yield coarse, _Ties(name, fine[name], whole(positions))


def _on_pixels(stored: Stored, others: Sequence[Stored], ties: dict[Any, _Ties]) -> Stored:
    field, along = stored.field, [ties.get(name) for name in stored.field.dims]
    dims = [each.fine if each else name for each, name in zip(along, field.dims, strict=True)]
    shape = [each.size if each else size for each, size in zip(along, field.shape, strict=True)]
    field = replace(field, dims=tuple(dims), shape=tuple(shape))
    if (axis := axes.recognise(field)) is None:
        return replace(
            stored,
            field=field,
            read=partial(_nearest, stored, along),
            chunks=None,
            list_chunks=None,
        )
    partners = {
        found.role: each
        for each in others
        if (each.field.dims, each.field.group) == (stored.field.dims, stored.field.group)
        and (found := axes.recognise(each.field))
        and found.qualifier == axis.qualifier
    }
    read = partial(_linear, stored, along)
    if axis.role in ("longitude", "latitude") and {"longitude", "latitude"} <= partners.keys():
        pair = (partners["longitude"], partners["latitude"])
        read = partial(_on_sphere, pair, axis.role == "latitude", along)
    attrs = {name: field.attrs[name] for name in _KEPT if name in field.attrs}
    return Stored(replace(field, attrs=attrs, bits=64), np.dtype(float), read)


def _box(stored: Stored, along: Sequence[_Ties | None], window: Window) -> tuple[np.ndarray, Any]:
    """The stored tie points around a window, and on each axis the pixels' places among them."""
    box, places = list(window), {}
    for axis, ties in enumerate(along):
        if ties:
            before, weight = ties.around(window[axis])
            box[axis] = slice(int(before.min()), min(int(before.max()) + 2, len(ties.positions)))
            places[axis] = before - before.min(), weight
    return np.asanyarray(stored.read(tuple(box))).reshape(extent(tuple(box))), places


def _nearest(stored: Stored, along: Sequence[_Ties | None], window: Window) -> np.ndarray:
    raw, places = _box(stored, along, window)
    for axis, (before, weight) in places.items():
        raw = raw.take(before + (weight > 0.5), axis)
    return raw


def _linear(stored: Stored, along: Sequence[_Ties | None], window: Window) -> np.ndarray:
    raw, places = _box(stored, along, window)
    return _between(stored.packing.decode(raw)[0], places)


def _on_sphere(
    pair: Sequence[Stored], latitude: bool, along: Sequence[_Ties | None], window: Window
) -> np.ndarray:
    angles = []
    for stored, most in zip(pair, (360, 90), strict=True):
        raw, places = _box(stored, along, window)
        degrees = stored.packing.decode(raw)[0].astype(float)
        angles.append(np.radians(np.where(np.abs(degrees) <= most, degrees, np.nan)))
    lon, lat = angles
    directions = (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon)
    x, y, z = (_between(each, places) for each in directions)
    return np.asarray(np.degrees(np.arctan2(z, np.hypot(x, y)) if latitude else np.arctan2(y, x)))


def _between(values: np.ndarray, places: dict[int, tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    for axis, (before, weight) in places.items():
        first, second = (values.take(before + step, axis, mode="clip") for step in (0, 1))
        values = first + (second - first) * weight.reshape(-1, *[1] * (values.ndim - axis - 1))
    return values
