"""Reads a column of text as numbers. Arrow converts plain numbers, and Python the rest."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa

from streamnngp.errors import InputError
from streamnngp.readers.options import Reading
from streamnngp.readers.places import axes
from streamnngp.readers.source import Field
from streamnngp.readers.tables import cells

_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}
_BLANKS = ["", "NA", "N/A", "null", "NULL"]
_PLAIN = {mark: rf"^[+-]?[0-9]+([{mark}][0-9]+)?([eE][+-]?[0-9]+)?$" for mark in ".,"}


def distinct(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """The different texts of a column, tidied, and each row's index among them."""
    encoded = column.fill_null("").dictionary_encode()
    return list(map(cells.tidy, encoded.dictionary.to_pylist())), encoded.indices.to_numpy()


class NumberReader:
    def __init__(self, field: Field, reading: Reading, file_marks: set[str]) -> None:
        self.name, self.units = field.name, field.units
        self.hemispheres = _HEMISPHERES.get(axes.role_of(field) or "")
        self.backwards = axes.counts_backwards(field)
        self.absent = cells.MISSING_NUMBERS | {word.lower() for word in reading.missing}
        self.given = reading.decimal
        self.file_marks = file_marks
        self.mark: str | None = None  # the decimal mark, once the column's cells have shown it

    def __call__(self, column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, NaN where missing, and which cells could not be read."""
        import pyarrow.compute as pc  # slow to import, and most Parquet files need none of it

        column = column.cast(pa.string())
        unread = np.zeros(len(column), bool)
        if (self.mark or self.given or ("," if "," in self.file_marks else ".")) == ".":
            try:
                return _cast(column), unread
            except pa.ArrowInvalid:
                with suppress(pa.ArrowInvalid):
                    blank = pc.is_in(column, pa.array(_BLANKS))
                    return _cast(pc.if_else(blank, None, column)), unread
        column = pc.utf8_trim_whitespace(pc.fill_null(column, ""))
        if self.units and not self.hemispheres and pc.any(pc.ends_with(column, self.units)).as_py():
            texts, codes = distinct(column)
            column = pa.array([cells.bare(text, self.units) for text in texts]).take(codes)
        mark = self._decimal_mark(column)
        plain = pc.match_substring_regex(column, _PLAIN[mark])
        numbers = _cast(pc.replace_substring(pc.if_else(plain, column, None), ",", ".")).copy()
        rest = ~plain.to_numpy(zero_copy_only=False)
        texts, codes = distinct(column.filter(rest))
        read = [self._read(text, mark) for text in texts]
        numbers[rest] = np.array(read, float)[codes]
        unread[rest] = np.array([number is None for number in read], bool)[codes]
        return numbers, unread

    def _read(self, text: str, mark: str) -> float | None:
        if text.lower() in self.absent:
            return np.nan
        number = cells.number(text, mark)
        if number is not None or not self.hemispheres or (angle := cells.angle(text)) is None:
            return number
        degrees, side = angle
        if side not in self.hemispheres:
            raise InputError(
                f"{self.name} holds {text!r}, so longitude and latitude look swapped; "
                "exchange their names in the file."
            )
        return -degrees if side and self.backwards else degrees

    def _decimal_mark(self, column: pa.Array) -> str:
        """Decide how to read a number like 1,234.

        The column's other cells decide first, then `--decimal`, then the file's other columns. The
        option does not come first, because a store applies it to every later file too.
        """
        import pyarrow.compute as pc

        if self.mark:
            return self.mark
        doubtful = pc.match_substring_regex(column, cells.AMBIGUOUS)
        telling = pc.and_not(pc.match_substring_regex(column, "[0-9][.,][0-9]"), doubtful)
        own = cells.decimal_marks(column.filter(telling)[:200].to_pylist())
        if len(own) == 1:
            self.mark = own.pop()
            return self.mark
        examples = column.filter(doubtful)
        used = {mark for mark in ".," if pc.any(pc.match_substring(examples, mark)).as_py()}
        known = {self.given} if self.given else own or self.file_marks or {"."}
        if not used:
            return max(known)
        # An angle is below a thousand degrees, so its mark is a decimal one.
        if len(used) == 1 and (known == used or self.hemispheres):
            return used.pop()
        if self.given:
            return self.given
        example = examples[0].as_py()
        raise InputError(
            f"{example!r} in {self.name} could mean {example.replace(',', '.')} or "
            f"{re.sub('[.,]', '', example)}; give the decimal mark with --decimal . or --decimal ,"
        )


def _cast(column: pa.Array) -> np.ndarray:
    return floats(column.cast(pa.float64()))


def floats(column: pa.Array) -> np.ndarray:
    """Arrow's own conversion imports pandas, which takes longer than reading most files."""
    if column.null_count or not len(column):
        return column.to_numpy(zero_copy_only=False)
    size = column.type.byte_width
    return np.frombuffer(column.buffers()[1], f"f{size}", len(column), size * column.offset)
