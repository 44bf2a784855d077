"""Decode a text file, and hand out its lines with a bound on their length."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import TextIO

from streamnngp.errors import InputError
from streamnngp.readers.source import warn
from streamnngp.readers.streams import encoding_of, unpacked

MAX_LINE = 10_000_000  # characters

_SAMPLE = 2**14  # bytes


def detect_encoding(path: Path, given: str | None) -> tuple[str, str]:
    """The codec and its error handler. A byte-order mark overrides `--encoding`.

    Digits are the same in every code page, so guessing the wrong one can only misspell words.
    """
    found = _detected(path.absolute(), path.stat().st_mtime_ns, path.stat().st_size)
    if found in ("utf-8-sig", "utf-16", "utf-32"):
        return found, "strict"
    if given:
        return given, "strict"
    if not found:
        raise InputError(
            "its format is not recognised; give netCDF, HDF, GRIB, Zarr, a raster or points that "
            "GDAL opens, CSV, Parquet or xlsx."
        )
    if not found.startswith("utf"):
        warn(path, "it is not UTF-8, so it is read as Windows-1252; if not that, give --encoding.")
    return found, "replace"


@lru_cache(maxsize=8)
def _detected(path: Path, *version: int) -> str:
    """Only bytes beyond ASCII tell encodings apart, and the first may be far into the file."""
    with unpacked(path) as stream:
        blocks = iter(partial(stream.read, _SAMPLE), b"")
        first = next(blocks, b"")
        telling = next((each for each in chain([first], blocks) if not each.isascii()), first)
        return (encoding_of(telling + next(blocks, b"")) or "").lower()


@contextmanager
def open_text(path: Path, encoding: tuple[str, str]) -> Iterator[TextIO]:
    with unpacked(path) as stream, io.TextIOWrapper(stream, *encoding) as text:
        try:
            yield text
        except UnicodeError:
            raise InputError(
                f"it is not valid {encoding[0]} text; give its encoding with --encoding."
            ) from None


def read_stretch(stream: TextIO, size: int) -> str:
    """So many characters, and the rest of the line that they end in."""
    start = stream.read(size)
    return start + _read_line(stream, begun=len(start) - 1 - start.rfind("\n"))


def _read_line(stream: TextIO, begun: int = 0) -> str:
    line = stream.readline(MAX_LINE + 1)
    if begun + len(line.removesuffix("\n")) > MAX_LINE:
        raise InputError(
            f"a line is longer than the limit of {MAX_LINE:,} characters; check that it is a table."
        )
    return line


def lines(stream: TextIO) -> Iterator[str]:
    while line := _read_line(stream):
        yield line
