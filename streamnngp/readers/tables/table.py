"""A table of any format, read as Arrow columns a piece at a time."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa

from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.options import Reading
from streamnngp.readers.quality import sentinels
from streamnngp.readers.source import Field, Piece, Request, Source, whole_numbers
from streamnngp.readers.tables import cells
from streamnngp.readers.tables.numbers import NumberReader, distinct, floats
from streamnngp.readers.times import decoding

_SAMPLE = 1000  # rows
# Columns by position, and each row's number in the file.
Columns = tuple[Mapping[int, pa.Array], Sequence[int]]
_WRAPPED = re.compile(r"(?i:(?:SRID=4326;)?(point) ?z? ?)?[(\[]? ?(.*?) ?[)\]]?")
# The first of these that leaves two numbers is the separator. A third number is a height.
_SEPARATORS = (r" ?; ?", r", ", r"(?<=[NSEW]),? ", r" ", r",")
_OF_PLACES = re.compile("coord|locat|position|point|geo|wkt|lat.*l[on]|l[on].*lat", re.IGNORECASE)
_TITLED_ORDER = re.compile(r"(?P<lat>lat.*(lon|lng))|(lon|lng).*lat|\bx\W*y\b", re.IGNORECASE)


class Table(Source):
    noun = "column"
    row_noun = "row"

    def __init__(self, path: Path, fields: Sequence[Field], reading: Reading) -> None:
        super().__init__(path, fields)
        self.reading = reading
        self.marks: set[str] = set()  # the decimal marks seen in the first rows

    @abstractmethod
    def columns(self, positions: Sequence[int], rows: int) -> Iterator[Columns]:
        """Yield the columns a stretch of rows at a time: ideally `rows`, but any bounded number."""

    def pieces(self, request: Request, rows: int) -> Iterator[Piece]:
        fields = {field.position: field for field in (*request.others, *request.coordinates)}
        readers = _Readers(self, fields)
        halves = {position: divmod(~position, 2) for position in fields if position < 0}
        whole = {halves[position][0] if position < 0 else position for position in fields}
        for found, row_numbers in self.columns(sorted(whole), rows):
            columns = {at: found[at] for at in fields if at >= 0}
            columns |= {at: half(found[of], side) for at, (of, side) in halves.items()}
            stretch = _Stretch(readers, columns, row_numbers)
            for start in range(0, len(row_numbers), rows):
                yield _Slice(stretch, slice(start, min(start + rows, len(row_numbers))))

    def halves(self, field: Field | None) -> list[Field]:
        """Their positions are negative, and encode the column and the side."""
        found = []
        for each in [field] if field else filter(is_named_as_places, self.fields):
            first = (
                next(self.columns([each.position], 1), None) if each.kind == "category" else None
            )
            sample = (
                distinct(first[0][each.position][:_SAMPLE].cast(pa.string()))[0] if first else []
            )
            found += [
                Field(name, position=~(2 * each.position + side))
                for side, name in enumerate(names_of_halves(each, sample))
            ]
        return found if len(found) == 2 else []

    def outline(self, request: Request) -> NoReturn:
        raise InputError("it is a table, not a grid or swath; use --at, not --like.")

    def check_selection(self, value: Field) -> None:
        if self.reading.select:
            raise InputError("a table has no dimensions for --select; choose rows with --where.")


class _Readers:
    """The readers of a file's columns, which remember decimal marks and date orders throughout."""

    def __init__(self, table: Table, fields: Mapping[int, Field]) -> None:
        self.table = table
        self.numbers = {
            position: NumberReader(field, table.reading, table.marks)
            for position, field in fields.items()
        }
        self.dates = {
            position: decoding.DateReader(field, table.reading.date_order)
            for position, field in fields.items()
        }

    def packing(self, field: Field) -> tuple[float, float]:
        """Arrow's metadata is text, and a scale there is left over from an unpacked original."""
        reading, stated = self.table.reading, field.attrs.get("scale_factor")
        if reading.packing and field in names.matches(self.table.fields, reading.value or ""):
            return reading.packing
        return stated if isinstance(stated, float) else 1.0, 0.0


