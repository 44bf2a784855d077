"""`--covariate-raster`: covariates that are sampled from grids of their own, at any place."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.options.access import StorageOptions
from streamnngp.readers import names, units
from streamnngp.readers.arrays import codes
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.files import remote
from streamnngp.readers.files.formats import open_source
from streamnngp.readers.files.origins import Address
from streamnngp.readers.options import Reading
from streamnngp.readers.places import axes, coordinates
from streamnngp.readers.places.reference_systems import WGS84, crs_units_in, horizontal, transformer
from streamnngp.readers.quality import flags
from streamnngp.readers.quality.ancillary import without_ancillary
from streamnngp.readers.source import Field, Request, Source, warn
from streamnngp.records import Batch, Variable
from streamnngp.records.frames import Schema

_BLOCK = 512  # cells along a side of what is read at once


def variables(reading: Reading) -> list[Variable]:
    found = []
    for name in reading.rasters:
        with _opened(name, reading) as grid:
            found.append(Variable(name, grid.field.variable().attrs))
    return found


def sampled(reading: Reading, schema: Schema, location: Sequence[np.ndarray]) -> np.ndarray:
    """A column for each raster, at places in the store's coordinates. NaN where it has no value."""
    columns = np.empty((len(location[0]), len(reading.rasters)))
    stored = schema.covariates[len(schema.covariates) - len(reading.rasters) :]
    for column, name in enumerate(reading.rasters):
        with _opened(name, reading) as grid:
            conversion = units.to_units_of(stored[column], grid.field)
            columns[:, column] = conversion(grid.at(*grid.from_store(schema, location)))
    return columns


@dataclass(frozen=True)
class WithRasters:
    """Targets whose last covariates come from the rasters, if there are any."""

    batches: Iterable[Batch]
    reading: Reading
    schema: Schema

    def __iter__(self) -> Iterator[Batch]:
        others = len(self.schema.covariates) - len(self.reading.rasters)
        for batch in self.batches:
            columns = sampled(self.reading, self.schema, list(batch.coordinates.T))
            yield replace(batch, covariates=np.hstack([batch.covariates[:, :others], columns]))


@lru_cache(maxsize=16)
def _fetched(url: str, options: StorageOptions) -> Address:
    (address := Address(url, storage_options=options)).keep()
    return address


@lru_cache(maxsize=16)
def _codes(origin: Address | str, path: str, keeps_all: bool, version: int) -> list[Any]:
    """The stored numbers that mean no data. They are cached, as each batch opens the file again."""
    with open_source(origin, Reading(missing=("none",) * keeps_all)) as source:
        assert isinstance(source, Dataset)
        stored = codes.reviewed(source.arrays[path], source.path, source.reading)
        packing, usual = stored.packing, [] if keeps_all else codes.usual_in(stored, source.path)
    return packing.fills + packing.flags * packing.drops_flags + usual


@contextmanager
def _opened(name: str, reading: Reading) -> Iterator[Grid]:
    with opened(
        f"--covariate-raster {name}", reading.rasters[name], reading, partial(_field, name=name)
    ) as grid:
        yield grid


@contextmanager
def opened(
    option: str, file: str, reading: Reading, choose: Callable[[Source], Field]
) -> Iterator[Grid]:
    """The grid of the field that `choose` gives. Errors name the `option`."""
    try:
        origin = _fetched(file, reading.storage_options) if remote.is_url(file) else file
        with open_source(origin, Reading()) as source:
            grid = Grid(source, choose)
            path, arrays = grid.field.path, grid.source.arrays
            version = 0 if remote.is_url(file) else Path(file).stat().st_mtime_ns
            arrays[path].packing.fills = _codes(origin, path, "none" in reading.missing, version)
            yield grid
    except InputError as error:
        raise InputError(f"{option}: {error}") from error.__cause__


