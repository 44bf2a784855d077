"""From chunks of observations in any order to tiles of distinct, ranked locations.

A location's id is its tile's number in the high 32 bits and its row there in the low 32.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.combine import Pooled, pool
from streamnngp.numerics.search import ordering as orderings
from streamnngp.numerics.search.barriers import Barrier
from streamnngp.numerics.search.cells import highest_cut
from streamnngp.numerics.search.partition import Partition, group, locate, partition
from streamnngp.numerics.search.trees import SearchTree, build_tree
from streamnngp.runtime.runners import Runner, drop, run_each
from streamnngp.storage.shelves import MemoryShelf, Shelf

ROW_BITS = 32
_SAMPLE_PER_TILE = 1024  # puts a tile's count within about 3% of the estimate


class Rows(NamedTuple):
    """Observations as the engine takes them."""

    points: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,), relative noise precision
    columns: np.ndarray  # (n, q), regressors and response


class TalliedRows(NamedTuple):
    """Rows with integer counts, or *tallies*, that are summed when rows at one location are pooled.

    The first tally is the number of observations.
    """

    points: np.ndarray
    weight: np.ndarray
    columns: np.ndarray
    tallies: np.ndarray  # (n, k)


Chunk = Callable[[], Rows | TalliedRows]


class Tiling(NamedTuple):
    """The index of the tiles: what a task can know of them without opening any."""

    counts: np.ndarray  # (tiles,)
    boxes: np.ndarray  # (tiles, 2, d)
    lead_rows: np.ndarray  # (tiles,), the row of the lead: the location that wins the tile
    lead_ranks: np.ndarray  # (tiles,)
    leads: np.ndarray  # (tiles, d), the lead's point
    cuts: np.ndarray  # (tiles - 1,), the heights of the cuts between tiles; see `cells`
    first_ranks: np.ndarray  # (tiles,), no more than any of its ranks; a barrier may delay the lead

    @classmethod
    def on(cls, shelf: Shelf) -> "Tiling":
        index = shelf.get("tiles/index")
        return cls(**{"first_ranks": index["lead_ranks"]} | index)

    def tree(self, shelf: Shelf, tile: int) -> SearchTree:
        tree = SearchTree(**shelf.get(f"tiles/{tile}"))
        # The lead's rank depends on other tiles. It is kept in the index, so that a change
        # elsewhere leaves this tile's file as it is.
        tree.ranks[self.lead_rows[tile]] = self.lead_ranks[tile]
        return tree

    def summary(self, tile: int) -> tuple[Any, ...]:
        """One tile's part of the fields before `cuts`."""
        return tuple(each[tile] for each in self[:-2])


class Order(NamedTuple):
    """How locations are ranked."""

    name: str = "multiscale"
    barrier: Barrier | None = None

    def ranks(self, points: np.ndarray, cuts: np.ndarray, tile: int = 0) -> tuple[np.ndarray, int]:
        """For distinct, cell-sorted points. Also gives their lead's row."""
        if self.name == "multiscale":
            lead = int(np.argmin(ranks := orderings.multiscale_ranks(points, cuts)))
            return (self.barrier.postponed(points, ranks) if self.barrier else ranks), lead
        if self.name == "x":
            ranks = orderings.coordinate_ranks(points, tile)
        else:
            ranks = orderings.random_ranks(points)
        return ranks, int(np.argmin(ranks))


class Totals(NamedTuple):
    """Weighted sums over the data."""

    scatter: np.ndarray  # (q, q), of repeats about their locations' means
    squares: np.ndarray  # (q,), of those means


class Built(NamedTuple):
    size: int
    summary: tuple[Any, ...]
    totals: Totals
    emptied: np.ndarray  # the tallies of locations that lost all their observations


def ids_of(tile: int, count: int) -> np.ndarray:
    return (int(tile) << ROW_BITS) + np.arange(count)


def part_in(tile: int, ascending_ids: np.ndarray) -> slice:
    """Where the ids of this tile's locations lie among others."""
    find = ascending_ids.searchsorted
    return slice(find(tile << ROW_BITS), find((tile + 1) << ROW_BITS))


def sampling_rate(tile_size: int) -> float:
    return min(_SAMPLE_PER_TILE / tile_size, 1.0)


def build_tiles(
    runner: Runner,
    chunks: Sequence[Chunk],
    observations: int,
    ordering: Order,
    tile_size: int,
    shelf: Shelf,
    scratch: Shelf,
) -> tuple[Tiling, Totals]:
    """Put each tile's search tree on `shelf` and its pooled data on `scratch`."""
    if observations > tile_size and isinstance(scratch, MemoryShelf):  # which has room for them
        chunks = [_ReadTwice(chunk) for chunk in chunks]
    cells = _choose_cells(runner, chunks, observations, tile_size, strips=ordering.name == "x")
    built = build_cells(runner, chunks, cells, ordering, tile_size, shelf, scratch).values()
    totals = (np.sum(each, axis=0) for each in zip(*(tile.totals for tile in built), strict=True))
    return index_tiles([tile.summary for tile in built], ordering, shelf), Totals(*totals)


