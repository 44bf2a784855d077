"""The neighbour sets that a location conditions on: its nearest, less any behind a barrier.

A location that reaches at least half of its nearest keeps those. Any other looks through three
times as many. A target, whose nearest may all be one clump across a spit, then goes on to ever
coarser levels of the order.
"""

from typing import NamedTuple

import numpy as np

from streamnngp.engine.search import distinct, fetch, find_nearest
from streamnngp.numerics.barriers import Barrier
from streamnngp.numerics.neighbors import NONE, Nearest
from streamnngp.numerics.ordering import LAST
from streamnngp.storage.shelves import Shelf

_WIDER = 3
_ROUNDS, _THINNER = 6, 4
_PAIRS = 2**17  # that are tested at once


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
    near, found = (
        barrier.near_walls(points, nearest.squares[:, -1]),
        np.zeros(nearest.ids.shape, bool),
    )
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
    return np.where(
        barrier.blocks(points, fetch(shelf, "tiles", "points", others), sets), NONE, ids
    )


def _packed(ids: np.ndarray, size: int) -> np.ndarray:
    """The first that are present, in each row."""
    return np.take_along_axis(ids, np.argsort(ids == NONE, axis=1, kind="stable")[:, :size], 1)


def _are_few(ids: np.ndarray) -> np.ndarray:
    return np.asarray(ids[:, (ids.shape[1] - 1) // 2] == NONE)
