"""The first steps of every nearest-neighbour model: tiles, the ordering and neighbour sets."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamnngp.engine.dissection import Tree, dissect
from streamnngp.engine.plan import Budget, Plan, format_bytes
from streamnngp.engine.runners import InlineRunner, Runner
from streamnngp.engine.system import build_neighbors
from streamnngp.engine.tiling import Chunk, Tiling, Totals, build_tiles
from streamnngp.errors import InputError
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Specification
from streamnngp.storage.shelves import Bundle, MemoryShelf, Shelf

logger = logging.getLogger("streamnngp")

_TILED_DIMENSIONS = 4  # with more, nearly every location would be on some tile's border
# From here on, descent beats the tree even after its import and compilation.
_DESCENT_DIMENSIONS, _DESCENT_ROWS = 12, 100_000


@dataclass(frozen=True)
class Workspace:
    """Where a fit runs. What prediction needs goes on `shelf`, and the rest on `scratch`."""

    runner: Runner
    budget: Budget
    shelf: Shelf
    scratch: Shelf
    # Whether the shelves may hold the finished stages of the same job.
    resumable: bool = field(default=False, kw_only=True)

    def once(self, name: str, stage: Callable[[], Bundle | None]) -> Bundle:
        """Run a stage and keep its small results, unless that has been done."""
        if not self.resumable:
            return stage() or {}
        if not self.scratch.has(f"done/{name}"):
            self.scratch.put(f"done/{name}", stage() or {})
        return self.scratch.get(f"done/{name}")

    @classmethod
    def in_memory(cls, rows: int) -> "Workspace":
        """One tile in the calling thread, for rows that the caller knows it can afford."""
        budget = Budget(2**62, 1, tile_size=max(rows, 1))
        return cls(InlineRunner(), budget, MemoryShelf(), MemoryShelf())


@dataclass(frozen=True)
class Layout:
    """All that does not depend on the kernel or on delta2."""

    plan: Plan
    tree: Tree
    locations: int
    totals: Totals
    recall: float | None = None  # of an approximate search

    @property
    def tiles(self) -> range:
        return self.tree[-1].tiles


def lay_out(
    work: Workspace, model: Specification, chunks: Sequence[Chunk], extra_rows: int = 0
) -> Layout:
    """`extra_rows` counts the rows of the chunks that are latent nodes rather than data."""
    settings, design, stage = model.settings, model.design, work.runner.progress.stage
    dimensions = len(design.trend_axes) + (model.space.time_scale is not None)
    columns, rows = len(design.names) + 1, model.observations + extra_rows
    approximate, budget = _searches_approximately(settings, dimensions, rows), work.budget
    if approximate or dimensions > _TILED_DIMENSIONS:
        budget = _for_one_tile(budget, rows, 4 * settings.neighbors, dimensions + columns)
    plan = Plan.for_fit(budget, settings.neighbors, dimensions + columns)
    shelves = (work.shelf, work.scratch)

    def order() -> Bundle:
        work.scratch.require(rows * 16 * (dimensions + columns + 3))
        tiling, totals = build_tiles(
            work.runner, chunks, rows, settings.ordering, plan.tile_size, *shelves
        )
        work.scratch.require(plan.disk_bytes(int(tiling.counts.sum()), columns, model.draws))
        return totals._asdict()

    def search() -> Bundle:
        build_neighbors(work.runner, min(settings.neighbors, locations), *shelves, approximate)
        return {"recall": work.scratch.get("neighbors/0").get("recall", np.array(1.0))}

    with stage("order"):
        totals = Totals(**work.once("order", order))
    tiling = Tiling.on(work.shelf)
    locations = int(tiling.counts.sum())
    with stage("neighbors"):
        found = work.once("neighbors", search)
    recall = float(found["recall"]) if approximate else None
    if recall is not None:
        logger.info("The approximate search found %.1f%% of the true neighbours", 100 * recall)
    tree = dissect(tiling.cuts, chain=settings.ordering == "x")
    return Layout(plan, tree, locations, totals, recall)


def _searches_approximately(settings: Settings, dimensions: int, rows: int) -> bool:
    if settings.search == "auto":
        return dimensions >= _DESCENT_DIMENSIONS and rows >= _DESCENT_ROWS
    return settings.search == "approximate"


def _for_one_tile(budget: Budget, rows: int, neighbors: int, columns: int) -> Budget:
    needed = (
        rows * Plan.for_fit(replace(budget, tile_size=None), neighbors, columns).bytes_per_location
    )
    if needed > (whole := replace(budget, threads=1, tile_size=rows)).share:
        raise InputError(
            "With many coordinates, or --search approximate, the data is one tile; use --memory "
            f"{format_bytes(whole.needed(needed))} or more."
        )
    return whole
