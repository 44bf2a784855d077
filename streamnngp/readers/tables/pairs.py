"""A column that holds both coordinates, as `48.1, 20.3` or `POINT (20.3 48.1)`."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pyarrow as pa

from streamnngp.errors import InputError
from streamnngp.readers.source import Field
from streamnngp.readers.tables import cells
from streamnngp.readers.tables.numbers import distinct

_WRAPPED = re.compile(r"(?i:(?:SRID=4326;)?(point) ?z? ?)?[(\[]? ?(.*?) ?[)\]]?")
# The first of these that leaves two numbers is the separator. A third number is a height.
_SEPARATORS = (r" ?; ?", r", ", r"(?<=[NSEW]),? ", r" ", r",")
_OF_PLACES = re.compile("coord|locat|position|point|geo|wkt|lat.*l[on]|l[on].*lat", re.IGNORECASE)
_TITLED_ORDER = re.compile(r"(?P<lat>lat.*(lon|lng))|(lon|lng).*lat|\bx\W*y\b", re.IGNORECASE)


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
