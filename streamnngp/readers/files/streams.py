"""Decompresses a file as it is read, and finds the encoding of text."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from xopen import xopen

from streamnngp.errors import InputError
from streamnngp.readers.files.damage import damaged, library_errors

ZARR_MARKERS = ("zarr.json", ".zgroup")
# A table has too few words to tell code pages apart, so Windows-1252 is the only one offered.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed as they are read."""
    with ExitStack() as cleanup:
        # Opened by its number, the file has no name whose extension xopen would trust.
        number = cleanup.enter_context(path.open("rb")).fileno()
        file = cleanup.enter_context(open(number, "rb", closefd=False))
        if file.peek(4).startswith(b"PK\x03\x04"):
            stream = _only_member(cleanup.enter_context(zipfile.ZipFile(file)))
        else:
            stream = xopen(file, "rb", threads=0)
        try:
            yield cleanup.enter_context(stream)
        except (InputError, OSError, MemoryError):
            raise
        except Exception as error:  # Each decompressor has errors of its own.
            raise damaged(error) from error


def encoding_of(sample: bytes) -> str | None:
    """The codec of some text, or None if it is not text."""
    import chardet

    # DOS ends a text with a control character.
    return chardet.detect(sample.rstrip(b"\x1a"), include_encodings=_ENCODINGS)["encoding"]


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
