"""A swath, grid or cube as two-dimensional images, and a bit for each of their pixels."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.sparse import Written
from streamnngp.readers.source import Field, Piece


@dataclass(frozen=True)
class Images:
    """One image for each step along the value's other axes, such as time."""

    value: Field
    box: Window  # the part of the value that is read
    axes: tuple[int, int]  # those of an image, in ascending order
    piece: Callable[[Window], Piece]
    written: Written | None  # the only chunks that have values, if that is known

    @property
    def shape(self) -> tuple[int, int]:
        return self.value.shape[self.axes[0]], self.value.shape[self.axes[1]]

    def steps(self) -> Iterator[Window]:
        """The window of each whole image."""
        along = [
            [part] if axis in self.axes else [slice(i, i + 1) for i in range(part.start, part.stop)]
            for axis, part in enumerate(self.box)
        ]
        return product(*along)

    def within(self, step: Window, part: Sequence[slice]) -> Window:
        """The window of some rows and columns of one image."""
        parts = dict(zip(self.axes, part, strict=True))
        return tuple(parts.get(axis, whole) for axis, whole in enumerate(step))

    def is_empty(self, window: Window) -> bool:
        """Whether the window is known to have no values, without reading it."""
        return self.written is not None and not self.written.cells(window)

    def read(self, step: Window, part: Sequence[slice]) -> np.ndarray:
        numbers = self.piece(self.within(step, part)).numbers(self.value)
        return numbers.reshape([each.stop - each.start for each in part])


class PixelBits:
    """Written an image at a time and read in any order, so kept in a temporary file."""

    def __init__(self, images: Images) -> None:
        self.box, self.packed = images.box, images.axes[1]
        shape = [part.stop - part.start for part in self._bytes(self.box)]
        with tempfile.TemporaryFile() as file:
            self.file = np.memmap(file, np.uint8, "w+", shape=tuple(shape))

    def write(self, window: Window, bits: np.ndarray) -> None:
        """The window's first column must be a multiple of 8."""
        shaped = bits.reshape([part.stop - part.start for part in window])
        self.file[self._bytes(window)] = np.packbits(shaped, self.packed)

    def read(self, window: Window) -> np.ndarray:
        columns = window[self.packed]
        wanted = np.arange(columns.stop - columns.start) + columns.start % 8
        bits = np.unpackbits(self.file[self._bytes(window)], self.packed)
        return np.asarray(bits.take(wanted, self.packed), bool)

    def _bytes(self, window: Window) -> Window:
        return tuple(
            slice(part.start // 8, -(-part.stop // 8))
            if axis == self.packed
            else slice(part.start - whole.start, part.stop - whole.start)
            for axis, (part, whole) in enumerate(zip(window, self.box, strict=True))
        )
