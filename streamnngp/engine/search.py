"""Neighbour sets that are exact across tile borders, and rows fetched by location id."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from streamnngp.engine.tiling import ROW_BITS, Tiling
from streamnngp.numerics import neighbors
from streamnngp.numerics.partition import group
from streamnngp.storage.shelves import Shelf

ROW_MASK = (1 << ROW_BITS) - 1


def find_nearest(
    shelf: Shelf, points: np.ndarray, ranks: np.ndarray, size: int, home: int | None = None
) -> neighbors.Nearest:
    """Each point's `size` nearest locations of lower rank.

    A point searches its `home` tile, or else the nearest, and then only the tiles that lie
    within reach of its worst neighbour so far. One tile is open at a time.
    """
    tiling = Tiling.on(shelf)
    nearest = neighbors.no_neighbors(len(points), size)
    homes = (
        neighbors.nearest_boxes(tiling.boxes, points)
        if home is None
        else np.full(len(points), home)
    )
    order, starts = group(homes, len(tiling.counts))

    def visit(tile: int, rows: np.ndarray) -> None:
        neighbors.search(tiling.tree(shelf, tile), tile << ROW_BITS, points, ranks, rows, nearest)

    for first in np.flatnonzero(np.diff(starts)).tolist():
        rows = order[starts[first] : starts[first + 1]]
        visit(first, rows)
        low, high = tiling.boxes[first]
        apart = np.maximum(np.maximum(tiling.boxes[:, 0] - high, low - tiling.boxes[:, 1]), 0)
        # How far another tile must be, at least, from any point in the first one's box.
        gaps = np.linalg.norm(apart, axis=1)
        spans = neighbors.spans(tiling.boxes, first, points, rows, nearest.squares)
        for tile in np.argsort(gaps, kind="stable"):
            if tile == first:
                continue
            if gaps[tile] > 0:
                rows, spans = rows[spans >= gaps[tile]], spans[spans >= gaps[tile]]
                if not len(rows):
                    break
            reached = neighbors.within_reach(tiling.boxes, tile, points, rows, nearest.squares)
            reached = reached[ranks[reached] > tiling.lead_ranks[tile]]
            if len(reached):
                visit(tile, reached)
    return nearest


def by_tile(ids: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
    """For ascending ids: each tile, the slice of the ids that are in it, and their rows there."""
    edges = np.flatnonzero(np.diff(ids >> ROW_BITS, prepend=-1, append=-1))
    for start, stop in pairwise(edges):
        yield int(ids[start] >> ROW_BITS), slice(start, stop), ids[start:stop] & ROW_MASK


def fetch(shelf: Shelf, folder: str, name: str, ids: np.ndarray) -> np.ndarray:
    """The rows with these ascending ids, from an array that has a bundle for each tile."""
    parts = [
        np.take(shelf.get(f"{folder}/{tile}")[name], rows, axis=0) for tile, _, rows in by_tile(ids)
    ]
    return np.concatenate(parts) if parts else shelf.get(f"{folder}/0")[name][:0].copy()


def fetch_ranks(shelf: Shelf, ids: np.ndarray) -> np.ndarray:
    tiling, ranks = Tiling.on(shelf), np.empty(len(ids), np.uint64)
    for tile, places, rows in by_tile(ids):
        ranks[places] = tiling.tree(shelf, tile).ranks[rows]
    return ranks


def distinct(*ids: np.ndarray) -> np.ndarray:
    """The ascending ids that are in any of the arrays. `np.unique` hashes, which is far slower."""
    ordered = np.sort(neighbors.outside(np.concatenate([each.ravel() for each in ids]), 0, 0))
    return ordered[np.diff(ordered, prepend=-1) > 0]


def among(ids: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return np.r_[ascending, -1][np.searchsorted(ascending, ids)] == ids
