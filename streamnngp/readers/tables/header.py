"""Find the header and the units among a table's first rows, and name its columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from streamnngp import dates
from streamnngp.readers import names
from streamnngp.readers.options import Reading
from streamnngp.readers.places import axes
from streamnngp.readers.source import Field, Kind
from streamnngp.readers.tables import cells

SAMPLE_ROWS = 1000

_PROBED_ROWS = 30
_FUNCTION = r"(?i:log|log2|log10|ln|exp|sqrt|abs|mean|avg|median|sum|min|max|sd|std|var)\("
_UNITS_IN_TITLE = re.compile(rf"(?!{_FUNCTION})(.+?) ?[(\[]([^()\[\]]+)[)\]]")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_THREDDS_TITLE = re.compile(r'(.+?) ?\[units?="?(.*?)"?\]')

Row = Sequence[str]


class Merit(NamedTuple):
    """How likely a row is to be the header. Earlier fields matter more than later ones."""

    plausible: bool = False
    known_names: int = 0
    wide_enough: bool = False
    words: int = 0
    uncommented: bool = False


@dataclass(frozen=True)
class Header:
    titles: Row
    units: Row
    data_start: int  # rows above the data
    merit: Merit
    numbers: int  # how many cells hold a number, in the rows that were examined


def trimmed(row: Row) -> list[str]:
    """A row's cells, tidied, without the empty ones at the end."""
    kept = [cells.tidy(cell) for cell in row]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def is_comment(row: Row) -> bool:
    """Whether a row starts with `#` or `%`, other than with a label: `#N/A`, `#12` or `%RH`."""
    if row and row[0].startswith("%"):
        return bool(re.match(r"%[-+%. \d]", row[0])) or sum(map(cells.is_numeric, row[1:])) < 2
    if not row or not row[0].startswith("#") or row[0].lower() in cells.MISSING_NUMBERS:
        return False
    return row[0][1:2] in ("", " ", "#") or not any(map(cells.is_numeric, row[1:]))


