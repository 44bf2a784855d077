"""Line up arrays of different dimensions, and cut them into blocks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product

from streamnngp.errors import InputError
from streamnngp.readers.source import Field

Block = tuple[slice, ...]


def align(field: Field, frame: Field) -> tuple[int | None, ...] | None:
    """The axis of `frame` for each axis of `field` (None for a lone element), if it fits.

    Dimensions pair by name. Those left over pair by length where names cannot be relied on:
    they have none, or belong to another group, or the field is itself a swath.
    """
    axes: dict[int, int] = {}
    for own, dimension in enumerate(zip(field.dims, field.shape, strict=True)):
        for axis, theirs in enumerate(zip(frame.dims, frame.shape, strict=True)):
            if dimension[0] and dimension == theirs and axis not in axes.values():
                axes.setdefault(own, axis)
    rest = [own for own, size in enumerate(field.shape) if own not in axes and size != 1]
    unnamed = None in field.dims or None in frame.dims
    if rest and not (unnamed or field.group != frame.group or len(field.shape) > 1):
        return None
    free = [axis for axis in range(len(frame.shape)) if axis not in axes.values()]
    sizes = [field.shape[own] for own in rest]
    for arrange in (combinations, permutations):
        ways = [
            way for way in arrange(free, len(rest)) if [frame.shape[axis] for axis in way] == sizes
        ]
        if len(ways) > 1:
            raise InputError(
                f"{field.path} could run along more than one axis of {frame.path}, whose "
                f"dimensions {describe(frame)} do not say; name the dimensions in the file."
            )
        if ways:
            axes.update(zip(rest, ways[0], strict=True))
            return tuple(axes.get(own) for own in range(len(field.shape)))
    return None


def describe(field: Field) -> str:
    sizes = zip(field.dims, field.shape, strict=True)
    return "(" + ", ".join(f"{name}: {size}" if name else str(size) for name, size in sizes) + ")"


def span(fields: Sequence[Field]) -> Field:
    """The smallest frame that all of `fields` fit, the largest of them keeping its order."""
    frame = max(fields, key=lambda field: len(field.shape))
    for field in fields:
        if align(field, frame) is None:
            known = set(zip(frame.dims, frame.shape, strict=True))
            new = [pair for pair in zip(field.dims, field.shape, strict=True) if pair not in known]
            dims, shape = zip(*new, *zip(frame.dims, frame.shape, strict=True), strict=True)
            frame = Field(frame.name, group=frame.group, dims=dims, shape=shape)
    return frame


def blocks(box: Block, chunks: Sequence[int], rows: int) -> Iterator[Block]:
    """Cover `box` with blocks of at most `rows` elements, finishing each chunk before the next.

    A compressed chunk is then inflated once. With chunks of one element, blocks come in C order.
    """
    for tile in _cut(box, _grow(box, chunks, rows)):
        yield from _cut(tile, _grow(tile, [1] * len(box), rows))


def extent(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)


def _grow(box: Block, unit: Sequence[int], rows: int) -> list[int]:
    """The largest multiple of `unit` within `rows` elements, filling the last axes first."""
    sizes = extent(box)
    shape = [min(step, size) for step, size in zip(unit, sizes, strict=True)]
    for axis in reversed(range(len(shape))):
        shape[axis] = min(sizes[axis], shape[axis] * max(1, rows // math.prod(shape)))
        if shape[axis] < sizes[axis]:
            break
    return shape


def _cut(box: Block, shape: Sequence[int]) -> Iterator[Block]:
    starts = (range(part.start, part.stop, step) for part, step in zip(box, shape, strict=True))
    for corner in product(*starts):
        yield tuple(
            slice(start, min(start + step, part.stop))
            for start, step, part in zip(corner, shape, box, strict=True)
        )
