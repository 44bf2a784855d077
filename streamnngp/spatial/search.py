"""Neighbour sets that are exact across tile borders, and rows fetched by location id.

A location conditions on its nearest others, less any behind a barrier. One that reaches at least
half of its nearest keeps those. Any other looks through three times as many. A target, whose
nearest may all be one clump across a spit, then goes on to ever coarser levels of the order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamnngp.numerics.combine import copy_rows, seek
from streamnngp.numerics.search import neighbors
from streamnngp.numerics.search.barriers import Barrier
from streamnngp.numerics.search.neighbor_groups import search_in_groups
from streamnngp.numerics.search.neighbors import NONE, Nearest
from streamnngp.numerics.search.ordering import LAST
from streamnngp.numerics.search.partition import group
from streamnngp.spatial.tiling import ROW_BITS, Tiling
from streamnngp.storage.arrays import POINTS, Array
from streamnngp.storage.shelves import Shelf

ROW_MASK = (1 << ROW_BITS) - 1
_MANY = 4000  # queries; a small job need not compile the search in groups
_WIDER = 3
_ROUNDS, _THINNER = 6, 4
_PAIRS = 2**17  # that are tested at once


def find_nearest(
    shelf: Shelf,
    points: np.ndarray,
    ranks: np.ndarray,
    size: int,
    home: int | None = None,
    reach: np.ndarray | None = None,
) -> neighbors.Nearest:
    """Each point's `size` nearest locations of lower rank, within its squared `reach` if known.

    Unless `size` is 1, that reach must hold them all.
    A point searches its `home` tile, or else the nearest, and then only the tiles that lie
    within reach of its worst neighbour so far. One tile is open at a time.
    """
    tiling = Tiling.on(shelf)
    nearest = neighbors.no_neighbors(len(points), size)
    if reach is not None:
        nearest.squares[:, -1] = reach
    homes = np.full(len(points), home or 0)
    if home is None and len(tiling.counts) > 1:
        homes = neighbors.nearest_boxes(tiling.boxes, points)
    order, starts = group(homes, len(tiling.counts))

    def visit(tile: int, rows: np.ndarray) -> None:
        neighbors.search(tiling.tree(shelf, tile), tile << ROW_BITS, points, ranks, rows, nearest)

    for first in np.flatnonzero(np.diff(starts)).tolist():
        rows = order[starts[first] : starts[first + 1]]
        if size > 1 and len(rows) >= _MANY and points.shape[1] <= 4:
            tree = tiling.tree(shelf, first)
            visit(first, search_in_groups(tree, first << ROW_BITS, points, ranks, rows, nearest))
        else:
            visit(first, rows)
        if len(tiling.counts) == 1:
            break
        others, gaps, zone = _surroundings(tiling.boxes, first)
        rows = neighbors.leaving(zone, points, rows, nearest.squares)
        tiles = (tiling.boxes, tiling.first_ranks, first, others, gaps)
        queries, place, reached = (points, ranks, nearest.squares), 0, np.empty_like(rows)
        while place < len(others):
            place, left, count = neighbors.next_reached(*tiles, place, *queries, rows, reached)
            rows = rows[:left]
            if count:
                visit(others[place - 1], reached[:count])
    return nearest


def _surroundings(boxes: np.ndarray, tile: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The other tiles, nearest first; their distances; and a box that none of them enters."""
    others = np.delete(np.arange(len(boxes)), tile)
    (low, high), theirs = boxes[tile], boxes[others]
    apart = np.hstack([low - theirs[:, 1], theirs[:, 0] - high])
    gaps = np.linalg.norm(np.maximum(apart, 0), axis=1)
    # Each tile is shut out on the side where it is farthest. Lower sides are negated.
    sides, walls = apart.argmax(axis=1), np.full(apart.shape[1], np.inf)
    faces = np.hstack([-theirs[:, 1], theirs[:, 0]])
    np.minimum.at(walls, sides, faces[np.arange(len(others)), sides])
    order = np.argsort(gaps, kind="stable")
    return others[order], gaps[order], walls.reshape(2, -1) * [[-1], [1]]


def nearest_to_targets(shelf: Shelf, points: np.ndarray, size: int) -> neighbors.Nearest:
    """Each target's nearest locations, whatever their rank."""
    return find_nearest(shelf, points, np.full(len(points), LAST, np.uint64), size)


