"""Parquet, and points in GeoParquet."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from streamnngp.readers import names
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.places import axes
from streamnngp.readers.places.reference_systems import WGS84
from streamnngp.readers.tables.arrow import ArrowTable, Points
from streamnngp.readers.tables.table import Table


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Table:
    with library_errors():
        # With these options, a row group is streamed page by page and never held whole.
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        table = _Parquet(path, cleanup.enter_context(file), reading)
        if (geo := (file.metadata.metadata or {}).get(b"geo")) and not table.has_coordinates:
            table.add_points(_points(json.loads(geo)))
        return table


class _Parquet(ArrowTable):
    def __init__(self, path: Path, file: pq.ParquetFile, reading: Reading) -> None:
        self.file = file
        super().__init__(path, _schema(file), reading)

    @property
    def has_coordinates(self) -> bool:
        """In ordinary columns, which need no further library."""
        if self.reading.coords:
            return all(names.matches(self.fields, name) for name in self.reading.coords)
        roles = {axes.role_of(each) for each in self.fields if each.name != self.reading.value}
        return {"longitude", "latitude"} <= roles or {"x", "y"} <= roles

    def batches(self, titles: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        return iter(self.file.iter_batches(rows, columns=titles, use_threads=False))


def _schema(file: pq.ParquetFile) -> pa.Schema:
    """Arrow reads a category of numbers as plain numbers, though the file keeps its first type."""
    schema = file.schema_arrow
    if saved := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        for column in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved))):
            if (
                pa.types.is_dictionary(column.type)
                and (at := schema.get_field_index(column.name)) >= 0
            ):
                schema = schema.set(at, schema.field(at).with_type(column.type))
    return schema


def _points(geo: dict) -> Points:
    """A CRS that is left out is WGS 84, and one that is null is unknown."""
    from pyproj import CRS

    crs = geo["columns"][column := geo["primary_column"]].get("crs", WGS84)
    return Points(column, crs and CRS.from_user_input(crs).to_wkt())
