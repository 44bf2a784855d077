"""An array as a file stores it, and a window of several such arrays read as rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.arrays.layout import Window, extent
from streamnngp.readers.arrays.packing import Packing, cf_attributes
from streamnngp.readers.arrays.sparse import LARGE, Written
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.quality import flags, sentinels
from streamnngp.readers.source import Field, Kind, Piece
from streamnngp.readers.times import decoding

_TEXT = "SUOT"
_KINDS: dict[str, Kind] = {
    "b": "boolean", "M": "time", "i": "number", "u": "number", "f": "number",
    "S": "category", "U": "category", "O": "category", "T": "category",
}  # fmt: skip


@dataclass(frozen=True)
class Stored:
    """An array as its format's library gives it, before any decoding."""

    field: Field
    dtype: np.dtype
    read: Callable[[Window], Any]  # may give a masked array
    chunks: Sequence[int] | None = None
    doubt: str | None = None  # a warning for whoever reads it
    refusal: str | None = None  # why it cannot be read
    is_calibrated: bool = False  # whether its packing is HDF4's, which has a rule of its own
    list_chunks: Callable[[], Written | None] | None = None
    # Each looks at the array's numbers, and amends the packing that its attributes give.
    reviews: tuple[Callable[[Stored, Packing], None], ...] = ()

    @cached_property
    def written(self) -> Written | None:
        """The chunks that the file holds, if the array is large and its format can tell."""
        with library_errors():
            is_large = math.prod(self.field.shape) > LARGE
            return self.list_chunks() if self.list_chunks and is_large else None

    @cached_property
    def packing(self) -> Packing:
        if self.dtype.kind not in "iufb":
            raise InputError(f"{self.field.path} does not hold numbers; choose another variable.")
        packing = Packing(self.field, self.dtype)
        for review in self.reviews:
            review(self, packing)
        return packing


def array_field(
    path: str,
    dtype: np.dtype,
    dims: Sequence[str | None],
    shape: Sequence[int],
    attrs: Mapping[str, Any],
    aliases: tuple[str, ...] = (),
) -> Field:
    *group, name = path.strip("/").split("/")
    attrs = cf_attributes(attrs, integers=dtype.kind in "iu")
    coded = flags.is_coded(Field(name, attrs=attrs))
    kind = "category" if coded else _KINDS.get(dtype.kind, "other")
    bits = 8 * dtype.itemsize if dtype.kind in "iu" else 64
    return Field(name, kind, attrs, tuple(group), aliases, tuple(dims), tuple(shape), bits=bits)


def constant(
    path: str, dims: Sequence[str | None], numbers: Any, attrs: Mapping[str, Any]
) -> Stored:
    """An array that is already in memory."""
    array = np.asarray(numbers)
    field = array_field(path, array.dtype, dims, array.shape, attrs)
    return Stored(field, array.dtype, array.__getitem__)


def whole(stored: Stored) -> np.ndarray:
    """The numbers of an array that is known to be small, NaN where missing."""
    with library_errors():
        raw = stored.read(tuple(slice(0, size) for size in stored.field.shape))
    return stored.packing.decode(np.asanyarray(raw))[0].reshape(stored.field.shape)


def coverage_times(attrs: Mapping[str, Any]) -> list[Stored]:
    """Present a file's time attributes as variables, for products with no time variable."""
    found = []
    for name, text in cf_attributes(attrs).items():
        if name in ("time_coverage_start", "time_coverage_end") and isinstance(text, str):
            stamp = np.array(text, object)
            found.append(Stored(Field(name, "time"), stamp.dtype, stamp.__getitem__))
    return found


class ArrayPiece(Piece):
    """A window of the frame, flattened into rows with its axes taken in `order`.

    Each array is read only when its values are asked for.
    """

    def __init__(
        self,
        arrays: Mapping[str, tuple[Stored, Sequence[int | None]]],
        window: Window,
        order: Sequence[int],
        reading: Reading,
        skipped: int = 0,
    ) -> None:
        self.skipped = skipped
        self.arrays = arrays
        self.window = window
        self.order = order
        self.reading = reading
        self._decoded: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return math.prod(extent(self.window))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(extent(self.window)[axis] for axis in self.order)

    def numbers(self, field: Field) -> np.ndarray:
        return self._decode(field)[0]

    def out_of_range(self, field: Field) -> np.ndarray:
        return self._decode(field)[1]

    def bits(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        bits, present = self._stored(field).packing.bits(self._raw(field))
        return self._spread(field, bits), self._spread(field, present)

    def labels(self, field: Field) -> np.ndarray:
        if flags.is_coded(field):
            return flags.class_names(self, field)
        if self._stored(field).dtype.kind not in _TEXT:
            raise InputError(f"{field.path} holds numbers, not text; compare it with a number.")
        raw = self._raw(field)
        absent = {*self.reading.missing, field.text("_FillValue"), field.text("missing_value")}
        texts, codes = np.asarray(raw).ravel(), np.arange(raw.size)
        if raw.dtype.kind in "SU":
            texts, codes = np.unique(texts, return_inverse=True)
        words = [
            (word.decode(errors="replace") if isinstance(word, bytes) else str(word)).strip("\0 \t")
            for word in texts
        ]
        labels = np.array(["" if word in absent else word for word in words], object)
        labels = np.where(np.ma.getmaskarray(raw), "", labels[codes].reshape(raw.shape))
        return self._spread(field, labels)

    def times(self, field: Field) -> np.ndarray:
        kind = self._stored(field).dtype.kind
        if kind == "M":
            return self._spread(field, decoding.from_datetimes(self._raw(field)))
        if kind in _TEXT:
            return decoding.DateReader(field, self.reading.date_order)(self.labels(field))
        return decoding.from_numbers(self.numbers(field), field, self.reading.date_order)

    def _decode(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        if self._stored(field).dtype.kind in _TEXT:
            return _written_numbers(self.labels(field), field), np.zeros(len(self), bool)
        if field.path not in self._decoded:
            numbers, outside = self._stored(field).packing.decode(self._raw(field))
            numbers = sentinels.blank_out(numbers, field, self.reading.missing)
            self._decoded[field.path] = self._spread(field, numbers), self._spread(field, outside)
        return self._decoded[field.path]

    def _stored(self, field: Field) -> Stored:
        return self.arrays[field.path][0]

    def _raw(self, field: Field) -> np.ndarray:
        stored, axes = self.arrays[field.path]
        index = tuple(slice(0, 1) if axis is None else self.window[axis] for axis in axes)
        with library_errors():
            return np.asanyarray(stored.read(index)).reshape(extent(index))

    def _spread(self, field: Field, own: np.ndarray) -> np.ndarray:
        """Flatten an array into one value for each row, repeating it along the axes it lacks."""
        axes = [axis for axis in self.arrays[field.path][1] if axis is not None]
        sizes = extent(self.window)
        own = np.reshape(own, [sizes[axis] for axis in axes]).transpose(np.argsort(axes).tolist())
        own = own.reshape([size if axis in axes else 1 for axis, size in enumerate(sizes)])
        return np.broadcast_to(own, sizes).transpose(self.order).ravel()


def _written_numbers(labels: np.ndarray, field: Field) -> np.ndarray:
    """Quality flags are often digits that are stored as characters."""
    try:
        return np.where(labels == "", "nan", labels).astype(float)
    except ValueError:
        raise InputError(
            f"{field.path} does not hold numbers; choose another variable, or in --where compare "
            "it with text in quotes."
        ) from None