class _Stretch(Piece):
    """As many rows as the format gives at once.

    They are decoded together, because more rows give more evidence of decimal marks and date
    orders.
    """

    def __init__(
        self, readers: _Readers, columns: Mapping[int, pa.Array], row_numbers: Sequence[int]
    ) -> None:
        self.readers = readers
        self.table = readers.table
        self.columns = columns
        self.row_numbers = row_numbers
        self._decoded: dict[tuple[str, int], Any] = {}

    def __len__(self) -> int:
        return len(self.row_numbers)

    def once(self, decode: Callable[[Field], Any], field: Field) -> Any:
        key = decode.__name__, field.position
        if key not in self._decoded:
            self._decoded[key] = decode(field)
        return self._decoded[key]

    def numbers(self, field: Field) -> np.ndarray:
        column = self.columns[field.position]
        if is_text(column.type):
            numbers, unread = self.readers.numbers[field.position](column)
            self._refuse(field, unread, "a number")
        elif pa.types.is_duration(column.type):
            numbers = column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        elif field.kind in ("number", "boolean"):
            if column.type not in (pa.float32(), pa.float64()):
                exact = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column
                column = exact.cast(pa.float64(), safe=False)
            numbers = floats(column)
        else:
            raise InputError(f"{field.name} holds {column.type}, not numbers; choose another.")
        codes = field.attrs.get("missing_value", ())
        declared = [codes] if isinstance(codes, str) else map(str, codes)
        scale, offset = self.readers.packing(field)
        numbers = sentinels.blank_out(numbers, field, [*self.table.reading.missing, *declared])
        return numbers if (scale, offset) == (1, 0) else numbers.astype(float) * scale + offset

    def labels(self, field: Field) -> np.ndarray:
        if field.kind == "other":
            raise InputError(f"{field.name} holds neither text nor numbers; choose another.")
        absent = cells.MISSING_LABELS | {word.lower() for word in self.table.reading.missing}
        texts, codes = distinct(self.columns[field.position].cast(pa.string()))
        return np.array(["" if text.lower() in absent else text for text in texts], object)[codes]

    def times(self, field: Field) -> np.ndarray:
        column = self.columns[field.position]
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            zone = 0 if getattr(column.type, "tz", None) else decoding.zone_of(field)
            return decoding.from_datetimes(column.to_numpy(zero_copy_only=False)) - zone
        if decoding.has_epoch(field):
            return decoding.from_numbers(self.numbers(field), field, self.table.reading.date_order)
        labels = self.labels(field)
        seconds = self.readers.dates[field.position](labels)
        unread = np.isnan(seconds) & (labels != "")
        unread[unread] = [label.lower() not in cells.MISSING_NUMBERS for label in labels[unread]]
        self._refuse(field, unread, "a date such as 2024-03-31T12:00")
        return seconds

    def bits(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        column = self.columns[field.position]
        if not pa.types.is_integer(column.type):
            return whole_numbers(self.numbers(field))
        present = column.is_valid().to_numpy(zero_copy_only=False)
        return column.fill_null(0).to_numpy().astype(np.uint64), present

    def _refuse(self, field: Field, unread: np.ndarray, wanted: str) -> None:
        for row in np.flatnonzero(unread).tolist():
            text = cells.tidy(str(self.columns[field.position][row]))
            titled = [other.position for other in names.matches(self.table.fields, text)]
            if (titled and field.position not in titled) or not self._is_remark(row):
                raise InputError(
                    f"{self.table.row_noun} {self.row_numbers[row]:,} has {text[:40]!r} for "
                    f"{field.name}, which is not {wanted}; correct it, or name it with --missing "
                    "if it means no data."
                )

    def _is_remark(self, row: int) -> bool:
        """Whether a row is a note, a total or a repeated header, and so has no location."""
        texts = [cells.tidy(str(column[row].as_py() or "")) for column in self.columns.values()]
        numbers = sum(map(cells.is_numeric, texts))
        return len(texts) > 1 and (numbers == 0 or (numbers == 1 and "" in texts))


class _Slice(Piece):
    """Part of a stretch, whose columns are decoded once for all its parts."""

    def __init__(self, stretch: _Stretch, rows: slice) -> None:
        self.stretch = stretch
        self.rows = rows

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    def numbers(self, field: Field) -> np.ndarray:
        return self.stretch.once(self.stretch.numbers, field)[self.rows]

    def labels(self, field: Field) -> np.ndarray:
        return self.stretch.once(self.stretch.labels, field)[self.rows]

    def times(self, field: Field) -> np.ndarray:
        return self.stretch.once(self.stretch.times, field)[self.rows]

    def bits(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        bits, present = self.stretch.once(self.stretch.bits, field)
        return bits[self.rows], present[self.rows]


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def text_columns(rows: Sequence[tuple[int, Sequence[str]]], positions: Sequence[int]) -> Columns:
    """Turn numbered rows of cells into columns. A short row is padded with empty cells."""
    columns = {
        position: pa.array(
            [row[position] if position < len(row) else "" for _, row in rows], "utf8"
        )
        for position in positions
    }
    return columns, [number for number, _ in rows]


def is_named_as_places(field: Field) -> bool:
    return _OF_PLACES.search(" ".join((field.name, *field.aliases))) is not None


def names_of_halves(field: Field, sample: Sequence[str]) -> tuple[str, ...]:
    """What the two numbers in each cell are, or nothing if most cells do not hold two.

    Latitude comes first, as in ISO 6709, unless the cells or the heading show otherwise.
    """
    sample = [text for text in sample if text.lower() not in cells.MISSING_NUMBERS]
    if 2 * len(found := [pair for pair in map(_split, sample) if pair[1]]) <= len(sample):
        return ()
    sizes = ([abs(cells.number(text) or 0) for text in half] for half in zip(*found, strict=True))
    first, second = (sorted(each)[len(each) // 2] for each in sizes)
    if max(first, second) > 360:
        return "x", "y"
    titled = _TITLED_ORDER.search(" ".join((field.name, *field.aliases)))
    is_point = any(text[:4].upper() in ("POIN", "SRID") for text in sample)
    if is_point or first > 90 or re.search("[EW]", found[0][0]) or (titled and not titled["lat"]):
        return "lon", "lat"
    if sample[0].startswith("[") and not titled and second <= 90:
        raise InputError(
            f"{sample[0][:40]!r} in {field.name} may have its longitude first, as in GeoJSON, or "
            "its latitude; add (lon lat) or (lat lon) to its heading."
        )
    return "lat", "lon"


def half(column: pa.Array, side: int) -> pa.Array:
    texts, codes = distinct(column.cast(pa.string()))
    return pa.array([_split(text)[side] for text in texts], pa.string()).take(codes)


def _split(text: str) -> tuple[str, str]:
    """A cell that is no pair stays whole, so that it is missing or refused as a number would be."""
    if match := _WRAPPED.fullmatch(" ".join(text[:200].split())):
        for separator in _SEPARATORS:
            parts = re.split(separator, match[2])
            if len(parts) in (2, 3) and all(map(cells.is_numeric, parts)):
                return parts[0], parts[1]
    return text, ""