def build_cells(
    runner: Runner,
    chunks: Sequence[Chunk],
    cells: Partition,
    ordering: Order,
    tile_size: int,
    shelf: Shelf,
    scratch: Shelf,
) -> dict[int, Built]:
    """Make a tile of each cell that has rows, numbering them in order. Returns them by cell."""
    spans = defaultdict(list)
    scattered = run_each(runner, "scatter", _scatter, enumerate(chunks), cells, scratch)
    for number, starts in enumerate(scattered):
        for cell in np.flatnonzero(np.diff(starts)).tolist():
            spans[cell].append((number, starts[cell], starts[cell + 1]))
    tiles = [(tile, np.array(spans[cell])) for tile, cell in enumerate(sorted(spans))]
    built = run_each(runner, "order", _build, tiles, ordering, tile_size, shelf, scratch)
    drop(runner, scratch, "scattered")
    return dict(zip(sorted(spans), built, strict=True))


def index_tiles(summaries: Sequence[tuple[Any, ...]], ordering: Order, shelf: Shelf) -> Tiling:
    counts, boxes, lead_rows, lead_ranks, leads = map(np.array, zip(*summaries, strict=True))
    heights = [highest_cut(np.minimum(a, b), np.maximum(a, b))[0] for a, b in pairwise(leads)]
    cuts = np.array(heights, np.int32)
    if ordering.name == "multiscale":
        lead_ranks, _ = ordering.ranks(leads, cuts)
    first_ranks = np.zeros_like(lead_ranks) if ordering.barrier else lead_ranks
    tiling = Tiling(counts, boxes, lead_rows, lead_ranks, leads, cuts, first_ranks)
    shelf.put("tiles/index", tiling._asdict())
    return tiling


class _ReadTwice:
    """Keeps a chunk's rows from the first call for the second."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk, self.held = chunk, list[Rows | TalliedRows]()

    def __call__(self) -> Rows | TalliedRows:
        if self.held:
            return self.held.pop()
        self.held.append(self.chunk())
        return self.held[0]


def _choose_cells(
    runner: Runner, chunks: Sequence[Chunk], observations: int, tile_size: int, strips: bool
) -> Partition:
    if observations <= tile_size:
        return partition(np.empty((0, 1)), np.zeros(1), np.zeros(1), 0, strips)
    rate = sampling_rate(tile_size)
    samples, lows, highs = zip(*run_each(runner, "sample", _sample, chunks, rate), strict=True)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    return partition(np.concatenate(samples), low, high, rate * tile_size, strips)


def _sample(chunk: Chunk, rate: float) -> tuple[np.ndarray, list[float], list[float]]:
    points = chunk().points
    chosen = np.flatnonzero(np.random.default_rng(len(points)).random(len(points)) < rate)
    low, high = ([end(axis) for axis in points.T] for end in (np.min, np.max))
    return points.take(chosen, 0), low, high


def _scatter(numbered: tuple[int, Chunk], cells: Partition, scratch: Shelf) -> np.ndarray:
    number, chunk = numbered
    rows = chunk()
    order, starts = group(locate(cells, rows.points), cells.cells)
    grouped = {name: np.take(each, order, axis=0) for name, each in rows._asdict().items()}
    scratch.put(f"scattered/{number}", grouped)
    return starts


def _collect(spans: np.ndarray, tile_size: int, scratch: Shelf) -> Pooled:
    """Pool a tile's rows as they arrive, because one location may have any number of repeats."""
    held: list[TalliedRows] = []
    fresh, scatters = 0, []
    for index, (number, start, stop) in enumerate(spans):
        arrays = {
            name: a[start:stop].copy() for name, a in scratch.get(f"scattered/{number}").items()
        }
        arrays.setdefault("tallies", np.sign(arrays["weight"]).astype(np.int32)[:, None])
        held.append(TalliedRows(**arrays))
        fresh += stop - start
        if fresh > 2 * tile_size or index == len(spans) - 1:
            pooled = pool(*map(np.concatenate, zip(*held, strict=True)))
            scatters.append(pooled.scatter)
            held, fresh = [TalliedRows(pooled.points, *pooled[2:5])], 0
    return pooled._replace(scatter=np.sum(scatters, axis=0))


def _build(
    numbered: tuple[int, np.ndarray], ordering: Order, tile_size: int, shelf: Shelf, scratch: Shelf
) -> Built:
    tile, spans = numbered
    pooled = _collect(spans, tile_size, scratch)
    totals = Totals(pooled.scatter, np.dot(pooled.weight, pooled.columns**2))
    tallied = pooled.tallies.shape[1] > 1
    # Among plain rows, a location without observations is a latent node, and stays.
    gone = (pooled.tallies[:, 0] == 0) & tallied
    emptied = pooled.tallies[gone]
    if gone.all():
        return Built(0, (), totals, emptied)
    if gone.any():
        pooled = pool(*(each[~gone] for each in (pooled.points, *pooled[2:5])))
    ranks, lead = ordering.ranks(pooled.points, pooled.cuts, tile)
    tree, order = build_tree(pooled.points, ranks, pooled.cuts)
    shelf.put(f"tiles/{tile}", tree._asdict())
    weight, columns, tallies = (np.take(each, order, axis=0) for each in pooled[2:5])
    scratch.put(
        f"data/{tile}",
        {"weight": weight, "columns": columns, "count": tallies[:, 0].astype(np.int32)},
    )
    if tallied:
        scratch.put(f"tallies/{tile}", {"tallies": tallies})
    lead = int(np.argmax(order == lead))
    summary = (len(order), tree.boxes[0].copy(), lead, tree.ranks[lead], tree.points[lead].copy())
    return Built(len(order), summary, totals, emptied)
