"""Which locations a change reaches, found by geometry rather than from stored neighbour sets.

A location conditions on every location of lower rank within its *reach*, the distance to its
farthest neighbour. So reaches, at one number a location, stand in for the sets in reverse.
"""

from typing import NamedTuple

import numpy as np

from streamnngp.engine.retiling import Retiling
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.search import among, distinct, fetch, fetch_ranks, find_nearest
from streamnngp.engine.tiling import ROW_BITS, Tiling, ids_of
from streamnngp.numerics import neighbors
from streamnngp.numerics.cells import sort_by_cell
from streamnngp.numerics.ordering import LAST
from streamnngp.numerics.trees import SearchTree, build_tree
from streamnngp.storage.shelves import Shelf


class Change(NamedTuple):
    rows: np.ndarray  # ids whose neighbour sets may have changed
    touched: np.ndarray  # those, ids whose data changed, and ids that were in a set that changed


def find_change(runner: Runner, retiling: Retiling, size: int) -> Change:
    """Also puts on the scratch shelf the old reach of every tile's locations."""
    old, tiles = retiling.old, range(len(retiling.kept))
    found = zip(*run_each(runner, "compare", _compare, tiles, retiling), strict=True)
    moved, moved_ranks, edited = map(np.concatenate, found)
    points = np.r_[
        fetch(retiling.shelf, "tiles", "points", moved),
        fetch(old, "tiles", "points", retiling.removed),
    ]
    ranks = np.r_[moved_ranks, fetch_ranks(old, retiling.removed)]
    rows = distinct(moved, dependents(runner, points, ranks, retiling.shelf, retiling.scratch))

    origins = retiling.origins(rows)
    former = distinct(origins, retiling.removed)
    pieces = np.array_split(former, len(former) // 50_000 + 1)
    parents = run_each(runner, "neighbors", _old_parents, pieces, retiling, size)
    return Change(rows, distinct(rows, edited, *parents))


def _compare(tile: int, retiling: Retiling) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ids that are new or have a new rank, the lower of their ranks, and the ids edited."""
    tiling, kept, key = Tiling.on(retiling.shelf), retiling.kept[tile], f"reach/{tile}"
    if kept >= 0:
        retiling.scratch.adopt(key, retiling.old, f"reach/{kept}")
        ids = np.array([tile << ROW_BITS | tiling.lead_rows[tile]])
    else:
        ids = ids_of(tile, tiling.counts[tile])
        retiling.scratch.put(key, {"squares": retiling.carried("reach", "squares", ids)})
    origins, ranks = retiling.origins(ids), fetch_ranks(retiling.shelf, ids)
    known = np.flatnonzero(origins >= 0)
    known = known[np.argsort(origins[known], kind="stable")]
    old_ranks = np.full(len(ids), LAST, np.uint64)
    old_ranks[known] = fetch_ranks(retiling.old, origins[known])
    moved = ranks != old_ranks
    return ids[moved], np.minimum(ranks, old_ranks)[moved], tile << ROW_BITS | retiling.edited(tile)


def _old_parents(origins: np.ndarray, retiling: Retiling, size: int) -> np.ndarray:
    """The new ids of these old locations' old neighbours."""
    old = retiling.old
    sets = find_nearest(
        old, fetch(old, "tiles", "points", origins), fetch_ranks(old, origins), size
    )
    parents = distinct(sets.ids)
    parents = parents[~among(parents, retiling.removed)]
    anywhere = np.full(len(parents), LAST, np.uint64)
    return find_nearest(retiling.shelf, fetch(old, "tiles", "points", parents), anywhere, 1).ids[
        :, 0
    ]


def dependents(
    runner: Runner, points: np.ndarray, ranks: np.ndarray, shelf: Shelf, scratch: Shelf
) -> np.ndarray:
    """The ascending ids of the locations that reach any of these distinct points and follow it."""
    if not len(points):
        return np.empty(0, np.int64)
    order, cuts = sort_by_cell(points)
    scratch.put("sources/tree", build_tree(points[order], ranks[order], cuts)[0]._asdict())
    tiles = range(len(Tiling.on(shelf).counts))
    return np.concatenate(run_each(runner, "dependents", _dependents, tiles, shelf, scratch))


def _dependents(tile: int, shelf: Shelf, scratch: Shelf) -> np.ndarray:
    tree, reach = Tiling.on(shelf).tree(shelf, tile), scratch.get(f"reach/{tile}")["squares"]
    return tile << ROW_BITS | neighbors.reaching(
        tree, reach, SearchTree(**scratch.get("sources/tree"))
    )
