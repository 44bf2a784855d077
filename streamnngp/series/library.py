"""An image of each step, on places that all steps share. Patterns are made from these.

The *nodes* are those places: one for each small cell that has ever held an observation, at the mean
of those that it first held. So on a grid they are the pixels, and for stations the stations. A
step's image has, at each node, the mean of its observations that are nearest to that node, or NaN.
The covariates' effect at that step is left out, or the patterns would spread it between the nodes.

An image depends on its own step alone. So adding a step costs the same however many there are,
removing one unlearns it, and an image can outlive its observations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product, starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.numerics.search.cells import sort_by_cell
from streamnngp.numerics.search.neighbors import Nearest
from streamnngp.runtime.plan import FULL_TILE
from streamnngp.runtime.runners import run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.spatial.search import Places, by_tile, nearest_to_targets
from streamnngp.spatial.tiling import Chunk, Order, Rows, Tiling, build_tiles, ids_of
from streamnngp.storage.arrays import COLUMNS, POINTS
from streamnngp.storage.saved import SavedLibrary
from streamnngp.storage.shelves import DiskShelf, Shelf

_SAMPLE = 16_000  # nodes
_NOVEL = 0.002  # the share of new observations that may be left out, for lack of a node
_SHIFTED, _PROBED = 0.3, 7  # the share of rows that ends repeating, judged by one in so many
_MOST_NODES = 8  # times those of the fullest image, before any such rows end it
_BESIDE = 12  # nodes, of which a clear swath is sure to have a value at one
_BYTES_EACH = 600


class Mesh(NamedTuple):
    spacing: float  # between the observations of one step
    repeats: bool  # whether steps observe the same places
    curved: bool  # whether the points are on a sphere, whose surface cuts through more cells

    @property
    def cell(self) -> float:
        return self.spacing * (0.02 if self.repeats else 0.6) * (1.2 if self.curved else 1.0)


@dataclass(frozen=True)
class Library:
    """Points are embedded coordinates, without time or anisotropy."""

    shelf: Shelf
    mesh: Mesh
    counts: Mapping[int, int]  # for each step that has an image, the nodes that it has values at
    slopes: Mapping[int, Sequence[float]] = field(default_factory=dict)  # of its covariates

    @property
    def tiles(self) -> range:
        return range(len(Tiling.on(self.shelf).counts))

    def nearest(self, points: np.ndarray, size: int) -> Nearest:
        return nearest_to_targets(self.shelf, points, min(size, Tiling.on(self.shelf).counts.sum()))

    def values(self, ids: np.ndarray, steps: Sequence[int]) -> np.ndarray:
        """The images' values (n, steps) at the nodes with these ascending ids."""
        found = np.full((len(steps), len(ids)), np.nan)
        for tile, part, rows in by_tile(ids):
            for image, step in zip(found, steps, strict=True):
                if self.shelf.has(key := _key(step, tile)):
                    saved = self.shelf.get(key)
                    image[part] = saved["deviation"][rows].astype(float) + saved["level"]
        return np.ascontiguousarray(found.T)

    def slopes_of(self, steps: Sequence[int]) -> np.ndarray:
        """(steps, p). An image from store format 2 has none taken out, which counts as 0."""
        none = [0.0] * max(map(len, self.slopes.values()), default=0)
        return np.reshape(
            [self.slopes.get(step) or none for step in steps], (len(steps), len(none))
        )

    def sees(self, step: int, points: np.ndarray) -> np.ndarray:
        """Whether each point was clear at a step."""
        ids = self.nearest(points, 1 if self.mesh.repeats else _BESIDE).ids
        nodes, places = np.unique(ids, return_inverse=True)
        return np.asarray(np.isfinite(self.values(nodes, [step]))[places, 0].any(axis=1))


class Held(NamedTuple):
    """A library, and what its images were made from."""

    folder: Path
    record: SavedLibrary

    @property
    def library(self) -> Library:
        counts = {step: image.nodes for step, image in self.record.images.items()}
        slopes = {step: image.slopes for step, image in self.record.images.items()}
        return Library(DiskShelf(self.folder), Mesh(**self.record.mesh), counts, slopes)

    @property
    def taught(self) -> dict[int, list[str]]:
        return {step: image.granules for step, image in self.record.images.items()}


