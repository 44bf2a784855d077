"""Copies and linear combinations of rows that are spread over several tiles."""

import numpy as np

from streamnngp.numerics.jit import jit, jit_fast


def copy_rows(into: np.ndarray, places: np.ndarray, source: np.ndarray, rows: np.ndarray) -> None:
    """`into[places, :k] = source[rows]` for a source (n, k) or (n,)."""
    if source.ndim == 1:
        into[places] = source[rows]
    else:
        _copy_rows(into, places, source, rows)


@jit
def _copy_rows(into: np.ndarray, places: np.ndarray, source: np.ndarray, rows: np.ndarray) -> None:
    for index in range(len(places)):
        place, row = np.uint64(places[index]), np.uint64(rows[index])
        for column in range(min(into.shape[1], source.shape[1])):
            into[place, np.uint64(column)] = source[row, np.uint64(column)]


@jit_fast
def add_rows(
    total: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    source: np.ndarray,
    rows: np.ndarray,
) -> None:
    """`total[targets[k]] += factors[k] * source[rows[k]]` for each k."""
    for index in range(len(targets)):
        target, row, factor = np.uint64(targets[index]), np.uint64(rows[index]), factors[index]
        for column in range(np.uint64(source.shape[1])):
            total[target, column] += factor * source[row, column]