def find_header(rows: Sequence[Row], reading: Reading) -> Header:
    """Find the header among the first rows. Without one, columns are called 1, 2, 3 and so on."""
    data = [row for row in rows if row and not is_comment(row)][-_PROBED_ROWS:]
    numbers = [{at for at, cell in enumerate(row) if cells.is_numeric(cell)} for row in data]
    widths = Counter(len(row) for row, found in zip(data, numbers, strict=True) if found)
    width = max(widths, key=lambda size: (widths[size], size), default=1)
    counts = Counter(column for found in numbers for column in found)
    numeric = {column for column, count in counts.items() if 2 * count >= widths.total()}
    first_data = next((at for at, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    best, merit = _best_row(rows, first_data, width, reading)
    if best is None or (len(rows[best]) == 1 and width > 1):
        titles = [str(column + 1) for column in range(max(widths, default=0))]
        return Header(titles, (), first_data, Merit(), counts.total())
    below = next((at for at in range(best + 1, len(rows)) if rows[at]), None)
    if below is not None and _is_units(rows[below], rows[best], numeric):
        return Header(_titles(rows[best]), _titles(rows[below]), below + 1, merit, counts.total())
    return Header(_titles(rows[best]), (), best + 1, merit, counts.total())


def _best_row(
    rows: Sequence[Row], first_data: int, width: int, reading: Reading
) -> tuple[int | None, Merit]:
    wanted = {names.simplify(name) for name in (reading.value, *(reading.coords or ())) if name}
    by_number = bool(reading.coords) and all(name.isdigit() for name in wanted)
    best, best_merit = None, Merit()
    for at, row in enumerate(rows[: first_data + _PROBED_ROWS]):
        # Lines of metadata can look like data, so the search goes on while no names are known.
        if at >= first_data and best_merit.known_names > 1:
            break
        if not row or (is_comment(row) and len(row) != width):
            continue
        merit = _merit(row, width, wanted)
        if is_comment(row) and (by_number or not merit.known_names):
            continue
        names_only = merit.known_names > 1 and merit.words == sum(map(bool, row))
        if merit > best_merit and (at < first_data or names_only):
            best, best_merit = at, merit
    return best, best_merit


def _titles(row: Row) -> Row:
    """A row without its leading mark, since NumPy and others write the header as a comment."""
    if row[0].startswith("%") and axes.from_name(row[0]):  # It may be part of a name, as in %cover.
        return [row[0].lstrip("% "), *row[1:]]
    if not row[0].startswith("#") or row[0] == "#":
        return row
    return [row[0].lstrip("# "), *row[1:]]


def _is_data(row: Row, numeric: set[int]) -> bool:
    found = [row[column] for column in numeric if column < len(row)]
    found = [cell for cell in found if cell.lower() not in cells.MISSING_NUMBERS]
    enough = len(found) >= max(min(2, len(numeric)), len(numeric) / 2, 1)
    return enough and all(map(cells.is_numeric, found)) and not is_comment(row)


def _merit(row: Row, width: int, wanted: set[str]) -> Merit:
    titles = [split_title(title)[0] for title in _titles(row) if title]
    known = sum(
        names.simplify(title) in wanted or (len(title) < 25 and bool(axes.from_name(title)))
        for title in titles
    )
    known += sum(map(_count_in_one_title, row)) if len(row) > 1 else 0
    words = sum(not cells.is_numeric(title) for title in titles)
    wide = len(row) >= width
    return Merit((wide and len(row) > 1) or known > 1, known, wide, words, not is_comment(row))


def _count_in_one_title(title: str) -> int:
    """How many more coordinates a title such as `lat, lon` names than it has been counted for."""
    roles = {axis.role for word in re.findall(r"\w+", title[:40]) if (axis := axes.from_name(word))}
    return 2 - bool(axes.from_name(split_title(title)[0])) if len(roles) == 2 else 0


def _is_units(row: Row, titles: Row, numeric: set[int]) -> bool:
    """Whether a row holds units: that is, words above the columns of numbers.

    CF writes some units as 1 or 1e-9, so those are allowed too, except above a coordinate.
    """
    if is_comment(row) and len(row) != len(titles):
        return False
    places = {column for column, title in enumerate(titles) if axes.from_name(title)}
    found = [
        cell
        for column, cell in enumerate(row)
        if (column in numeric or not numeric) and cell.lower() not in cells.MISSING_NUMBERS
        if column in places or not re.fullmatch(r"1(e-\d+)?", cell)
    ]
    labels = [cell for column, cell in enumerate(row) if numeric and column not in numeric]
    note = len(row) == 1 and len(titles) > 1 and " " in row[0]
    dated = any(map(dates.is_date, labels))
    return bool(found) and not (note or dated or any(map(cells.is_numeric, found)))


def split_title(title: str) -> tuple[str, str]:
    """Split a title such as `depth (m)` into a name and units. `log(depth)` has no units."""
    title = " ".join(title.translate(_WIDE_BRACKETS).split())
    if len(title) >= 200:
        return title, ""
    match = _THREDDS_TITLE.fullmatch(title) or _UNITS_IN_TITLE.fullmatch(title)
    return (match[1], match[2].strip()) if match else (title, "")


def column_fields(header: Header, rows: Sequence[Row], reading: Reading) -> list[Field]:
    """One field for each titled column. `rows` are the first rows of data."""
    split = [split_title(title) for title in header.titles]
    repeats = Counter(name for name, _ in split)
    fields = []
    for position, (title, (name, units)) in enumerate(zip(header.titles, split, strict=True)):
        if repeats[name] > 1:
            name = title
        if position < len(header.units) and header.units[position] not in (
            title,
            *cells.MISSING_NUMBERS,
        ):
            units = header.units[position].strip("()[]")
        sample = [cells.bare(row[position], units) for row in rows if position < len(row)]
        attrs = {"units": units} if units else {}
        if name:
            kind = kind_of(sample, reading.missing)
            aliases = (title, name.lstrip("% ")) if position == 0 else (title,)
            fields.append(Field(name, kind, attrs, aliases=aliases, position=position))
    return fields


def kind_of(sample: Sequence[str], missing: Sequence[str]) -> Kind:
    """The kind of most of a column's cells, so that one stray word does not make it a category."""
    absent = cells.MISSING_NUMBERS | {word.lower() for word in missing}
    found = [cell for cell in sample if cell.lower() not in absent][:_PROBED_ROWS]
    if found and all(cell.lower() in cells.BOOLEANS for cell in found):
        return "boolean"
    if 2 * sum(cells.number(cell) is not None for cell in found) >= len(found):
        return "number"
    return "time" if 2 * sum(map(dates.is_date, found)) >= len(found) else "category"
