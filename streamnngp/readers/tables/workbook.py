"""Excel workbooks. Cells become text, so that a sheet is read exactly as a CSV is."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

import openpyxl

from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.damage import library_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.source import warn
from streamnngp.readers.tables import cells, header, preamble
from streamnngp.readers.tables.table import Columns, Table, text_columns

_STRETCH = 20_000  # rows

# openpyxl warns of styles and extensions that saving would lose, but the workbook is never saved.
warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Table:
    with library_errors():
        # Given a path, openpyxl would insist on the extension.
        stream = cleanup.enter_context(path.open("rb"))
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        cleanup.callback(book.close)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if reading.sheet is not None:
        wanted = names.simplify(reading.sheet)
        named = [sheet for title, sheet in sheets.items() if names.simplify(title) == wanted]
        # The store remembers --sheet, but a later file's only sheet may have another name.
        if not named and len(sheets) != 1:
            raise InputError(
                f"there is no sheet {reading.sheet!r}; choose --sheet from {names.listing(sheets)}."
            )
        if not named:
            warn(path, f"there is no sheet {reading.sheet!r}, so its only one is read.")
        return _Sheet(path, (named or book.worksheets)[0], reading)
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    return _likeliest([_Sheet(path, sheet, reading) for sheet in visible])


def _likeliest(tables: Sequence[_Sheet]) -> Table:
    if not tables:
        raise InputError("it has no visible sheet of cells; name one with --sheet.")
    best = [table for table in tables if table.merit == max(other.merit for other in tables)]
    if len(best) > 1 and best[0].fields:
        titles = names.listing(table.sheet.title for table in best)
        raise InputError(f"the data could be in any of the sheets {titles}; pick one with --sheet.")
    return best[0]


class _Sheet(Table):
    def __init__(self, path: Path, sheet: Any, reading: Reading) -> None:
        self.sheet = sheet
        sheet.reset_dimensions()  # some writers declare a wrong size, which would cut rows off
        sample = list(islice(self._rows(), header.SAMPLE_ROWS))
        found = header.find_header(sample, reading)
        data = sample[found.data_start :]
        above = [",".join(row) for row in sample[: found.data_start]]
        fields = preamble.with_declarations(header.column_fields(found, data, reading), above, None)
        super().__init__(path, fields, reading)
        self.marks = cells.decimal_marks(islice(chain.from_iterable(data), 2000))
        self.skipped = found.data_start
        has_value = bool(reading.value and names.matches(self.fields, reading.value))
        self.merit = has_value, min(found.merit.known_names, 2), bool(found.numbers)

    def columns(self, positions: Sequence[int], rows: int) -> Iterator[Columns]:
        numbered = self._data()
        while stretch := list(islice(numbered, _STRETCH)):
            yield text_columns(stretch, positions)

    def _data(self) -> Iterator[tuple[int, header.Row]]:
        """Yield each row of data with its number.

        Blank rows are kept, except at the end, so that predictions line up with the rows of
        targets.
        """
        done = self.skipped
        for number, row in islice(enumerate(self._rows(), 1), self.skipped, None):
            if row:
                yield from ((blank, ()) for blank in range(done + 1, number))
                done = number
                if not header.is_comment(row):
                    yield number, row

    def _rows(self) -> Iterator[header.Row]:
        with library_errors():
            for row in self.sheet.iter_rows(values_only=True):
                yield header.trimmed(list(map(_text, row)))


def _text(cell: Any) -> str:
    text = "" if cell is None else str(cell)
    # Writing 1.234 as 1.2340 keeps its point from being read as a thousands separator.
    return (
        f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
    )
