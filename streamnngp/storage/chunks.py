"""Zarr 3 groups of one-dimensional arrays, read and written a chunk at a time.

This is the one layout that granules have. The `zarr` library reads and writes the same files, but
it takes a quarter of a second to import, and all threads would share its one event loop.
"""

import ctypes
import itertools
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

CHUNK_ROWS = 2**17
_BLOSC = {"typesize": 8, "cname": "lz4", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
_SEALED = (0x48674BC7).to_bytes(4, "little")  # the CRC-32C of any bytes followed by their own
_READS_BETWEEN_TRIMS = 256
_short_reads = itertools.count(1)
_CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "blosc", "configuration": _BLOSC},
    {"name": "crc32c"},
]


def write_chunk(array: Path, number: int, values: np.ndarray) -> None:
    from numcodecs import Blosc

    if len(values) < CHUNK_ROWS:
        values = np.r_[values, np.full(CHUNK_ROWS - len(values), np.nan)]
    packed = Blosc("lz4", 1, Blosc.SHUFFLE).encode(np.ascontiguousarray(values, "<f8"))
    for folder in (array, array / "c"):  # a task that outlives its job must not make the others
        folder.mkdir(exist_ok=True)
    with (array / "c" / str(number)).open("wb") as file:
        file.writelines([packed, _checksum(packed)])


def read_rows(array: Path, rows: range) -> np.ndarray:
    """Raises OSError or ValueError if a chunk is missing or damaged."""
    from numcodecs import Blosc

    first, stop = rows.start // CHUNK_ROWS, -(-rows.stop // CHUNK_ROWS)
    values = np.empty((stop - first, CHUNK_ROWS), "<f8")
    for number, chunk in enumerate(values, first):
        with open(f"{array}/c/{number}", "rb", buffering=0) as file:
            content = file.read()
        # Checking the whole file spares a copy of all but its last four bytes.
        if _checksum(content) != _SEALED or len(content) <= 4:
            raise ValueError("a chunk's checksum does not match")
        Blosc().decode(memoryview(content)[:-4], chunk)
    found = values.reshape(-1)[rows.start - first * CHUNK_ROWS :][: len(rows)]
    if 2 * len(found) >= values.size:
        return found
    if not next(_short_reads) % _READS_BETWEEN_TRIMS:
        _trim_heap()
    return found.copy()  # lets go of the rest


def _trim_heap() -> None:
    """Give free pages back. Before 2.38, glibc often cannot reuse the aligned buffer that Blosc
    frees after each chunk, so reading ten years a day at a time would take a gigabyte."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # not every C library has it
            ctypes.CDLL(None).malloc_trim(0)


def describe(
    folder: Path, dimension: str, length: int, attributes: Mapping[str, Mapping[str, Any]]
) -> None:
    """Write the metadata of the arrays, by name, and of their group."""
    arrays = {
        name: {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [length],
            "dimension_names": [dimension],
            "data_type": "float64",
            "fill_value": "NaN",  # no observation is NaN, so a lost chunk cannot pass for data
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [CHUNK_ROWS]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": _CODECS,
            "attributes": dict(each),
        }
        for name, each in attributes.items()
    }
    for name, metadata in arrays.items():
        (folder / name).mkdir(exist_ok=True)
        (folder / name / "zarr.json").write_text(json.dumps(metadata))
    # xarray looks for consolidated metadata, though the Zarr 3 specification has none yet.
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    (folder / "zarr.json").write_text(json.dumps(group | {"consolidated_metadata": consolidated}))


def _checksum(packed: bytes) -> bytes:
    import google_crc32c

    return int(google_crc32c.value(packed)).to_bytes(4, "little")
