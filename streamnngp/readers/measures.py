"""Reads a field in the store's units, which a table may state for each row in a column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names, units
from streamnngp.readers.source import Field, Piece, Request, Source
from streamnngp.records import Variable

_UNITS = r"(?:units?(?:ofmeasure(?:ment)?|code|name)?|uom)"
_OF_THE_VALUE = re.compile(rf"(?:result|measure(?:ment)?|value|parameter|reporting)*{_UNITS}\d?")
_VERTICAL = re.compile("depth|height|elev|alt", re.IGNORECASE)
_SAMPLE_ROWS = 1000


class Measure:
    """If `target` has no units, it takes those of the first row that is wanted."""

    def __init__(self, source: Source, field: Field, target: Variable, is_value: bool) -> None:
        self.field, self.target = field, target
        self.column = None if field.dims else _column_of_units(source, field, is_value)
        self.fields = [field, self.column] if self.column else [field]
        self.conversion = units.Conversion() if self.column else units.to_units_of(target, field)

    def __call__(self, piece: Piece, wanted: np.ndarray) -> np.ndarray:
        """Only the units of the `wanted` rows matter, as the others may hold another quantity."""
        if not self.column:
            return self.conversion(piece.numbers(self.field))
        return self._by_row(piece, self.field, wanted, units.to_units_of)

    def difference(self, piece: Piece, field: Field, wanted: np.ndarray) -> np.ndarray:
        """A bias or an error of this quantity. Without units of its own, it has the row's."""
        return self._by_row(
            piece, field, wanted, lambda target, own: units.of_difference(target, field, own)
        )

    def _by_row(
        self,
        piece: Piece,
        field: Field,
        wanted: np.ndarray,
        conversion: Callable[[Variable, Field], units.Conversion],
    ) -> np.ndarray:
        if not self.column:
            return conversion(self.target, self.field)(piece.numbers(field))
        numbers, labels = np.array(piece.numbers(field), np.float64), piece.labels(self.column)
        for label in dict.fromkeys(labels[wanted & ~np.isnan(numbers)]):
            own = replace(self.field, attrs={**self.field.attrs, "units": _plain(label)})
            own = own if label else self.field
            if own.units and "units" not in self.target.attrs:
                self.target = Variable(self.target.name, {**self.target.attrs, "units": own.units})
            try:
                numbers[labels == label] = conversion(self.target, own)(numbers[labels == label])
            except InputError:
                raise InputError(
                    f"{self.column.name} gives {self.field.name} in {own.units!r}, which cannot be "
                    f"converted to {self.target.attrs['units']!r}; keep one kind with --where."
                ) from None
        return numbers


def _column_of_units(source: Source, field: Field, is_value: bool) -> Field | None:
    """One that is named after the field, or for the value one called just `unit` or the like."""
    texts = {
        each: _letters(each.name)
        for each in source.fields
        if each.kind == "category" and not each.dims and each is not field
    }
    own = re.escape(_letters(field.name))
    for column, name in texts.items():
        if re.fullmatch(f"{own}{_UNITS}|{_UNITS}(?:of)?{own}", name):
            return column
    vertical = {x.position + 1 for x in source.fields if _VERTICAL.match(x.name) and x is not field}
    found = [
        column
        for column, name in texts.items()
        if is_value and _OF_THE_VALUE.fullmatch(name) and column.position not in vertical
    ]
    found.sort(key=lambda x: (x.position < field.position, abs(x.position - field.position)))
    return found[0] if found and _holds_units(source, found[0], field) else None


def _plain(label: str) -> str:
    return unicodedata.normalize("NFKC", label).rstrip(".")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", names.simplify(name))


def _holds_units(source: Source, column: Field, field: Field) -> bool:
    """A `unit` may also be one of rock or of management, or belong to another column."""
    first = next(source.pieces(Request([], [column], None, "points"), _SAMPLE_ROWS), None)
    labels = set(map(_plain, first.labels(column))) - {""} if first else set()
    if field.units:
        return any(units.between(label, field.units) for label in labels)
    is_lettered = any(re.fullmatch("[ABDE]", label) for label in labels)
    return not is_lettered and any(map(units.is_known, labels))
