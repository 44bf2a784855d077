"""Arrays of which few chunks were ever written. They are read in the time that those take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from streamnngp.readers.arrays import layout
from streamnngp.readers.arrays.layout import Window

LARGE = 2**22  # cells; a smaller array is read whole sooner than its chunks are listed
MOST_CHUNKS = 2**18  # a longer list would not be small beside the memory budget


@dataclass(frozen=True)
class Written:
    """The chunks that a file holds. All the other cells have one value, the array's default."""

    chunk: Sequence[int]  # the shape of each
    corners: np.ndarray  # (chunks, axes): the index of each one's first cell

    @classmethod
    def of(cls, chunk: Sequence[int], corners: Iterable[Sequence[int]]) -> Written | None:
        """None if there are too many to list."""
        found = np.fromiter(islice(corners, MOST_CHUNKS), np.dtype((np.int64, (len(chunk),))))
        return cls(chunk, found) if len(found) < MOST_CHUNKS else None

    def parts(self, box: Window) -> tuple[np.ndarray, np.ndarray]:
        """Where each chunk's share of the box starts and stops, as two arrays (chunks, axes)."""
        starts = np.maximum(self.corners, [part.start for part in box])
        stops = np.minimum(self.corners + self.chunk, [part.stop for part in box])
        inside = (starts < stops).all(axis=1)
        return starts[inside], stops[inside]

    def cells(self, box: Window) -> int:
        starts, stops = self.parts(box)
        return int((stops - starts).prod(axis=1).sum())

    def unwritten_cell(self, box: Window) -> Window | None:
        """One cell of the box that lies in no chunk."""
        taken = set(map(tuple, self.parts(box)[0].tolist()))
        corner = [part.start for part in box]
        while tuple(corner) in taken:  # this counts through the chunks in C order
            for axis in reversed(range(len(box))):
                corner[axis] += self.chunk[axis] - corner[axis] % self.chunk[axis]
                if corner[axis] < box[axis].stop:
                    break
                corner[axis] = box[axis].start
            else:
                return None
        return tuple(slice(start, start + 1) for start in corner)

    def windows(self, box: Window, chunks: Sequence[int], rows: int) -> Iterator[Window]:
        """As `layout.windows`, but each block of chunks shrinks to those that were written."""
        starts, stops = self.parts(box)
        blocks = starts // layout.grow(box, self.chunk, rows)
        order = np.lexsort(blocks.T[::-1])
        cuts = np.flatnonzero(np.diff(blocks[order], axis=0).any(axis=1)) + 1
        for own in np.split(order, cuts) if len(order) else ():
            ends = starts[own].min(axis=0).tolist(), stops[own].max(axis=0).tolist()
            yield from layout.windows(tuple(map(slice, *ends)), chunks, rows)


def size(box: Window) -> int:
    return math.prod(layout.extent(box))
