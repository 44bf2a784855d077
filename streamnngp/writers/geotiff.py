"""Cloud-optimised GeoTIFF: north up, a band for each variable and draw, pixels on the grid's nodes.

GDAL makes that format only from a finished image, so the rows first go to a plain draft.
"""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.transform import Affine
from rasterio.windows import Window

from streamnngp.errors import InputError
from streamnngp.records import Frame
from streamnngp.writers.conventions import crs_units, monotonic_axes
from streamnngp.writers.destination import SIDECAR
from streamnngp.writers.layout import Field, Layout, OutputBatch

MAX_BANDS = 65_535
_MOST_WITH_OVERVIEWS = 1000  # bands; GDAL takes over 100 kB for each when it copies overviews
_TILES = (512, 256, 128, 64, 32, 16)  # pixels a side
_UNEVENNESS = 0.02  # in steps; axes kept as float32 are uneven by about this much
_CACHE_BYTES = 2**24  # GDAL would otherwise hold written rows in 5% of the machine's memory


def check_frame(frame: Frame) -> None:
    if sum(frame.steps) > 1:
        raise InputError(
            "GeoTIFF cannot hold several times; put {time} in --out, as in maps/{time}.tif, or "
            "end it with .nc."
        )
    if (frame := frame.own_grid or frame).axes is None:
        what = "a swath" if frame.shape else "a table of points"
    elif not all(map(_is_even, monotonic_axes(frame))):
        what = "an unevenly spaced grid"
    else:
        return
    raise InputError(f"GeoTIFF cannot hold {what}; end --out with .nc, or predict with --grid.")


class Writer:
    def __init__(self, path: Path, layout: Layout, batch_length: int) -> None:
        self._layout = layout
        bands = [(label, field) for field in layout.variables for label in field.labels]
        if len(bands) > MAX_BANDS:
            raise InputError(
                f"GeoTIFF holds at most {MAX_BANDS:,} bands, not {len(bands):,}; "
                "end --out with .nc, or ask for fewer --draws."
            )
        frame = layout.frame.own_grid or layout.frame
        x, y = map(np.multiply, monotonic_axes(frame), crs_units(frame))
        self._orientation, self._path, self._rows_left = _orientation(frame), path, len(y)
        self._file = rasterio.open(
            path.with_name(f"draft-{path.name}"),
            "w",
            driver="GTiff",
            width=len(x),
            height=len(y),
            count=len(bands),
            dtype=layout.variables[0].dtype,
            nodata=np.nan,
            crs=frame.crs or ("EPSG:4326" if frame.geographic else None),
            transform=_transform(x, y),
            interleave="band",
            tiled=True,
            blockxsize=min(_TILES[0], len(x) + -len(x) % 16),
            blockysize=16,
        )
        self._file.update_tags(**layout.attrs)
        for band, (label, field) in enumerate(bands, start=1):
            self._file.set_band_description(band, label)
            self._file.set_band_unit(band, str(field.attrs.get("units", "")))
            self._file.update_tags(band, **field.attrs)

    def put(self, start: int, batch: OutputBatch) -> None:
        width, height = self._file.width, self._file.height
        top, rows = start // width, len(batch) // width
        if self._orientation[1].step < 0:
            top = height - top - rows
        self._rows_left -= rows
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            for field in self._layout.variables:
                values = field.take(batch).reshape(-1, rows, width)[self._orientation]
                if values.size:
                    window = Window(0, top, width, rows)
                    self._file.write(values, _bands(self._layout, field), window=window)

    def close(self) -> None:
        if self._rows_left:  # the job has failed
            return self._file.close()
        # A tile holds all the bands.
        tile = next(x for x in _TILES if 8 * self._file.count * x * x <= _CACHE_BYTES or x == 16)
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "bigtiff": "if_safer"}
        factors = [2**level for level in range(1, 32) if max(self._file.shape) > tile << level - 1]
        if self._file.count > _MOST_WITH_OVERVIEWS:
            factors, options["overviews"] = [], "none"
        with rasterio.Env(GDAL_CACHEMAX=4 * _CACHE_BYTES, GDAL_TIFF_OVR_BLOCKSIZE=64):
            # In the draft they are made a band at a time. The copy would hold all the bands.
            with self._file:
                self._file.build_overviews(factors, Resampling.average)
            rasterio.shutil.copy(self._file.name, self._path, "COG", blocksize=tile, **options)
        if self._path.with_name(self._path.name + SIDECAR).exists():
            logging.getLogger("streamnngp").warning(
                "GeoTIFF has no keys for this projection, so it is in a %s file beside the map; "
                "keep the two together",
                SIDECAR,
            )


def read(path: Path, layout: Layout, field: Field) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read(_bands(layout, field))[_orientation(layout.frame.own_grid or layout.frame)]


def _bands(layout: Layout, field: Field) -> list[int]:
    earlier = layout.variables[: layout.variables.index(field)]
    first = 1 + sum(len(other.labels) for other in earlier)
    return list(range(first, first + len(field.labels)))


def _orientation(frame: Frame) -> tuple[slice, slice, slice]:
    """The slices that flip (band, row, column) between the frame's order and the image's."""
    x, y = monotonic_axes(frame)
    return np.s_[:, :: -1 if y[0] < y[-1] else 1, :: -1 if x[0] > x[-1] else 1]


def _transform(x: np.ndarray, y: np.ndarray) -> Affine:
    # An axis with one node has no step of its own, so its pixels are made square.
    width = _step(x) or _step(y) or 1.0
    height = _step(y) or width
    return Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2)


def _step(axis: np.ndarray) -> float:
    return float(abs(axis[-1] - axis[0])) / max(len(axis) - 1, 1)


def _is_even(axis: np.ndarray) -> bool:
    error = np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max()
    return len(axis) == 1 or bool(error < _UNEVENNESS * _step(axis))
