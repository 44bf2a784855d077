"""Functions that vary slowly in space, as weighted means of values at a few centres."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.jit import jit_allocating

_NEAREST = 9  # centres that a point's value comes from; the farthest has no weight
_EDGES = 6  # of each centre, along which roughness is measured


@jit_allocating
def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The rows of up to `count` distinct points, each the farthest from those before it."""
    rows, squares = np.zeros(count, np.int64), np.full(len(points), np.inf)
    for number in range(1, count):
        last, farthest = rows[number - 1], 0.0
        for row in range(len(points)):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[row, axis] - points[last, axis]) ** 2
            squares[row] = min(squares[row], square)
            if squares[row] > farthest:
                rows[number], farthest = row, squares[row]
        if farthest == 0:
            return rows[:number]
    return rows


def sparse_rows(columns: np.ndarray, entries: np.ndarray, width: int) -> Any:
    """The sparse matrix whose rows hold `entries` (n, k) at `columns` (n, k)."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), width))


@dataclass(frozen=True)
class Basis:
    centers: np.ndarray  # (c, d)

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.centers)

    def at(self, points: np.ndarray) -> Any:
        """Sparse weights (n, c) that sum to 1, and are continuous from point to point."""
        count = len(self.centers)
        distances, nearest = self._tree.query(points, np.arange(min(_NEAREST, count)) + 1)
        farthest = distances[:, -1:] * (1 + 1e-6) + 1e-300
        weights = (1 - distances / farthest) ** 2
        return sparse_rows(nearest, weights / weights.sum(axis=1, keepdims=True), count)

    def roughness(self) -> Any:
        """The matrix L for which a' L a sums the squared differences between near centres."""
        count = len(self.centers)
        nearest = self._tree.query(self.centers, np.arange(min(_EDGES + 1, count)) + 1)[1]
        edges = sparse_rows(nearest, np.full(nearest.shape, 0.5), count)
        return scipy.sparse.csgraph.laplacian(edges + edges.T)
