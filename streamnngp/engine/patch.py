"""The part of the system around a change, small enough to be one front.

Its *free* locations are solved for, and all others are held as they were. It has every row of A
that involves a free location, so on those locations it is the whole system exactly.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamnngp.engine.dissection import Node
from streamnngp.engine.influence import dependents
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.search import among, distinct, fetch, fetch_ranks, find_nearest
from streamnngp.engine.system import Piece
from streamnngp.numerics import fronts
from streamnngp.numerics.factor import condition
from streamnngp.numerics.kernels import Kernel
from streamnngp.numerics.neighbors import NONE
from streamnngp.numerics.noise import location_keys
from streamnngp.storage.shelves import Shelf

NODE = Node(0, range(1))
_PIECE = 40_000  # rows that one task builds


class TooLargeError(Exception):
    """The change reaches so far that a fit from scratch is better."""


class _Rows(NamedTuple):
    ids: np.ndarray
    neighbors: np.ndarray  # ids
    weights: np.ndarray
    variances: np.ndarray
    reach: np.ndarray
    parents: np.ndarray  # the distinct neighbours


class Members(NamedTuple):
    """A patch's locations, in the order of their ids."""

    ids: np.ndarray
    entries: np.ndarray  # in the front
    free: np.ndarray
    has_row: np.ndarray
    reach: np.ndarray


@dataclass
class Patch:
    runner: Runner
    kernel: Kernel
    delta2: float
    size: int  # of a neighbour set
    limit: int  # of locations
    shelf: Shelf
    scratch: Shelf
    free: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # free or held
    _parts: list[_Rows] = field(default_factory=list)

    def add_rows(self, ids: np.ndarray) -> np.ndarray:
        """Build the lacking rows of these ascending ids. Returns all that they involve."""
        for part in self._parts:
            ids = ids[~among(ids, part.ids)]
        if len(self.ids) + len(ids) > 2 * self.limit:
            raise TooLargeError
        pieces = np.array_split(ids, len(ids) // _PIECE + 1) if len(ids) else []
        parts = run_each(self.runner, "factor", _build, pieces, self.kernel, self.size, self.shelf)
        self._parts += parts
        involved = distinct(ids, *(part.parents for part in parts))
        self.ids = distinct(self.ids, involved)
        if len(self.ids) > self.limit:
            raise TooLargeError
        return involved

    def set_free(self, ids: np.ndarray) -> None:
        """Free these ascending ids."""
        ids = ids[~among(ids, self.free)]
        points, ranks = fetch(self.shelf, "tiles", "points", ids), fetch_ranks(self.shelf, ids)
        self.add_rows(
            distinct(ids, dependents(self.runner, points, ranks, self.shelf, self.scratch))
        )
        self.free = distinct(self.free, ids)

    def assemble(self) -> tuple[Piece, Members]:
        """The front. A held location whose row is not needed has a row of zeros."""
        count = len(self.ids)
        neighbors, weights = np.full((count, self.size), NONE), np.zeros((count, self.size))
        scale, reach = np.zeros((2, count))
        for part in self._parts:
            places = np.searchsorted(self.ids, part.ids)
            neighbors[places], weights[places] = part.neighbors, part.weights
            scale[places], reach[places] = 1 / part.variances, part.reach
        keys = location_keys(fetch(self.shelf, "tiles", "points", self.ids))
        front, order = fronts.standalone(
            fronts.positions(self.ids, neighbors, 0), weights, scale, keys
        )
        precision = fetch(self.scratch, "data", "weight", self.ids) / self.delta2
        free, entries = among(self.ids, self.free), np.empty(count, np.int32)
        entries[order] = np.arange(count)
        front = fronts.with_precision(front, precision[order], free[order])
        return Piece(front, count, [entries]), Members(self.ids, entries, free, scale > 0, reach)


def _build(ids: np.ndarray, kernel: Kernel, size: int, shelf: Shelf) -> _Rows:
    points = fetch(shelf, "tiles", "points", ids)
    sets, squares, _ = find_nearest(shelf, points, fetch_ranks(shelf, ids), size)
    near = distinct(ids, sets)
    padded = np.full((len(near), size), NONE)
    places = np.searchsorted(near, ids)
    padded[places] = sets
    local = fronts.positions(near, padded, 0)[places]
    weights, variances = condition(kernel, points, fetch(shelf, "tiles", "points", near), local)
    return _Rows(ids, sets, weights, variances, squares[:, -1].copy(), near)