def learned(
    work: Workspace,
    mesh: Mesh,
    old: Library | None,
    kept: Sequence[int],
    new: Mapping[int, Sequence[Chunk]],
    rows: int,
    spare: Callable[[], Shelf],
) -> Library:
    """A library on `work.shelf`, of some `kept` steps of the old one, and the `new` ones.

    Their chunks have so many `rows` in all, whose one column is the response. `spare` gives an
    empty shelf.
    """
    runner, shelf, scratch = work.runner, work.shelf, work.scratch
    chunks = list(enumerate(chunk for each in new.values() for chunk in each))
    novel = [chunk for _, chunk in chunks]
    if old is not None:
        if mesh.repeats and _has_stopped_repeating(work, old, chunks, rows):
            old = replace(old, mesh=(mesh := mesh._replace(repeats=False)))
        counts = run_each(runner, "locate", _locate, chunks, old, scratch)
        novel = [partial(_novel, scratch, number) for number, count in enumerate(counts) if count]
        rows, novel = sum(counts), novel if sum(counts) > _NOVEL * rows else []
    library = Library(shelf, mesh, {})
    if novel:
        _make_nodes(work, mesh, novel, rows, old, spare)
        run_each(runner, "locate", _locate, chunks, library, scratch)
        run_each(runner, "learn", _transfer, library.tiles if kept else (), old, kept, shelf)
    else:
        assert old is not None
        keys = [f"tiles/{tile}" for tile in (*old.tiles, "index", "sample")]
        for key in keys + list(starmap(_key, product(kept, old.tiles))):
            if old.shelf.has(key):
                shelf.adopt(key, old.shelf, key)
    ends = np.cumsum([0, *map(len, new.values())]).tolist()
    jobs = [(step, range(*ends[number : number + 2])) for number, step in enumerate(new)]
    made = dict(zip(new, run_each(runner, "learn", _image, jobs, shelf, scratch), strict=True))
    before = {step: old.counts[step] for step in kept} if old else {}
    return Library(shelf, mesh, dict(sorted((before | made).items())))


def _has_stopped_repeating(
    work: Workspace, old: Library, chunks: Sequence[tuple[int, Chunk]], rows: int
) -> bool:
    """If swaths join a grid, a node for each of their places would never end."""
    crowded = Tiling.on(old.shelf).counts.sum() > _MOST_NODES * max(old.counts.values(), default=0)
    beside = sum(run_each(work.runner, "locate", _count_beside, chunks, old))
    return bool(beside > (_NOVEL if crowded else _SHIFTED) * rows)


def _count_beside(numbered: tuple[int, Chunk], library: Library) -> int:
    """About how many rows are near a node, but not on it."""
    points, mesh = numbered[1]().points[::_PROBED], library.mesh
    distances = np.sqrt(library.nearest(np.ascontiguousarray(points), 1).squares)
    return _PROBED * int(np.sum((distances > mesh.cell) & (distances < mesh.spacing / 2)))


def _key(step: int, tile: int) -> str:
    return f"images/{step}.{tile}"


def _locate(numbered: tuple[int, Chunk], library: Library, scratch: Shelf) -> int:
    """Keep a chunk's rows by their nearest nodes, and count those that have none near."""
    number, rows = numbered[0], numbered[1]()
    order = sort_by_cell(rows.points)[0]
    ids, squares, _ = library.nearest(points := rows.points[order], 1)
    far = squares[:, 0] > library.mesh.cell**2
    places = Places.of(np.where(far, -1, ids[:, 0]))
    order = order[places.order]
    scratch.put(f"places/{number}", places._asdict())
    scratch.put(
        f"located/{number}",
        {"weight": rows.weight[order], "value": rows.columns[order, 0], "novel": points[far]},
    )
    return int(far.sum())


def _novel(scratch: Shelf, number: int) -> Rows:
    return _bare(scratch.get(f"located/{number}")["novel"])


