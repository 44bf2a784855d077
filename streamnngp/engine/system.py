"""Builds the linear system: neighbour sets for each tile, then a front for each node."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamnngp.engine.dissection import Node, Tree, sweep_up
from streamnngp.engine.plan import Plan
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.search import ROW_MASK, fetch, find_neighbors
from streamnngp.engine.tiling import ROW_BITS, Tiling
from streamnngp.numerics import fronts
from streamnngp.numerics.factor import condition
from streamnngp.numerics.fronts import Front, Pending
from streamnngp.numerics.kernels import Kernel
from streamnngp.numerics.noise import location_keys
from streamnngp.storage.shelves import Shelf


class Piece(NamedTuple):
    """A front, and how its vectors meet the rest."""

    front: Front
    entries: int
    links: list[np.ndarray]  # the entries of each child's border; in a leaf, of the tile's rows

    @classmethod
    def on(cls, scratch: Shelf, node: Node) -> "Piece":
        arrays = scratch.get(f"fronts/{node.number}")
        links = np.split(arrays.pop("links"), arrays.pop("link_starts"))
        entries = int(arrays.pop("entries")[0])
        return cls(Front(**arrays), entries, links)

    def put(self, scratch: Shelf, node: Node) -> None:
        layout = {
            "entries": np.array([self.entries]),
            "links": np.concatenate(self.links),
            "link_starts": np.cumsum([len(link) for link in self.links])[:-1],
        }
        scratch.put(f"fronts/{node.number}", self.front._asdict() | layout)

    @property
    def border(self) -> int:
        return self.entries - len(self.front.scale)


def build_neighbors(
    runner: Runner, size: int, shelf: Shelf, scratch: Shelf
) -> dict[int, list[int]]:
    """Put each tile's neighbour sets on `scratch`. Returns the other tiles that use each tile."""
    tiles = range(len(Tiling.on(shelf).counts))
    users = defaultdict(list)
    for user, used in enumerate(
        run_each(runner, "neighbors", _search, tiles, size, shelf, scratch)
    ):
        for tile in used:
            users[int(tile)].append(user)
    return {tile: users[tile] for tile in tiles}


def _search(tile: int, size: int, shelf: Shelf, scratch: Shelf) -> np.ndarray:
    tree = Tiling.on(shelf).tree(shelf, tile)
    ids = find_neighbors(shelf, tree.points, tree.ranks, size, home=tile)
    halo = np.unique(ids[(ids >> ROW_BITS != tile) & (ids >= 0)])
    scratch.put(f"neighbors/{tile}", {"ids": ids, "halo": halo})
    return np.unique(halo >> ROW_BITS)


def build_fronts(
    runner: Runner,
    tree: Tree,
    users: dict[int, list[int]],
    kernel: Kernel,
    delta2: float,
    plan: Plan,
    shelf: Shelf,
    scratch: Shelf,
) -> None:
    """Put every node's piece of the system on `scratch`."""
    scratch.put("neighbors/users", {str(tile): np.array(each, int) for tile, each in users.items()})
    sweep_up(runner, "factor", tree, _factor, kernel, delta2, plan, shelf, scratch)


def _factor(
    node: Node,
    kernel: Kernel,
    delta2: float,
    plan: Plan,
    shelf: Shelf,
    scratch: Shelf,
    *borders: Pending,
) -> Pending:
    places: Sequence[np.ndarray | slice]
    if borders:
        plan.check_front(sum(len(border.ids) for border in borders))
        pending, places = fronts.join(borders)
    else:
        pending, own = _tile_rows(node.number, kernel, delta2, shelf, scratch)
        places = [own]
    front, entries, border = fronts.eliminate(pending, node.tiles)
    Piece(front, len(entries), [entries[place] for place in places]).put(scratch, node)
    return border


def _tile_rows(
    tile: int, kernel: Kernel, delta2: float, shelf: Shelf, scratch: Shelf
) -> tuple[Pending, slice]:
    """A tile's locations among those of its halo, and where its own stand."""
    points = shelf.get(f"tiles/{tile}")["points"]
    sets = scratch.get(f"neighbors/{tile}")
    halo, first = sets["halo"], tile << ROW_BITS
    before = int(np.searchsorted(halo, first))
    own = slice(before, before + len(points))

    def among(own_rows: np.ndarray, halo_rows: np.ndarray | None = None) -> np.ndarray:
        if halo_rows is None:
            halo_rows = np.zeros((len(halo), *own_rows.shape[1:]), own_rows.dtype)
        return np.concatenate([halo_rows[:before], own_rows, halo_rows[before:]])

    ids = among(first + np.arange(len(points)), halo)
    neighbors = among(sets["ids"], fetch(scratch, "neighbors", "ids", halo))
    sources = among(points, fetch(shelf, "tiles", "points", halo))
    weights, variances = condition(kernel, points, sources, fronts.positions(ids, neighbors)[own])
    pending = Pending(
        ids=ids,
        neighbors=neighbors,
        weights=among(weights),
        scale=among(1 / variances),
        precision=among(scratch.get(f"data/{tile}")["weight"] / delta2),
        keys=among(location_keys(points)),
        users=among(_user_ranges(tile, len(points), scratch)),
        updates=np.zeros((len(ids), neighbors.shape[1] + 2)),
    )
    return pending, own


def _user_ranges(tile: int, count: int, scratch: Shelf) -> np.ndarray:
    ranges = np.full((count, 2), tile, np.int32)
    for user in scratch.get("neighbors/users")[str(tile)]:
        halo = scratch.get(f"neighbors/{user}")["halo"]
        start, stop = np.searchsorted(halo, [tile << ROW_BITS, (tile + 1) << ROW_BITS])
        rows = halo[start:stop] & ROW_MASK
        ranges[rows, 0] = np.minimum(ranges[rows, 0], user)
        ranges[rows, 1] = np.maximum(ranges[rows, 1], user)
    return ranges
