"""Converts batches to Arrow tables and back, for CSV and Parquet."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamnngp.writers.layout import Layout, OutputBatch

_TIMESTAMP = pa.timestamp("us", "UTC")


def schema(layout: Layout) -> pa.Schema:
    fields = [
        pa.field(label, _TIMESTAMP)
        if field.is_time
        else pa.field(label, pa.type_for_alias(field.dtype), metadata=_text(field.attrs))
        for field in layout.columns
        for label in field.labels
    ]
    projection = {"crs_wkt": layout.frame.crs} if layout.frame.crs else {}
    return pa.schema(fields, metadata=_text({**layout.attrs, **projection}))


def to_table(layout: Layout, batch: OutputBatch, schema: pa.Schema) -> pa.Table:
    """A batch's columns, with NaN as null."""
    columns = [
        _timestamps(column)
        if field.is_time
        else _array(pa.type_for_alias(field.dtype), column, np.isnan(column))
        for field in layout.columns
        for column in np.atleast_2d(field.take(batch))
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def to_array(table: pa.Table) -> np.ndarray:
    """A table as an array (columns, rows), with null as NaN and times as seconds."""
    return np.stack(
        [
            column.cast(pa.int64()).to_numpy() / 1e6
            if column.type == _TIMESTAMP
            else column.to_numpy()
            for column in table.columns
        ]
    )


def _timestamps(seconds: np.ndarray) -> pa.Array:
    ticks = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64)
    return _array(_TIMESTAMP, ticks, np.isnan(seconds))


def _array(kind: pa.DataType, values: np.ndarray, missing: np.ndarray) -> pa.Array:
    """`pa.array` imports pandas, which takes longer than writing most files."""
    buffers = [np.packbits(~missing, bitorder="little"), np.ascontiguousarray(values)]
    return pa.Array.from_buffers(kind, len(values), list(map(pa.py_buffer, buffers)))


def _text(attrs: Mapping[str, Any]) -> dict[str, str]:
    return {key: str(value) for key, value in attrs.items()}