class Grid:
    def __init__(self, source: Source, choose: Callable[[Source], Field]) -> None:
        if not isinstance(source, Dataset):
            raise InputError("it is a table, not a grid; give its column to --covariates instead.")
        self.source, self.field = source, choose(source)
        self.place = coordinates.choose_first(source, Reading(), self.field)
        if len(self.place[0].shape) > 1:  # longitudes beside the axes of a projection
            self.place = coordinates.choose_first(source, Reading(geographic=False), self.field)
        centres = source.outline(Request(self.place, [self.field], self.field, "map"))[1]
        if centres is None or min(map(len, centres)) < 2:
            raise InputError("its cells are not in rows and columns; warp it to a grid first.")
        self.is_lon_lat, crs = coordinates.reference(source, self.place, self.field)
        self.crs = coordinates.datum(source, self.place, self.field) or WGS84
        self.crs = self.crs if self.is_lon_lat else crs or ""
        self.wraps = self.is_lon_lat or bool(crs and horizontal(crs).is_geographic)
        self.centres = [np.asarray(each, float) for each in centres]
        if self.wraps:
            self.centres[0] = np.unwrap(self.centres[0], period=360)

    def from_store(self, schema: Schema, location: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The store's coordinates as this grid's."""
        if len(location) < 2:
            raise InputError("a grid has two coordinates, and the store has one.")
        theirs, pair = WGS84 if schema.geographic else schema.crs, list(location[:2])
        stored = [each.attrs.get("units") for each in schema.coordinates[:2]]
        if not (theirs and self.crs):
            if theirs or self.crs:
                lacking = "it declares" if theirs else "the store has"
                warn(self.source.path, f"{lacking} no CRS, so the two are taken to share one.")
            conversions = map(units.to_units_of, schema.coordinates, self.place)
            return [each / to.factor for each, to in zip(pair, conversions, strict=True)]
        pair = [each * crs_units_in(unit, theirs) for each, unit in zip(pair, stored, strict=True)]
        if convert := transformer(theirs, self.crs):
            pair = convert.transform(*pair)
        sizes = (crs_units_in(field.units, self.crs) for field in self.place)
        return [each / size for each, size in zip(pair, sizes, strict=True)]

    def places_of(self, x: np.ndarray, y: np.ndarray, clipped: bool = False) -> np.ndarray:
        """Fractional indices (2, n). Off the grid they are NaN, unless they are `clipped`."""
        if self.wraps:
            with np.errstate(invalid="ignore"):
                x = x + 360 * np.round((self.centres[0][[0, -1]].mean() - x) / 360)
        pairs = zip(self.centres, (x, y), strict=True)
        return np.array(
            [_position(on, np.clip(at, on.min(), on.max()) if clipped else at) for on, at in pairs]
        )

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Bilinear between centres that have values. NaN in a cell without, and off the grid."""
        places = self.places_of(x, y)
        inside, found = np.flatnonzero(np.isfinite(places).all(axis=0)), np.full(len(x), np.nan)
        blocks = (places[:, inside] // _BLOCK).astype(int)
        order = np.lexsort(blocks)
        cuts = np.flatnonzero(np.diff(blocks[:, order]).any(axis=0)) + 1
        for rows in np.split(inside[order], cuts) if len(inside) else ():
            found[rows] = self._in_block(places[:, rows])
        return found

    def nearest(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The value of the nearest cell that has one, among those within a block of the places."""
        from scipy.spatial import KDTree

        places, found = self.places_of(x, y, clipped=True).T, np.full(len(x), np.nan)
        blocks, which = np.unique((places // _BLOCK).astype(int), axis=0, return_inverse=True)
        for number, block in enumerate(blocks):
            first, last = (
                np.maximum(block - 1, 0),
                np.minimum((block + 2) * _BLOCK, list(map(len, self.centres))),
            )
            window = map(slice, (first := first * _BLOCK).tolist(), last.tolist())
            cells = self.source.cells(self.place, self.field, *window).T
            if (is_known := np.isfinite(cells)).any():
                tree = KDTree(np.argwhere(is_known), balanced_tree=False)
                found[which == number] = cells[is_known][
                    tree.query(places[which == number] - first)[1]
                ]
        return found

    def _in_block(self, places: np.ndarray) -> np.ndarray:
        low, high = np.floor(places).astype(int), np.ceil(places).astype(int)
        first, share = low.min(axis=1)[:, None], places - low
        window = list(map(slice, first[:, 0].tolist(), (high.max(axis=1) + 1).tolist()))
        cells = self.source.cells(self.place, self.field, *window)
        total, weights = np.zeros((2, places.shape[1]))
        sides = ((low - first, 1 - share), (high - first, share))
        for (columns, across), (rows, down) in product(sides, repeat=2):
            is_known = np.isfinite(values := cells[rows[1], columns[0]])
            weights += (weight := across[0] * down[1] * is_known)
            total += weight * np.where(is_known, values, 0)
        column, row = np.round(places).astype(int) - first
        return np.asarray(total / np.where(np.isfinite(cells[row, column]), weights, np.nan))


def largest_grids(source: Source) -> list[Field]:
    grids = [each for each in source.fields if len(each.shape) > 1 and not axes.role_of(each)]
    grids = without_ancillary(source, [each for each in grids if each.kind != "other"])
    sizes = {each: math.prod(each.shape) for each in grids}
    return [each for each, size in sizes.items() if size == max(sizes.values())]


def _field(source: Source, name: str) -> Field:
    largest = largest_grids(source)
    if not (field := names.find(source, name, "the name")) and len(largest) != 1:
        raise InputError(
            f"it has {len(largest)} {source.noun}s that could be meant; name the covariate after "
            f"one of {names.candidates(source)}."
        )
    if flags.is_coded(field := field or largest[0]):
        raise InputError(f"{field.path} holds classes, not amounts; give a 0/1 raster for each.")
    return field


def _position(centres: np.ndarray, along: np.ndarray) -> np.ndarray:
    """As a fractional index, which stays at the end within the outer half of an outermost cell."""
    if centres[0] > centres[-1]:
        centres, along = -centres, -along
    if not (np.diff(centres) > 0).all():
        raise InputError("its coordinates are out of order; sort them.")
    margins = np.diff(centres)[[0, -1]] * (0.5 + 1e-6)
    within = (centres[0] - margins[0] <= along) & (along <= centres[-1] + margins[1])
    return np.where(within, np.interp(along, centres, np.arange(len(centres))), np.nan)
