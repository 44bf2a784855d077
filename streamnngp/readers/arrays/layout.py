"""Lines up arrays that have different dimensions, and cuts them into windows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product
from typing import NamedTuple

from streamnngp.errors import InputError
from streamnngp.readers.source import Field

Window = tuple[slice, ...]  # a rectangular part of an array: one slice for each axis


class DimensionMap(NamedTuple):
    """Element i of the coarse dimension lies at `offset + i * step` along the fine one."""

    coarse: str
    fine: str
    offset: float
    step: float


def align(field: Field, frame: Field) -> tuple[int | None, ...] | None:
    """For each axis of `field`, the axis of `frame` that it runs along; None if it does not fit.

    An axis of length 1 that matches no axis gets None. Axes are matched by name first. The rest are
    matched by length, but only where names cannot be relied on: an axis has no name, the two fields
    are in different groups, or `field` has several axes, as a swath's coordinates do.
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
    """The smallest frame that all of `fields` fit. The field with most axes sets their order."""
    frame = max(fields, key=lambda field: len(field.shape))
    for field in fields:
        if align(field, frame) is None:
            known = set(zip(frame.dims, frame.shape, strict=True))
            new = [pair for pair in zip(field.dims, field.shape, strict=True) if pair not in known]
            dims, shape = zip(*new, *zip(frame.dims, frame.shape, strict=True), strict=True)
            frame = Field(frame.name, group=frame.group, dims=dims, shape=shape)
    return frame


def windows(box: Window, chunks: Sequence[int], rows: int) -> Iterator[Window]:
    """Cover `box` with windows of at most `rows` elements.

    All the windows within a chunk come together, so a compressed chunk is decompressed only once.
    With chunks of one element, the windows come in C order.
    """
    for whole_chunks in _cut(box, grow(box, chunks, rows)):
        yield from _cut(whole_chunks, grow(whole_chunks, [1] * len(box), rows))


def extent(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def grow(box: Window, unit: Sequence[int], rows: int) -> list[int]:
    """The largest shape made of whole `unit`s that has at most `rows` elements, or one `unit`.

    The last axis grows first.
    """
    sizes = extent(box)
    shape = [min(step, size) for step, size in zip(unit, sizes, strict=True)]
    for axis in reversed(range(len(shape))):
        shape[axis] = min(sizes[axis], shape[axis] * max(1, rows // math.prod(shape)))
        if shape[axis] < sizes[axis]:
            break
    return shape


def _cut(box: Window, shape: Sequence[int]) -> Iterator[Window]:
    starts = (range(part.start, part.stop, step) for part, step in zip(box, shape, strict=True))
    for corner in product(*starts):
        yield tuple(
            slice(start, min(start + step, part.stop))
            for start, step, part in zip(corner, shape, box, strict=True)
        )
