"""Parquet, with attributes in the schema's and fields' metadata."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from streamnngp.writers import arrow
from streamnngp.writers.layout import DRAWS, Field, Layout, OutputBatch

# The writer holds a note on each column of each row group, so wide tables need long groups.
_GROUP_BYTES, _GROUP_ROWS = 2**25, 2**15


class Writer:
    def __init__(self, path: Path, layout: Layout, batch_length: int) -> None:
        self._layout, self._schema = layout, arrow.schema(layout)
        searched = [each.labels[0] for each in layout.columns if each.name != DRAWS]
        self._file = pq.ParquetWriter(
            path, self._schema, use_dictionary=False, write_statistics=searched
        )
        self._held: list[OutputBatch] = []

    def put(self, start: int, batch: OutputBatch) -> None:
        self._held.append(batch.copy())
        rows = sum(map(len, self._held))
        if rows >= min(_GROUP_ROWS, _GROUP_BYTES / (8 * len(self._schema))):
            self._write_group()

    def close(self) -> None:
        with self._file:
            self._write_group()

    def _write_group(self) -> None:
        if held := self._held:
            values = {x: np.concatenate([each.values[x] for each in held]) for x in held[0].values}
            group = OutputBatch(np.concatenate([each.coordinates for each in held]), values)
            self._held = held = []
            self._file.write_table(arrow.to_table(self._layout, group, self._schema))


def read(path: Path, layout: Layout, field: Field) -> np.ndarray:
    with pq.ParquetFile(path) as file:
        return arrow.to_array(file.read(list(field.labels)).select(list(field.labels)))
