"""CF's `healpix` grid mapping, in which a cell's number gives its place on the sphere."""

from __future__ import annotations

from functools import partial

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import axes, extras
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.source import Field

_FINEST = 29  # level, at which `zuniq` counts


def add_coordinates(data: Dataset) -> None:
    mapping = next((x for x in data.fields if x.text("grid_mapping_name") == "healpix"), None)
    if mapping is None or any(each.shape and axes.role_of(each) for each in data.fields):
        return
    indices = [x for x in data.arrays.values() if x.field.text("standard_name") == "healpix_index"]
    for index in indices[:1] or _every_cell(data, mapping):
        for axis, name in enumerate(("lon", "lat")):
            field = array_field(name, np.dtype(float), index.field.dims, index.field.shape, {})
            added = Stored(field, np.dtype(float), partial(_read, mapping, index, axis))
            data.hold([*data.arrays.values(), added])


def _every_cell(data: Dataset, mapping: Field) -> list[Stored]:
    """Files from before the convention list no indices."""
    count, kind = 12 * _side(mapping) ** 2, np.dtype(int)
    dims = [each.dims[-1:] for each in data.fields if each.shape[-1:] == (count,)]
    field = array_field("cell", kind, dims[0] if dims else (), (count,), {})
    return [Stored(field, kind, lambda box: np.arange(box[0].start, box[0].stop))] * bool(dims)


def _side(mapping: Field) -> int:
    """How many cells lie along a side of each of the twelve largest."""
    level = mapping.attrs.get("refinement_level")
    return int(mapping.attrs.get("healpix_nside", 0)) if level is None else 2 ** int(level)


def _read(mapping: Field, index: Stored, axis: int, window: Window) -> np.ndarray:
    healpix = extras.needed("healpix", "on a HEALPix grid")
    cells = np.asarray(index.read(window), np.int64).ravel()
    scheme = mapping.text("indexing_scheme") or mapping.text("healpix_order")
    sides = np.full(len(cells), _side(mapping))
    if scheme == "nuniq":
        sides = 2 ** (np.searchsorted(4 ** np.arange(2, _FINEST + 2), cells, "right"))
        cells = cells - 4 * sides**2
    elif scheme == "zuniq":
        lowest = cells & -cells
        sides, cells = 2**_FINEST // np.sqrt(lowest).astype(int), cells // lowest // 2
    elif scheme not in ("nested", "nest", "ring") or not sides.all():
        raise InputError(f"{mapping.path} lacks its indexing_scheme or refinement_level; add them.")
    degrees = np.empty(len(cells))
    for side in np.unique(sides).tolist():
        own = sides == side
        degrees[own] = healpix.pix2ang(side, cells[own], nest=scheme != "ring", lonlat=True)[axis]
    return _geodetic(degrees, mapping) if axis else degrees


def _geodetic(authalic: np.ndarray, mapping: Field) -> np.ndarray:
    """On an ellipsoid, the cells' latitudes are those of the sphere of equal area."""
    attrs = mapping.attrs
    flattening = 1 / float(attrs.get("inverse_flattening") or np.inf)
    if "semi_minor_axis" in attrs and "semi_major_axis" in attrs:
        flattening = 1 - float(attrs["semi_minor_axis"]) / float(attrs["semi_major_axis"])
    e2, twice = flattening * (2 - flattening), 2 * np.radians(authalic)
    shift = (e2 / 3 + 31 * e2**2 / 180) * np.sin(twice) + 23 * e2**2 / 360 * np.sin(2 * twice)
    return np.asarray(authalic + np.degrees(shift))
