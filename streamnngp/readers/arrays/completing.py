"""Gives every element of the value its own coordinates and meaning, whatever the format.

Each step replaces some of a file's arrays by others that are worked out as they are read.
"""

from __future__ import annotations

from dataclasses import replace

from streamnngp.errors import InputError
from streamnngp.readers import axes, names
from streamnngp.readers.arrays import (
    codes,
    gathering,
    healpix_cells,
    model_grids,
    products,
    tai93,
    tie_points,
)
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.stored import Stored
from streamnngp.readers.source import Field

_GROUP = "geolocation"
_STARTS = ("time_coverage_start", "start_time", "rangebeginningdate", "rangebeginningtime")


def complete(data: Dataset, geolocation: Dataset | None) -> None:
    if geolocation:
        _join(data, geolocation)
    product = products.product_name(data.attrs, data.path)
    data.hold([products.as_cf(each, product) for each in data.arrays.values()])
    data.hold([tai93.in_utc(each, data.attrs) for each in data.arrays.values()])
    model_grids.add_coordinates(data)
    healpix_cells.add_coordinates(data)
    if packing := data.reading.packing:
        wanted = {field.path for field in values(data)}
        data.hold(
            _repacked(each, packing) if path in wanted else each
            for path, each in data.arrays.items()
        )
    for value in values(data):
        gathering.spread(data, value)
        tie_points.interpolate(data, value, is_modis=product.startswith("M"))
    amounts = set(data.reading.covariates) - set(data.reading.categorical)
    covariates = [each for name in amounts for each in names.matches(data.fields, name)]
    for field in {*values(data), *(each for each in covariates if each.kind == "number")}:
        data.arrays[field.path] = codes.reviewed(data.arrays[field.path], data.path, data.reading)


def values(data: Dataset) -> list[Field]:
    return names.matches(data.fields, data.reading.value) if data.reading.value else []


def is_located(data: Dataset) -> bool:
    """Whether the file has coordinates of its own."""
    places = [each for each in data.fields if each.shape and axes.role_of(each)]
    return any(data.fits(each, value) for each in places for value in values(data) or places)


def _join(data: Dataset, other: Dataset) -> None:
    """The other file's arrays join as a group, and its coordinates replace the file's own."""
    starts = [
        {name.lower(): str(each)[:16] for name, each in file.attrs.items()}
        for file in (data, other)
    ]
    for name in _STARTS:
        ours, theirs = (each.get(name, "").replace(" ", "T") for each in starts)
        if ours and theirs and ours != theirs:
            raise InputError(
                f"it starts at {ours}, but {other.path} at {theirs}; give its own --geolocation."
            )
    added = [
        replace(each, field=replace(each.field, group=(_GROUP, *each.field.group)))
        for each in other.arrays.values()
    ]
    own = [each for each in data.arrays.values() if not axes.role_of(each.field)]
    data.hold([*own, *added])
    data.attrs = {**other.attrs, **data.attrs}
    data.dimension_maps = [*data.dimension_maps, *other.dimension_maps]


def _repacked(stored: Stored, packing: tuple[float, float]) -> Stored:
    attrs = {**stored.field.attrs, "scale_factor": packing[0], "add_offset": packing[1]}
    return replace(stored, field=replace(stored.field, attrs=attrs), doubt=None, refusal=None)
