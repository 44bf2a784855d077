"""`--screen uniformity`: apply the cloud test to a file's images, a window at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from streamnngp.numerics.images import uniformity
from streamnngp.readers import units
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.images import Images, PixelBits
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import ArrayPiece
from streamnngp.readers.source import Field, Piece, Source

SMALLEST = 16  # pixels a side; fewer can never show enough clear sea
_PIXELS_A_ROW = 7  # how many pixels can be judged in the memory that one row is allowed
_SEA = re.compile(r"sea_(surface_)?((sub_?)?skin_|foundation_)?temp|(^|_)sst4?(_|$)")
_DERIVED = re.compile(r"anom|diff|bias|err|dev|stdv|uncert|grad|clim|ref|guess|dtime|qual|flag")
_DESCRIPTIONS = ("sensor", "instrument", "source", "title", "processing_level")
# Microwaves see through cloud, and analyses, models and composites have none left.
_CLOUDLESS = re.compile(
    r"microwave|amsr|windsat|\b(gmi|tmi|mwri|cimr|l4|l3 mapped|level.4|model)\b|"
    r"analys[ie]|analyzed|blended|composite|foundation|forecast"
)
_INFRARED = re.compile(
    r"infra.?red|modis|viirs|avhrr|slstr|atsr|seviri|ecostress|"
    r"\b(ir|abi|ahi|ami|fci|sgli|tirs|virr|mersi|goes|(?<!sub.)skin)\b"
)
_SWATH = re.compile(r"l2p?")


def images_of(source: Source, coordinates: Sequence[Field], value: Field) -> Images | None:
    """The value as images, if it is on a swath or grid that is large enough to screen."""
    images = source.images(coordinates, value) if isinstance(source, Dataset) else None
    return images if images and min(images.shape) >= SMALLEST else None


class Screen:
    """Judges all the images when first asked. `rows` sets the memory used, but not the verdicts.

    If it `needs_proof`, a pixel that fails the test is kept unless it is shown to be cloud.
    """

    def __init__(self, images: Images, rows: int, needs_proof: bool) -> None:
        self.images, self.needs_proof = images, needs_proof
        side = math.isqrt(_PIXELS_A_ROW * rows) - 2 * uniformity.MARGIN
        self.side = min(max(side, 128), 1024) // 8 * 8
        self.to_kelvin = sea_temperature_in_kelvin(images.value)

    def passes(self, piece: Piece) -> np.ndarray:
        assert isinstance(piece, ArrayPiece)
        return self._verdicts.read(piece.window).transpose(piece.order).ravel()

    @cached_property
    def _verdicts(self) -> PixelBits:
        verdicts = PixelBits(self.images)
        for step in self.images.steps():
            counts = sum(
                uniformity.tally(self._possible(image), inner)
                for _, image, inner in self._windows(step, uniformity.ROUGHNESS_MARGIN)
            )
            if not np.ndim(counts):  # the image is empty
                continue
            levels = uniformity.noise_levels(np.asarray(counts), self.to_kelvin is not None)
            for window, image, inner in self._windows(step, uniformity.MARGIN):
                kept = uniformity.clear_sea(self._possible(image), levels)
                if self.needs_proof:
                    kept = (image >= uniformity.FROZEN) & ~uniformity.shown_cloud(
                        image, kept, levels[0]
                    )
                verdicts.write(window, kept[inner])
        return verdicts

    def _windows(self, step: Window, margin: int) -> Iterator[tuple[Window, np.ndarray, Window]]:
        """Each window that has values, its pixels with a margin, and where it lies among those."""
        for spans in product(*(_spans(size, self.side, margin) for size in self.images.shape)):
            own, outer, inner = zip(*spans, strict=True)
            if self.images.is_empty(self.images.within(step, own)):
                continue
            image = self._pixels(step, outer)
            if not np.isnan(image[inner]).all():
                yield self.images.within(step, own), image, inner

    def _pixels(self, step: Window, part: Window) -> np.ndarray:
        image = self.images.read(step, part)
        image = self.to_kelvin(image) if self.to_kelvin else image
        return np.where(np.isfinite(image), image, np.nan).astype(np.float32)

    def _possible(self, image: np.ndarray) -> np.ndarray:
        return np.where(image >= uniformity.FROZEN, image, np.nan) if self.to_kelvin else image


def _spans(size: int, side: int, margin: int) -> Iterator[tuple[slice, slice, slice]]:
    """Along one axis: a window, it with its margin, and the first within the second."""
    for start in range(0, size, side):
        stop, first = min(start + side, size), max(start - margin, 0)
        outer = slice(first, min(stop + margin, size))
        yield slice(start, stop), outer, slice(start - first, stop - first)


def sea_temperature_in_kelvin(value: Field) -> units.Conversion | None:
    """How to take the value to kelvin, if it is the sea's temperature in known units."""
    described = (value.name, value.text("standard_name"), value.text("long_name"))
    names = [re.sub(r"[\W_]+", "_", each.lower()) for each in described]
    if not any(map(_SEA.search, names)) or any(map(_DERIVED.search, names[:2])):
        return None
    if "anomal" in names[2] or value.units is None:
        return None
    return units.between(value.units, "kelvin")


def is_infrared_sea_temperature(source: Source, value: Field) -> bool:
    if sea_temperature_in_kelvin(value) is None:
        return False
    if is_cloudless(source, value):
        return False
    described = _description(source, value)
    # A swath that names no sensor is infrared, unless it claims the depth that microwaves see.
    swath = _SWATH.fullmatch(source.text("processing_level").lower())
    return bool(_INFRARED.search(described) or (swath and not re.search("sub.?skin", described)))


def is_cloudless(source: Source, value: Field) -> bool:
    return bool(_CLOUDLESS.search(_description(source, value)))


def _description(source: Source, value: Field) -> str:
    own = [value.name, *map(value.text, ("standard_name", "long_name", "source"))]
    return " ".join([*own, *map(source.text, _DESCRIPTIONS)]).lower().replace("_", " ")