def by_tile(ids: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
    """For ascending ids: each tile, the slice of the ids that are in it, and their rows there."""
    start = 0
    while start < len(ids):
        tile = int(ids[start]) >> ROW_BITS
        stop = int(ids.searchsorted((tile + 1) << ROW_BITS))
        yield tile, slice(start, stop), ids[start:stop] & ROW_MASK
        start = stop


def fetch(shelf: Shelf, array: Array, ids: np.ndarray) -> np.ndarray:
    """The rows with these ascending ids, from an array that has a bundle for each tile."""
    parts = [np.take(array.of(shelf, tile), rows, axis=0) for tile, _, rows in by_tile(ids)]
    return np.concatenate(parts) if parts else array.of(shelf, 0)[:0].copy()


class Places(NamedTuple):
    """Ids in any order, grouped by tile so that several arrays can be read at them."""

    order: np.ndarray  # the position of each among the ids
    starts: np.ndarray  # (tiles + 1,)
    rows: np.ndarray  # in the tile

    @classmethod
    def of(cls, ids: np.ndarray) -> "Places":
        """Negative ids stand for no location, and are left out."""
        labels = (ids >> ROW_BITS) + 1
        order, starts = group(labels, labels.max(initial=0) + 1)
        return cls(order, starts[1:], ids[order] & ROW_MASK)

    def tiles(self) -> Iterator[tuple[int, slice]]:
        for tile in np.flatnonzero(np.diff(self.starts)).tolist():
            yield tile, slice(*self.starts[tile : tile + 2])

    def read(self, shelf: Shelf, array: Array, into: np.ndarray) -> np.ndarray:
        """Fill `into`, which has a row for each id, from an array with a bundle for each tile."""
        for tile, part in self.tiles():
            copy_rows(into, self.order[part], array.of(shelf, tile), self.rows[part])
        return into

    def ranks(self, shelf: Shelf) -> np.ndarray:
        """Each id's rank, or `LAST` for a negative id."""
        tiling, ranks = Tiling.on(shelf), np.full(len(self.order), LAST, np.uint64)
        for tile, part in self.tiles():
            ranks[self.order[part]] = tiling.tree(shelf, tile).ranks[self.rows[part]]
        return ranks


def fetch_ranks(shelf: Shelf, ids: np.ndarray) -> np.ndarray:
    return Places.of(ids).ranks(shelf)


def distinct(*ids: np.ndarray) -> np.ndarray:
    """The ascending ids that are in any of the arrays. `np.unique` hashes, which is far slower."""
    flat = [neighbors.outside(each, 0, 0) if each.ndim > 1 else each for each in ids]
    runs = [np.sort(each) if (each[1:] < each[:-1]).any() else each for each in flat]
    (ordered := np.concatenate([[neighbors.NONE], *runs])).sort(kind="stable")  # merges the runs
    return np.asarray(ordered[1:][ordered[1:] > ordered[:-1]])


def among(ids: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return seek(ascending, ids) >= 0


class Found(NamedTuple):
    ids: np.ndarray  # (n, m), nearest first, and then `NONE`
    reach: np.ndarray  # (n,), the squared distance within which a change could alter the set


def find_neighbors(
    shelf: Shelf,
    barrier: Barrier | None,
    points: np.ndarray,
    ranks: np.ndarray,
    size: int,
    home: int | None = None,
    reach: np.ndarray | None = None,
) -> Found:
    """The last two arguments are as for `find_nearest`."""
    return reachable(
        shelf, barrier, points, ranks, find_nearest(shelf, points, ranks, size, home, reach)
    )


def reachable(
    shelf: Shelf, barrier: Barrier | None, points: np.ndarray, ranks: np.ndarray, nearest: Nearest
) -> Found:
    """From the points' nearest locations, whose `ids` it changes."""
    found, size = Found(nearest.ids, nearest.squares[:, -1].copy()), nearest.ids.shape[1]
    if barrier is None:
        return found
    near, step = barrier.near_walls(points, found.reach), max(_PAIRS // size, 1)
    for rows in (near[start : start + step] for start in range(0, len(near), step)):
        given = found.ids[rows]
        found.ids[rows] = kept = _packed(_unblocked(shelf, barrier, points[rows], given), size)
        rows = rows[_are_few(kept) & (given[:, -1] != NONE)]
        for part in np.array_split(rows, _WIDER) if len(rows) * _WIDER > step else [rows]:
            if len(part):
                wider = _look_further(shelf, barrier, points[part], ranks[part], size)
                found.ids[part], found.reach[part] = wider
    return found


def out_of_reach(
    shelf: Shelf, barrier: Barrier, points: np.ndarray, nearest: Nearest
) -> np.ndarray:
    """Which of each point's nearest locations are behind the barrier."""
    near = barrier.near_walls(points, nearest.squares[:, -1])
    found = np.zeros(nearest.ids.shape, bool)
    found[near] = _unblocked(shelf, barrier, points[near], nearest.ids[near]) == NONE
    return found


def _look_further(
    shelf: Shelf, barrier: Barrier, points: np.ndarray, ranks: np.ndarray, size: int
) -> Found:
    found = Found(np.full((len(points), size), NONE), np.full(len(points), -1.0))
    rows, below = np.arange(len(points)), ranks
    for _ in range(_ROUNDS):
        ids, squares, their_ranks = find_nearest(shelf, points[rows], below, _WIDER * size)
        is_full = ids[:, -1] != NONE
        ids[squares <= found.reach[rows, None]] = NONE  # the last round has seen them
        ids = _unblocked(shelf, barrier, points[rows], ids)
        found.ids[rows] = _packed(np.hstack([found.ids[rows], ids]), size)
        last = np.minimum(np.sum(np.cumsum(ids != NONE, axis=1) < size, axis=1), ids.shape[1] - 1)
        found.reach[rows] = squares[np.arange(len(rows)), last]
        again = _are_few(found.ids[rows]) & is_full & (ranks[rows] == LAST)
        below = np.sort(their_ranks[again], axis=1)[:, ids.shape[1] // _THINNER]
        if not len(rows := rows[again]):
            break
    return found


def _unblocked(shelf: Shelf, barrier: Barrier, points: np.ndarray, ids: np.ndarray) -> np.ndarray:
    if not len(others := distinct(ids)):
        return ids
    sets = np.where(ids == NONE, NONE, np.searchsorted(others, ids))
    return np.where(barrier.blocks(points, fetch(shelf, POINTS, others), sets), NONE, ids)


def _packed(ids: np.ndarray, size: int) -> np.ndarray:
    """The first that are present, in each row."""
    return np.take_along_axis(ids, np.argsort(ids == NONE, axis=1, kind="stable")[:, :size], 1)


def _are_few(ids: np.ndarray) -> np.ndarray:
    return np.asarray(ids[:, (ids.shape[1] - 1) // 2] == NONE)
