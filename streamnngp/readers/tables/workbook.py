"""Excel workbooks. Cells become text, so that a sheet is read exactly as a CSV is."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries

from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.source import warn
from streamnngp.readers.tables import cells, header, preamble
from streamnngp.readers.tables.table import Columns, Table, text_columns

_STRETCH = 20_000  # rows
_END_OF_DAY = (timedelta(days=1), datetime(1900, 1, 1))  # This is how a sheet holds 24:00.
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")

# The first column, first row, last column and last row of some cells, each counted from 1.
Area = tuple[int, int, int, int]

# openpyxl warns of styles and extensions that saving would lose, but the workbook is never saved.
warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Table:
    with library_errors():
        # Given a path, openpyxl would insist on the extension.
        stream = cleanup.enter_context(path.open("rb"))
        reader = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
        reader.read()
        cleanup.callback((book := reader.wb).close)
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}

    def table(sheet: Any) -> _Sheet:
        with library_errors(), reader.archive.open(parts[sheet.title]) as xml:
            merged = _merged_areas(xml)
        return _Sheet(path, sheet, merged, reading)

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
        return table((named or book.worksheets)[0])
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    return _likeliest(list(map(table, visible)))


def _merged_areas(xml: IO[bytes]) -> list[Area]:
    """In the order of their rows. openpyxl finds them only by holding the whole sheet."""
    found, tail = set[bytes](), b""
    for block in iter(partial(xml.read, 2**20), b""):
        found.update(_MERGED.findall(tail + block) if b"mergeCell" in tail + block else ())
        tail = block[-100:]
    return sorted((range_boundaries(each.decode()) for each in found), key=lambda area: area[1])


def _likeliest(tables: Sequence[_Sheet]) -> Table:
    if not tables:
        raise InputError("it has no visible sheet of cells; name one with --sheet.")
    best = [table for table in tables if table.merit == max(other.merit for other in tables)]
    if len(best) > 1 and best[0].fields:
        titles = names.listing(table.sheet.title for table in best)
        raise InputError(f"the data could be in any of the sheets {titles}; pick one with --sheet.")
    return best[0]


class _Sheet(Table):
    def __init__(self, path: Path, sheet: Any, merged: Sequence[Area], reading: Reading) -> None:
        self.sheet, self.merged = sheet, merged
        sheet.reset_dimensions()  # some writers declare a wrong size, which would cut rows off
        sample = list(islice(self._rows(), header.SAMPLE_ROWS))
        found = header.find_header(sample, reading)
        data = sample[found.data_start :]
        above = [",".join(row) for row in sample[: found.data_start]]
        fields = preamble.with_declarations(header.column_fields(found, data, reading), above, None)
        super().__init__(path, fields, reading)
        self.marks = cells.decimal_marks(islice(chain.from_iterable(data), 2000))
        self.attrs = preamble.settings(above)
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
        """A merged cell's value is in each of its rows, unless the row has nothing of its own.

        Only a number is in each of its columns too, since text across columns is a title or a note.
        """
        waiting, current = list(reversed(self.merged)), dict[int, tuple[Any, int]]()
        with library_errors():
            for number, row in enumerate(self.sheet.iter_rows(values_only=True), 1):
                own = {at: cell for at, cell in enumerate(row) if cell is not None}
                while waiting and waiting[-1][1] <= number:
                    first, _, last, bottom = waiting.pop()
                    cell = own.get(first - 1)
                    columns = range(first - 1, last if isinstance(cell, int | float) else first)
                    current |= dict.fromkeys(columns, (cell, bottom))
                current = {at: each for at, each in current.items() if each[1] >= number}
                own |= {at: cell for at, (cell, _) in current.items() if own}
                yield header.trimmed([_text(own.get(at)) for at in range(max(own, default=-1) + 1)])


def _text(cell: Any) -> str:
    if cell in _END_OF_DAY:
        return "24:00"
    text = "" if cell is None else str(cell)
    # Writing 1.234 as 1.2340 keeps its point from being read as a thousands separator.
    return (
        f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
    )
