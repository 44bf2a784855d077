"""Targets' neighbours among a fit's locations, and sums over them, one tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamnngp.engine.search import ROW_MASK, find_nearest
from streamnngp.engine.tiling import ROW_BITS
from streamnngp.numerics.combine import add_rows
from streamnngp.numerics.factor import condition
from streamnngp.numerics.kernels import Kernel
from streamnngp.numerics.ordering import LAST
from streamnngp.numerics.partition import group
from streamnngp.storage.shelves import Shelf


@dataclass(frozen=True)
class Stencil:
    """The k = n m pairs of a target and a neighbour, grouped by the neighbour's tile."""

    shelf: Shelf
    points: np.ndarray  # (n, d)
    order: np.ndarray  # (k,), each pair's place in an (n, m) array
    starts: np.ndarray  # (tiles + 1,)
    targets: np.ndarray  # (k,)
    rows: np.ndarray  # (k,), in the tile
    size: int  # m

    @classmethod
    def around(cls, shelf: Shelf, points: np.ndarray, size: int) -> "Stencil":
        """`size` must not exceed the number of locations."""
        ids = find_nearest(shelf, points, np.full(len(points), LAST, np.uint64), size).ids.ravel()
        tiles = ids >> ROW_BITS
        order, starts = group(tiles, tiles.max(initial=0) + 1)
        return cls(shelf, points, order, starts, order // size, ids[order] & ROW_MASK, size)

    def regress(self, kernel: Kernel, delta2: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The weights (k,) and D (n,). With `delta2`, the neighbours are noisy observations."""
        pairs = np.empty(len(self.order), np.int32)
        pairs[self.order] = np.arange(len(self.order))
        sources = self.gather("tiles", "points", self.points.shape[1:])
        nuggets = delta2 / self.gather("field", "weight") if delta2 else None
        sets = pairs.reshape(-1, self.size)
        weights, variances = condition(kernel, self.points, sources, sets, nuggets)
        return weights.ravel()[self.order], variances

    def gather(self, folder: str, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Each pair's row of an array that has a bundle for each tile."""
        gathered = np.empty((len(self.rows), *shape))
        for array, pairs in self._arrays(folder, name):
            gathered[pairs] = np.take(array, self.rows[pairs], axis=0)
        return gathered

    def apply(self, weights: np.ndarray, folder: str, name: str, width: int) -> np.ndarray:
        """Each target's weighted sum (n, width) of its neighbours' rows."""
        total = np.zeros((len(self.points), width))
        for array, pairs in self._arrays(folder, name):
            add_rows(total, self.targets[pairs], weights[pairs], array, self.rows[pairs])
        return total

    def _arrays(self, folder: str, name: str) -> Iterator[tuple[np.ndarray, slice]]:
        for tile in np.flatnonzero(np.diff(self.starts)):
            yield self.shelf.get(f"{folder}/{tile}")[name], slice(*self.starts[tile : tile + 2])
