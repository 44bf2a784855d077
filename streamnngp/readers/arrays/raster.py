"""GeoTIFF, and any other raster that GDAL opens. Each band is a variable, at its cells' centres."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.windows
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from streamnngp.errors import InputError
from streamnngp.hdf_lock import library_lock
from streamnngp.readers.arrays.conventions import products
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.packing import RANGE, cf_attributes
from streamnngp.readers.arrays.sparse import Written
from streamnngp.readers.arrays.stored import Stored, array_field
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.places.reference_systems import coordinate_field
from streamnngp.readers.source import Field

_DIMS = ("row", "column")
_PACKING_TAGS = ("scale_factor", "add_offset", "valid_")
# A band takes these from the image's own tags, if it lacks them.
_SHARED_TAGS = (*RANGE, "scale_factor", "add_offset", "_FillValue", "missing_value", "units")
_NUMBER = re.compile(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?")
_CACHE_BYTES = 2**26  # GDAL would otherwise keep blocks in 5% of the machine's memory


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Dataset:
    with library_errors():
        cleanup.callback((image := _open(path)).close)
        if not image.count:
            raise InputError("it holds several rasters, or none; extract one with gdal_translate.")
        if image.transform.is_identity and image.crs is None:
            raise InputError("it is an image without a map grid; georeference or warp it first.")
        return _Image(path, image, reading)


def can_open(path: Path) -> bool:
    try:
        _open(path).close()
    except RasterioIOError:
        return False
    return True


def _open(path: Path) -> Any:
    # The lock is for the warning filters, which all threads share.
    with library_lock(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.Env(AAIGRID_DATATYPE="Float64"):  # it would guess from the first lines
            return rasterio.open(path.absolute())


class _Image(Dataset):
    noun = "band"

    def __init__(self, path: Path, image: Any, reading: Reading) -> None:
        self.wkt = image.crs.to_wkt(version="WKT2_2019") if image.crs else None
        tags = image.tags()
        shared = {k: x for k, x in cf_attributes(tags).items() if k in _SHARED_TAGS}
        keeps_tags = products.adds_offset(products.product_name(tags, path))
        bands = [_band(image, number, shared, keeps_tags) for number in image.indexes]
        centres = [_centres(image, self.wkt, axis) for axis in (0, 1)]
        super().__init__(path, bands + centres, reading, tags)

    def crs(self, value: Field | None, coordinates: Sequence[Field] = ()) -> str | None:
        return self.wkt


def _band(image: Any, number: int, shared: dict[str, Any], keeps_tags: bool) -> Stored:
    """GDAL turns HDF4's offset into its own by HDF4's rule, which some products do not follow."""
    at = number - 1
    description = image.descriptions[at]
    dtype = np.dtype(image.dtypes[at].replace("_int16", "64"))
    attrs = shared | image.tags(number)
    fills = [image.nodatavals[at], *_NUMBER.findall(attrs.get("_FillValue", ""))]
    attrs["_FillValue"] = [float(each) for each in fills if each is not None]
    scales = map(float, _NUMBER.findall(attrs.get("scale_factor", "")))
    if dtype.kind == "f" and next(scales, 1) != 1:  # left over from a packed original
        attrs = {key: tag for key, tag in attrs.items() if not key.startswith(_PACKING_TAGS)}
    if (image.scales[at], image.offsets[at]) != (1, 0) and not (
        keeps_tags and "add_offset" in attrs
    ):
        attrs |= {"scale_factor": image.scales[at], "add_offset": image.offsets[at]}
    if image.units[at]:
        attrs["units"] = image.units[at]
    masked = MaskFlags.per_dataset in image.mask_flag_enums[at]
    unique = description and image.descriptions.count(description) == 1
    name = description.replace("/", "_") if unique else f"band_{number}"

    def read(window: Window) -> Any:
        area = rasterio.windows.Window.from_slices(*window)
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            raw = image.read(number, window=area)
            hidden = masked and image.read_masks(number, window=area) == 0
        return np.ma.array(raw, mask=hidden) if masked else raw

    field = array_field(name, dtype, _DIMS, image.shape, attrs, (str(number), f"band_{number}"))
    listing = partial(_written, image, number) if image.driver == "GTiff" else None
    return Stored(field, dtype, read, image.block_shapes[at], list_chunks=listing)


def _written(image: Any, number: int) -> Written | None:
    """A sparse GeoTIFF gives no offset for a block that it leaves out."""
    height, width = image.block_shapes[number - 1]
    corners = (
        (row * height, column * width)
        for row in range(-(-image.height // height))
        for column in range(-(-image.width // width))
        if image.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", number)
    )
    written = Written.of((height, width), corners)
    # GDAL presents an image of one strip as many rows, of which only the first has an offset.
    return None if height == 1 and written and written.corners.tolist() == [[0, 0]] else written


def _centres(image: Any, crs: str | None, coordinate: int) -> Stored:
    """The x (0) or y (1) of the cells' centres. It has one axis, or two on a rotated grid."""
    per_column, per_row, origin = tuple(image.transform)[3 * coordinate : 3 * coordinate + 3]
    steps = (per_row, per_column)
    axes = [axis for axis in (0, 1) if steps[axis]]

    def read(window: Window) -> Any:
        indices = np.ix_(*(np.arange(part.start, part.stop) for part in window))
        along = (steps[axis] * (index + 0.5) for axis, index in zip(axes, indices, strict=True))
        return origin + sum(along)

    named = coordinate_field(crs, coordinate)
    dims, shape = [_DIMS[axis] for axis in axes], [image.shape[axis] for axis in axes]
    field = array_field(named.name, np.dtype(float), dims, shape, named.attrs)
    return Stored(field, np.dtype(float), read)
