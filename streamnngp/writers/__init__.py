"""Writes results a batch at a time, to netCDF, Zarr, CSV, Parquet, GeoTIFF or memory."""

from streamnngp.writers.datasets import collect, reopen, view_of
from streamnngp.writers.destination import check_output
from streamnngp.writers.grids import default_step, grid_targets
from streamnngp.writers.layout import TIME, OutputBatch
from streamnngp.writers.stream import open_output, write

__all__ = [
    "TIME",
    "OutputBatch",
    "check_output",
    "collect",
    "default_step",
    "grid_targets",
    "open_output",
    "reopen",
    "view_of",
    "write",
]
