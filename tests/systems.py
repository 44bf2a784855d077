"""The engine's steps on bare points, in memory."""

from functools import partial
from types import SimpleNamespace

import numpy as np

from streamnngp.runtime.plan import Budget, Plan
from streamnngp.runtime.runners import Runner
from streamnngp.solver.assembly import LinkedFront, build_fronts, build_neighbors
from streamnngp.solver.dissection import dissect
from streamnngp.spatial.tiling import ROW_BITS, Order, Rows, build_tiles
from streamnngp.storage.shelves import MemoryShelf


def tiled(points, ordering="multiscale", tile_size=10**6, chunks=3, barrier=None):
    """The tiles, with every location's id, point and rank in the tiles' order."""
    shelf = MemoryShelf()
    parts = [part for part in np.array_split(points, chunks) if len(part)]
    rows = [partial(Rows, part, np.ones(len(part)), part[:, :1]) for part in parts]
    tiling, _ = build_tiles(
        Runner(), rows, len(points), Order(ordering, barrier), tile_size, shelf, shelf
    )
    trees = [tiling.tree(shelf, tile) for tile in range(len(tiling.counts))]
    return SimpleNamespace(
        shelf=shelf,
        tiles=range(len(trees)),
        tree=dissect(tiling.cuts, chain=ordering == "x"),
        ids=np.concatenate([(t << ROW_BITS) + np.arange(n) for t, n in enumerate(tiling.counts)]),
        points=np.concatenate([tree.points for tree in trees]),
        ranks=np.concatenate([tree.ranks for tree in trees]),
    )


def factored(points, kernel, delta2, size=10, **tiling):
    system, runner = tiled(points, **tiling), Runner()
    build_neighbors(runner, size, system.shelf, system.shelf)
    plan = Plan.for_fit(Budget(10**10, 1), size, 3, len(points))
    build_fronts(runner, system.tree, kernel, delta2, plan, system.shelf, system.shelf)
    return system


def assembled(system, solution):
    """A solution's rows, in the tiles' order."""
    leaves = [system.tree[tile] for tile in system.tiles]
    return np.concatenate(
        [solution.at(n)[LinkedFront.on(system.shelf, n).links[0]] for n in leaves]
    )
