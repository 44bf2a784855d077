"""Runs the numerics tile by tile, as Dask graphs, inside a memory budget."""
