"""Decode a text file, and hand out its lines with a bound on their length."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from streamnngp.errors import InputError
from streamnngp.readers.source import warn
from streamnngp.readers.streams import marked_encoding, unpacked

MAX_LINE = 10_000_000  # characters

_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r\x1b"))


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in stray)
    return text, error.end


codecs.register_error("streamnngp.cp1252", _as_windows_1252)


def detect_encoding(path: Path, given: str | None) -> tuple[str, str]:
    """The codec and its error handler. A byte-order mark overrides `--encoding`.

    Digits are the same in every code page, so guessing the wrong one can only misspell words.
    """
    with unpacked(path) as stream:
        start = stream.read(2**16)
    if declared := marked_encoding(start) or given:
        return declared, "strict"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    if len(start.translate(None, _CONTROLS)) < 0.98 * len(start) - 1:
        raise InputError(
            "its format is not recognised; give netCDF, HDF, GRIB, Zarr, a raster or points that "
            "GDAL opens, CSV, Parquet or xlsx."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        warn(path, "it is not UTF-8, so it is read as Windows-1252; if not that, give --encoding.")
    return "utf-8", "streamnngp.cp1252"


@contextmanager
def open_text(path: Path, encoding: tuple[str, str]) -> Iterator[TextIO]:
    with unpacked(path) as stream, io.TextIOWrapper(stream, *encoding) as text:
        try:
            yield text
        except UnicodeError:
            raise InputError(
                f"it is not valid {encoding[0]} text; give its encoding with --encoding."
            ) from None


def read_line(stream: TextIO) -> str:
    line = stream.readline(MAX_LINE + 1)
    if len(line) > MAX_LINE:
        raise InputError(
            f"a line is longer than the limit of {MAX_LINE:,} characters; check that it is a table."
        )
    return line


def lines(stream: TextIO) -> Iterator[str]:
    while line := read_line(stream):
        yield line
