"""The first steps of every nearest-neighbour model: tiles, the ordering and neighbour sets."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamnngp.engine.dissection import Tree, dissect
from streamnngp.engine.plan import Budget, Plan
from streamnngp.engine.runners import InlineRunner, Runner
from streamnngp.engine.system import build_neighbors
from streamnngp.engine.tiling import Chunk, Totals, build_tiles
from streamnngp.models.specification import Specification
from streamnngp.storage.shelves import MemoryShelf, Shelf


@dataclass(frozen=True)
class Workspace:
    """Where a fit runs. What prediction needs goes on `shelf`, and the rest on `scratch`."""

    runner: Runner
    budget: Budget
    shelf: Shelf
    scratch: Shelf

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

    @property
    def tiles(self) -> range:
        return self.tree[-1].tiles


def lay_out(
    work: Workspace, model: Specification, chunks: Sequence[Chunk], extra_rows: int = 0
) -> Layout:
    """`extra_rows` counts the rows of the chunks that are latent nodes rather than data."""
    settings, design, stage = model.settings, model.design, work.runner.progress.stage
    columns = len(design.trend_axes) + len(design.names) + 2
    plan = Plan.for_fit(work.budget, settings.neighbors, columns)
    rows, shelves = model.observations + extra_rows, (work.shelf, work.scratch)
    with stage("order"):
        tiling, totals = build_tiles(
            work.runner, chunks, rows, settings.ordering, plan.tile_size, *shelves
        )
    locations = int(tiling.counts.sum())
    with stage("neighbors"):
        build_neighbors(work.runner, min(settings.neighbors, locations), *shelves)
    return Layout(plan, dissect(tiling.cuts, chain=settings.ordering == "x"), locations, totals)
