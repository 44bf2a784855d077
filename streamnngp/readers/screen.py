"""`--screen uniformity`: apply the cloud test to a file's images, a window at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from streamnngp.numerics import uniformity
from streamnngp.readers import infrared
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.images import Images, PixelBits
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import ArrayPiece
from streamnngp.readers.source import Field, Piece, Source

SMALLEST = 16  # pixels a side; fewer can never show enough clear sea
_PIXELS_A_ROW = 7  # how many pixels can be judged in the memory that one row is allowed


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
        self.to_kelvin = infrared.sea_temperature_in_kelvin(images.value)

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
