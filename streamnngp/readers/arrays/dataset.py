"""Reads a file of named arrays as a table, with one row for each element of the value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.arrays import layout, selection, sparse
from streamnngp.readers.arrays.conventions.projection import declared_crs
from streamnngp.readers.arrays.images import Images
from streamnngp.readers.arrays.packing import cf_attributes
from streamnngp.readers.arrays.stored import ArrayPiece, Stored, coverage_times
from streamnngp.readers.options import Reading
from streamnngp.readers.places.axes import is_vertical
from streamnngp.readers.source import Field, Piece, Request, Source, warn
from streamnngp.readers.times import decoding

MAX_CELLS = 500 * 10**9  # in one file; at five million a second, they take over a day
MAX_UNWRITTEN = 3 * 10**9  # cells that a file does not hold, and whose default counts as a value


@dataclass(frozen=True)
class _Plan:
    """Which arrays to read, and how they line up with the frame.

    The frame is the field whose shape defines the rows, which is usually the value. `arrays` gives,
    for each array, the axis of the frame that each of its own axes runs along.
    """

    frame: Field
    arrays: dict[str, tuple[Stored, tuple[int | None, ...]]]
    box: layout.Window  # the part of the frame to read
    located: list[list[int]]  # the axes along which each coordinate varies
    pooled: list[str]  # time dimensions that are read whole


class Dataset(Source):
    noun = "variable"
    dimension_maps: Sequence[layout.DimensionMap] = ()

    def __init__(
        self,
        path: Path | str,
        arrays: Sequence[Stored],
        reading: Reading,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(path, ())
        self.reading = reading
        self.attrs = cf_attributes(attrs or {})
        self.hold([*arrays, *coverage_times(self.attrs)])

    def hold(self, arrays: Iterable[Stored]) -> None:
        """Replace the arrays. Of two with one path, the first counts."""
        self.arrays: dict[str, Stored] = {}
        for stored in list(arrays):
            self.arrays.setdefault(stored.field.path, stored)
        self.fields = [stored.field for stored in self.arrays.values()]

    def named(self, name: str, near: Field | None = None) -> Stored | None:
        """The array that an attribute names."""
        found = names.matches(self.fields, name) if name else []
        field = max(found, key=lambda each: names.closeness(each, near), default=None)
        return self.arrays[field.path] if field else None

    def fits(self, field: Field, value: Field) -> bool:
        try:
            return 0 in value.shape or layout.align(field, value) is not None
        except InputError:  # it fits in several ways, which is reported if it is ever read
            return True

    def crs(self, value: Field | None, coordinates: Sequence[Field] = ()) -> str | None:
        return declared_crs(self, value, coordinates)

    def check_selection(self, value: Field) -> None:
        if len(selection.choices(self.reading.select, value)) < len(self.reading.select):
            raise InputError(
                f"--select must name dimensions of {value.path}, each once; "
                f"choose from {names.listing(selection.dimension_names(value))}."
            )

    def pieces(self, request: Request, rows: int) -> Iterator[Piece]:
        if 0 in (request.value or layout.span(request.coordinates)).shape:
            return iter(())
        plan = self._plan(request)
        # A mask has no `value`, and its empty cells count as much as the others.
        is_value = request.purpose == "observations" and self.reading.value
        written = self._with_values(plan) if is_value else None
        if (cells := written.cells(plan.box) if written else sparse.size(plan.box)) > MAX_CELLS:
            raise InputError(
                f"{plan.frame.path} has {cells:,} cells to read, which is over the limit of "
                f"{MAX_CELLS:,}; take a part with --select, or cut the file down."
            )
        return self._pieces(plan, request, rows, written)

    def outline(
        self, request: Request
    ) -> tuple[tuple[int, int], tuple[np.ndarray, np.ndarray] | None]:
        if 0 in (request.value or layout.span(request.coordinates)).shape:
            raise InputError("it has no cells; give --like a file with a grid or swath.")
        plan = self._plan(request)
        down, across = _map_axes(plan)
        sizes = layout.extent(plan.box)
        if plan.located != [[across], [down]]:
            return (sizes[down], sizes[across]), None
        first, second = (
            self._along(plan, axis).numbers(field)
            for axis, field in zip((across, down), request.coordinates, strict=True)
        )
        regular = np.isfinite(first).all() and np.isfinite(second).all()
        return (sizes[down], sizes[across]), (first, second) if regular else None

    def images(self, coordinates: Sequence[Field], value: Field) -> Images | None:
        """The value as images, if its first two coordinates span a grid or swath."""
        if 0 in value.shape:
            return None
        plan = self._plan(Request(coordinates, [value], value, "observations"))
        sizes = layout.extent(plan.box)
        axes = sorted({axis for axes in plan.located[:2] for axis in axes if sizes[axis] > 1})
        if len(axes) < 2:
            return None
        piece = partial(ArrayPiece, plan.arrays, order=range(len(sizes)), reading=self.reading)
        return Images(value, plan.box, (axes[-2], axes[-1]), piece, self._with_values(plan))

    def cells(
        self, coordinates: Sequence[Field], value: Field, columns: slice, rows: slice
    ) -> np.ndarray:
        """A window of a grid, with its rows along the second coordinate."""
        plan = self._plan(Request(coordinates, [value], value, "map"))
        parts = dict(zip(last := _map_axes(plan), (rows, columns), strict=True))
        window = tuple(parts.get(axis, part) for axis, part in enumerate(plan.box))
        order = [axis for axis in range(len(window)) if axis not in last] + list(last)
        self._tell_doubts(plan)
        numbers = ArrayPiece(plan.arrays, window, order, self.reading).numbers(value)
        return numbers.reshape(layout.extent((rows, columns)))

    def _tell_doubts(self, plan: _Plan) -> None:
        for stored, _ in plan.arrays.values():
            if stored.refusal:
                raise InputError(stored.refusal)
            if stored.doubt:
                warn(self.path, stored.doubt)

    def _with_values(self, plan: _Plan) -> sparse.Written | None:
        """The frame's written chunks, if there are others and those read as no data."""
        if sparse.size(plan.box) < min(math.prod(plan.frame.shape) / 16, MAX_UNWRITTEN):
            return None  # a small selection is read sooner than all the chunks are listed
        written = self.arrays[plan.frame.path].written
        if written is None or (cell := written.unwritten_cell(plan.box)) is None:
            return None
        piece = ArrayPiece(plan.arrays, cell, range(len(cell)), self.reading)
        if np.isnan(default := piece.numbers(plan.frame)[0]):
            return written
        held = written.cells(plan.box)
        if (unwritten := sparse.size(plan.box) - held) > max(MAX_UNWRITTEN, held):
            raise InputError(
                f"{unwritten:,} cells of {plan.frame.path} were never written and read as "
                f"{default}, which is over the limit of {MAX_UNWRITTEN:,}; if that means no data, "
                f"give --missing={default}."
            )
        return None

    def _pieces(
        self, plan: _Plan, request: Request, rows: int, written: sparse.Written | None
    ) -> Iterator[Piece]:
        self._tell_doubts(plan)
        order = list(range(len(plan.box)))
        chunks: Sequence[int] = [1] * len(order)
        if request.purpose == "map":
            last = _map_axes(plan)
            order = [axis for axis in order if axis not in last] + list(last)
            rows = max(rows, layout.extent(plan.box)[last[1]])
        elif request.purpose == "observations":
            chunks = self.arrays[plan.frame.path].chunks or chunks
            for steps in plan.pooled if self.reading.time is None else ():
                warn(self.path, f"its {steps} are pooled; pick one with --select, or give --time.")
        if written:
            skipped = sparse.size(plan.box)
            for window in written.windows(plan.box, chunks, rows):
                skipped -= sparse.size(window)
                yield ArrayPiece(plan.arrays, window, order, self.reading)
            if skipped and (cell := written.unwritten_cell(plan.box)):  # it stands for them all
                yield ArrayPiece(plan.arrays, cell, order, self.reading, skipped - 1)
            return
        for window in layout.windows(tuple(plan.box[axis] for axis in order), chunks, rows):
            in_place = tuple(window[order.index(axis)] for axis in range(len(order)))
            yield ArrayPiece(plan.arrays, in_place, order, self.reading)

    def _along(self, plan: _Plan, axis: int) -> Piece:
        line = tuple(
            part if index == axis else slice(part.start, part.start + 1)
            for index, part in enumerate(plan.box)
        )
        return ArrayPiece(plan.arrays, line, range(len(line)), self.reading)

    def _plan(self, request: Request) -> _Plan:
        fields = [*request.coordinates, *request.others]
        frame = request.value or layout.span(fields)
        arrays = {field.path: (self.arrays[field.path], _axes(field, frame)) for field in fields}
        located = [
            [axis for axis in arrays[field.path][1] if axis is not None]
            for field in request.coordinates
        ]
        used = {axis for _, axes in arrays.values() for axis in axes}
        chosen = selection.choices(self.reading.select, frame)
        box, pooled = [], []
        for axis, name in enumerate(selection.dimension_names(frame)):
            size, labels = frame.shape[axis], self.step_labels(frame, axis)
            start, stop = 0, size if axis in used else 1
            if axis in used and (wanted := chosen.get(axis)):
                start = selection.position(name, wanted, size, labels)
                stop = start + 1
            elif stop > 1 and not any(axis in axes for axes in located):
                if request.purpose == "map" or not self._is_time(frame, axis, labels):
                    raise InputError(
                        f"there are {size} steps of {name} at each location; "
                        f"pick one with --select {name}=VALUE, or by position with {name}=#0."
                    )
                pooled.append(f"{size:,} steps of {name}")
            box.append(slice(start, stop))
        return _Plan(frame, arrays, tuple(box), located, pooled)

    def _is_time(self, frame: Field, axis: int, labels: tuple[Field, Piece] | None) -> bool:
        """Stations may each have their own times. So may a profile's levels, which are no steps."""
        if selection.is_time(selection.dimension_names(frame)[axis], labels and labels[0]):
            return True
        kind = self.text("featureType").lower()
        along = [each for each in self.fields if (frame.dims[axis] or "") in each.dims]
        if kind.endswith("profile") or (kind != "timeseries" and any(map(is_vertical, along))):
            return False
        return any(decoding.is_time(each) and self.fits(each, frame) for each in along)

    def step_labels(self, frame: Field, axis: int) -> tuple[Field, Piece] | None:
        """The coordinate variable of a dimension, and its values, if the file has one."""
        name, size = frame.dims[axis], frame.shape[axis]
        found = [field for field in self.fields if (field.name, field.shape) == (name, (size,))]
        if not found and selection.is_time(str(name), None):
            found = [
                each for each in self.fields if each.dims == (name,) and decoding.is_time(each)
            ]
        if not found:
            return None
        field = max(found, key=lambda field: names.closeness(field, frame))
        arrays = {field.path: (self.arrays[field.path], (0,))}
        return field, ArrayPiece(arrays, (slice(0, size),), (0,), replace(self.reading, missing=()))


def _axes(field: Field, frame: Field) -> tuple[int | None, ...]:
    axes = tuple(range(len(frame.shape))) if field is frame else layout.align(field, frame)
    if axes is None:
        raise InputError(
            f"{field.path} {layout.describe(field)} does not line up with {frame.path} "
            f"{layout.describe(frame)}; choose variables on the same grid or swath."
        )
    return axes


def _map_axes(plan: _Plan) -> tuple[int, int]:
    """The two axes of the frame that become a map's rows and its columns."""
    if [len(axes) for axes in plan.located] == [1, 1] and plan.located[0] != plan.located[1]:
        return plan.located[1][0], plan.located[0][0]
    spanned = sorted({axis for axes in plan.located for axis in axes})
    sizes = layout.extent(plan.box)
    while len(spanned) > 2 and sizes[spanned[0]] == 1:
        del spanned[0]
    if len(spanned) != 2 or len(plan.located) != 2:
        raise InputError(
            "its locations do not form a two-dimensional grid or swath; use --at, not --like."
        )
    return spanned[0], spanned[1]
