"""Weighted sums of rows that are spread over several tiles."""

import numpy as np

from streamnngp.numerics.jit import jit_fast


@jit_fast
def add_rows(
    total: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    source: np.ndarray,
    rows: np.ndarray,
) -> None:
    """`total[targets[k]] += weights[k] * source[rows[k]]` for each k."""
    for index in range(len(targets)):
        into, row, weight = total[targets[index]], source[rows[index]], weights[index]
        for column in range(len(row)):
            into[column] += weight * row[column]
