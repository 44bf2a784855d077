"""Smooths the columns that say how the coarse layers may differ: see `inference/coarse/`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.numerics.combine import add_at
from streamnngp.runtime.plan import DRAW_WIDTH
from streamnngp.runtime.runners import run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.solver.assembly import LinkedFront
from streamnngp.solver.dissection import Node
from streamnngp.solver.draws import TOLERANCE, groups_of
from streamnngp.solver.graph import NeighborGraph
from streamnngp.solver.iteration import Sides, Solution, Solver
from streamnngp.solver.open_fronts import OpenFronts
from streamnngp.spatial.pooling import Spans, Unpooled
from streamnngp.spatial.tiling import Chunk, Tiling
from streamnngp.storage.arrays import DOUBTS, WEIGHT, put, smoothed_doubts_from
from streamnngp.storage.shelves import MemoryShelf, PrefixedShelf, Shelf


def pool_doubts(work: Workspace, chunks: Sequence[Chunk]) -> None:
    """Give every tile its `DOUBTS`: the means of the chunks' columns, or 0 at a target."""
    aside = replace(work, scratch=PrefixedShelf(work.scratch, "unpooled-"))
    rows, found = Unpooled.of(aside, chunks)
    spans, width = dict(found), rows.scratch.get("rows/0")["columns"].shape[1]
    tiles = [(tile, spans.get(tile, [])) for tile in range(len(Tiling.on(work.shelf).counts))]
    run_each(work.runner, "pool", _pool, tiles, rows, width, work.shelf)
    for folder in ("rows", "places"):
        aside.scratch.drop(folder)


def _pool(job: tuple[int, Spans], rows: Unpooled, width: int, shelf: Shelf) -> None:
    count = Tiling.on(shelf).counts[job[0]]
    weight, total = np.zeros(count), np.zeros((count, width))
    for places, arrays in rows.spans(job[1], "rows"):
        np.add.at(weight, places, arrays["weight"])
        add_at(total, places, arrays["columns"] * arrays["weight"][:, None])
    put(shelf, job[0], {DOUBTS: (total / np.where(weight, weight, 1)[:, None]).astype(np.float32)})


def smooth_doubts(work: Workspace, graph: NeighborGraph, delta2: float, solver: Solver) -> None:
    """Solve H x = P z for each column z of `DOUBTS`, to the accuracy of a draw."""
    room = graph.plan.room(graph.locations, 3 * 8 * DRAW_WIDTH, shared=True)
    is_held = work.runner.shares_memory and room.solves > 0
    fronts = OpenFronts(work.scratch, is_held and room.for_fronts, graph.plan.exceeds_cache)
    vectors = MemoryShelf() if is_held else work.for_vectors(room.spare)
    for group in groups_of(DOUBTS.of(work.shelf, 0).shape[1]):
        sides = Sides(f"doubts{group.start}", DRAW_WIDTH, np.float64, fronts, vectors)
        load = partial(_load, work.shelf, work.scratch, group, delta2)
        solution = solver(work.runner, graph.tree, sides, load, TOLERANCE, foresee=True)
        leaves = graph.tree[: len(graph.tiles)]
        run_each(work.runner, "draw", _keep, leaves, solution, group, work.shelf)
        solution.drop()


def _load(
    shelf: Shelf,
    scratch: Shelf,
    group: range,
    delta2: float,
    node: Node,
    linked: LinkedFront,
    flow: np.ndarray,
) -> None:
    if not node.children:
        columns = DOUBTS.of(shelf, node.number)[:, group.start : group.stop]
        add_at(flow, linked.links[0], columns * (WEIGHT.of(scratch, node.number) / delta2)[:, None])


def _keep(leaf: Node, solution: Solution, group: range, shelf: Shelf) -> None:
    smoothed = solution.at(leaf).take(solution.sides.fronts.of(leaf).links[0], 0)[:, : len(group)]
    put(shelf, leaf.number, {smoothed_doubts_from(group.start): smoothed.astype(np.float32)})
