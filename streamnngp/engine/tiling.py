"""From chunks of observations in any order to tiles of distinct, ranked locations.

A location's id is its tile's number in the high 32 bits and its row there in the low 32.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamnngp.engine.runners import Runner, Step, run_each
from streamnngp.numerics import ordering as orderings
from streamnngp.numerics.cells import highest_cut
from streamnngp.numerics.neighbors import SearchTree, build_tree
from streamnngp.numerics.partition import Partition, group, locate, partition
from streamnngp.numerics.repeats import Pooled, pool
from streamnngp.storage.shelves import Shelf

ROW_BITS = 32
_SAMPLE_PER_TILE = 1024  # puts a tile's count within about 3% of the estimate


class Rows(NamedTuple):
    """Observations as the engine takes them."""

    points: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,), relative noise precision
    columns: np.ndarray  # (n, q), regressors and response


Chunk = Callable[[], Rows]


class Tiling(NamedTuple):
    """All that a task knows of the tiles that it does not open."""

    counts: np.ndarray  # (tiles,)
    boxes: np.ndarray  # (tiles, 2, d)
    lead_rows: np.ndarray  # (tiles,), the row of lowest rank
    lead_ranks: np.ndarray  # (tiles,)
    cuts: np.ndarray  # (tiles - 1,), the heights of the cuts between tiles

    @classmethod
    def on(cls, shelf: Shelf) -> "Tiling":
        return cls(**shelf.get("tiles/index"))

    def tree(self, shelf: Shelf, tile: int) -> SearchTree:
        tree = SearchTree(**shelf.get(f"tiles/{tile}"))
        # The one rank that depends on other tiles is kept outside the tile's own file.
        tree.ranks[self.lead_rows[tile]] = self.lead_ranks[tile]
        return tree


class Totals(NamedTuple):
    """Weighted sums over all the data."""

    scatter: np.ndarray  # (q, q), of repeats about their locations' means
    squares: np.ndarray  # (q,), of those means


class _Built(NamedTuple):
    size: int
    box: np.ndarray
    lead_row: int
    lead_rank: int
    lead: np.ndarray
    scatter: np.ndarray
    squares: np.ndarray


def build_tiles(
    runner: Runner,
    chunks: Sequence[Chunk],
    observations: int,
    ordering: str,
    tile_size: int,
    shelf: Shelf,
    scratch: Shelf,
) -> tuple[Tiling, Totals]:
    """Put each tile's search tree on `shelf` and its pooled data on `scratch`."""
    cells = _choose_cells(runner, chunks, observations, tile_size, strips=ordering == "x")
    pieces = defaultdict(list)
    for number, starts in enumerate(
        run_each(runner, "scatter", _scatter, enumerate(chunks), cells, scratch)
    ):
        for cell in np.flatnonzero(np.diff(starts)):
            pieces[cell].append((number, starts[cell], starts[cell + 1]))
    steps = {
        tile: Step(_build, (tile, np.array(pieces[cell]), ordering, tile_size, shelf, scratch))
        for tile, cell in enumerate(sorted(pieces))
    }
    built = runner.run("order", steps, list(steps))
    scratch.drop("scattered")

    counts, boxes, lead_rows, ranks, leads, scatters, squares = zip(*built, strict=True)
    lead_points, lead_ranks = np.array(leads), np.array(ranks, np.uint64)
    pairs = pairwise(lead_points)
    cuts = np.array(
        [highest_cut(np.minimum(a, b), np.maximum(a, b))[0] for a, b in pairs], np.int32
    )
    if ordering == "multiscale":
        lead_ranks = orderings.multiscale_ranks(lead_points, cuts)
    tiling = Tiling(np.array(counts), np.array(boxes), np.array(lead_rows), lead_ranks, cuts)
    shelf.put("tiles/index", tiling._asdict())
    return tiling, Totals(np.sum(scatters, axis=0), np.sum(squares, axis=0))


def _choose_cells(
    runner: Runner, chunks: Sequence[Chunk], observations: int, tile_size: int, strips: bool
) -> Partition:
    if observations <= tile_size:
        return partition(np.empty((0, 1)), np.zeros(1), np.zeros(1), 0, strips)
    rate = min(_SAMPLE_PER_TILE / tile_size, 1.0)
    samples, lows, highs = zip(*run_each(runner, "sample", _sample, chunks, rate), strict=True)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    return partition(np.concatenate(samples), low, high, rate * tile_size, strips)


def _sample(chunk: Chunk, rate: float) -> tuple[np.ndarray, list[float], list[float]]:
    points = chunk().points
    chosen = np.random.default_rng(len(points)).random(len(points)) < rate
    return points[chosen], [axis.min() for axis in points.T], [axis.max() for axis in points.T]


def _scatter(numbered: tuple[int, Chunk], cells: Partition, scratch: Shelf) -> np.ndarray:
    number, chunk = numbered
    rows = chunk()
    order, starts = group(locate(cells, rows.points), cells.cells)
    grouped = Rows(*(np.take(each, order, axis=0) for each in rows))
    scratch.put(f"scattered/{number}", grouped._asdict())
    return starts


def _collect(pieces: np.ndarray, tile_size: int, scratch: Shelf) -> Pooled:
    """Pool a tile's rows as they come, for one location may have any number of repeats."""
    held: list[tuple[np.ndarray, ...]] = []
    fresh, scatter = 0, 0.0
    for index, (number, start, stop) in enumerate(pieces):
        held.append(tuple(a[start:stop].copy() for a in Rows(**scratch.get(f"scattered/{number}"))))
        fresh += stop - start
        if fresh > 2 * tile_size or index == len(pieces) - 1:
            pooled = pool(*(np.concatenate(parts) for parts in zip(*held, strict=True)))
            scatter = scatter + pooled.scatter  # type: ignore[assignment]
            held, fresh = [(pooled.points, pooled.weight, pooled.columns)], 0
    return pooled._replace(scatter=np.asarray(scatter))


def _build(
    tile: int, pieces: np.ndarray, ordering: str, tile_size: int, shelf: Shelf, scratch: Shelf
) -> _Built:
    pooled = _collect(pieces, tile_size, scratch)
    if ordering == "multiscale":
        ranks = orderings.multiscale_ranks(pooled.points, pooled.cuts)
    elif ordering == "x":
        ranks = orderings.coordinate_ranks(pooled.points, tile)
    else:
        ranks = orderings.random_ranks(pooled.points)
    tree, order = build_tree(pooled.points, ranks, pooled.cuts)
    shelf.put(f"tiles/{tile}", tree._asdict())
    data = {"weight": pooled.weight[order], "columns": np.take(pooled.columns, order, axis=0)}
    scratch.put(f"data/{tile}", data)
    lead = int(np.argmin(tree.ranks))
    box, point = tree.boxes[0].copy(), tree.points[lead].copy()
    squares = pooled.weight @ pooled.columns**2
    return _Built(len(order), box, lead, int(tree.ranks[lead]), point, pooled.scatter, squares)