def _bare(points: np.ndarray) -> Rows:
    return Rows(points, np.ones(len(points)), np.zeros((len(points), 1)))


def _make_nodes(
    work: Workspace,
    mesh: Mesh,
    chunks: Sequence[Chunk],
    rows: int,
    old: Library | None,
    spare: Callable[[], Shelf],
) -> None:
    size = work.budget.tile_size or work.budget.rows(_BYTES_EACH, FULL_TILE)
    snapped = [partial(_snapped, chunk, mesh.cell) for chunk in chunks]
    cells = spare()
    pooled = spare()
    counts = build_tiles(work.runner, snapped, rows, Order(), size, cells, pooled)[0].counts
    nodes = [partial(_cell_means, pooled, tile, mesh.cell) for tile in range(len(counts))]
    count = int(counts.sum())
    if old is not None:
        nodes += [partial(_old_nodes, old.shelf, tile) for tile in old.tiles]
        count += int(Tiling.on(old.shelf).counts.sum())
    tiling, _ = build_tiles(work.runner, nodes, count, Order(), size, work.shelf, spare())
    tiles = range(len(tiling.counts))
    parts = run_each(work.runner, "sample", _sample, tiles, _SAMPLE / count, work.shelf)
    ids, points, lots = map(np.concatenate, zip(*parts, strict=True))
    work.shelf.put("tiles/sample", {"ids": ids, "points": points, "order": np.argsort(lots)})


def _snapped(chunk: Chunk, cell: float) -> Rows:
    points = chunk().points
    return Rows(np.floor(points / cell) + 0.0, np.ones(len(points)), points)


def _cell_means(pooled: Shelf, tile: int, cell: float) -> Rows:
    grain = 2.0 ** np.floor(np.log2(cell) - 12)  # so that the order of summing leaves no trace
    return _bare(np.round(COLUMNS.of(pooled, tile) / grain) * grain + 0.0)


def _old_nodes(shelf: Shelf, tile: int) -> Rows:
    return _bare(POINTS.of(shelf, tile))


def _sample(tile: int, rate: float, shelf: Shelf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points = POINTS.of(shelf, tile)
    chosen = (lots := uniforms(location_keys(points), 0)) < rate
    return ids_of(tile, len(points))[chosen], points[chosen], lots[chosen]


def _transfer(tile: int, old: Library, steps: Sequence[int], shelf: Shelf) -> None:
    """Copy images to a new tile. At its new nodes they have no value."""
    ids, squares, _ = old.nearest(POINTS.of(shelf, tile), 1)
    same = np.flatnonzero(squares[:, 0] == 0)
    same = same[np.argsort(ids[same, 0])]
    for step in steps:
        values = np.full(len(ids), np.nan)
        values[same] = old.values(ids[same, 0], [step])[:, 0]
        _put(shelf, step, tile, values)


def _image(job: tuple[int, range], shelf: Shelf, scratch: Shelf) -> int:
    (step, chunks), sizes = job, Tiling.on(shelf).counts
    spans: dict[int, list[tuple[int, slice]]] = {}
    for chunk in chunks:
        for tile, part in Places(**scratch.get(f"places/{chunk}")).tiles():
            spans.setdefault(tile, []).append((chunk, part))
    count = 0
    for tile, parts in spans.items():
        weight, total = np.zeros((2, sizes[tile]))
        for chunk, part in parts:
            rows = scratch.get(f"places/{chunk}")["rows"][part]
            located = scratch.get(f"located/{chunk}")
            np.add.at(weight, rows, located["weight"][part])
            np.add.at(total, rows, located["weight"][part] * located["value"][part])
        count += _put(shelf, step, tile, total / np.where(weight > 0, weight, np.nan))
    return count


def _put(shelf: Shelf, step: int, tile: int, values: np.ndarray) -> int:
    if count := int(np.isfinite(values).sum()):
        level = np.nanmean(values)
        saved = {"level": np.array(level), "deviation": (values - level).astype(np.float32)}
        shelf.put(_key(step, tile), saved)
    return count
