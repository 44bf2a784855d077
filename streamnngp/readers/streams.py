"""Decompresses a file as it is read, and finds the text encoding that it declares."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from streamnngp.errors import InputError
from streamnngp.readers.damage import library_errors

ZARR_MARKERS = ("zarr.json", ".zgroup")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed as they are read."""
    with ExitStack() as cleanup:
        stream: Any = cleanup.enter_context(path.open("rb"))
        start = stream.peek(10)
        if start.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif start.startswith(b"BZh") and start[3:4].isdigit():
            stream = bz2.BZ2File(stream)
        elif start.startswith(b"\xfd7zXZ\x00"):
            stream = lzma.LZMAFile(stream)  # noqa: SIM115
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow as pa

            stream = pa.CompressedInputStream(stream, "zstd")
        elif start.startswith(b"PK\x03\x04"):
            stream = _only_member(cleanup.enter_context(zipfile.ZipFile(stream)))
        yield cleanup.enter_context(stream)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a text's byte-order mark declares."""
    return next((each for mark, each in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)


def zarr_root(members: Sequence[str]) -> str | None:
    """The folder of an archive that is its outermost Zarr group, if it has one."""
    parts = [name.rpartition("/") for name in members if not name.startswith("__MACOSX/")]
    return min((x[0] for x in parts if x[2] in ZARR_MARKERS), key=len, default=None)


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    members = [name for name in archive.namelist() if not name.endswith("/")]
    members = [name for name in members if not name.startswith("__MACOSX/")]
    if len(members) != 1:
        raise InputError(
            f"it is an archive of {len(members)} files; unpack it, or if it is a spreadsheet "
            "save it as .xlsx or CSV."
        )
    with library_errors():
        return archive.open(members[0])
