"""A patch's equations as a tree of fronts, so that threads share its solves as they do a fit's.

Arrays here have a row for each of the patch's locations, in the order of their ids. Runs of them
take the place of tiles. The tasks share these arrays, so they must run in one process.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.algebra import fronts
from streamnngp.numerics.algebra.fronts import Front, Pending
from streamnngp.numerics.algebra.relaxation import Equations
from streamnngp.numerics.combine import copy_rows
from streamnngp.numerics.search import neighbors
from streamnngp.runtime.runners import Runner, idle_threads, run_each
from streamnngp.solver.assembly import Halo, LinkedFront
from streamnngp.solver.dissection import Node, Tree, dissect, sweep_up
from streamnngp.solver.iteration import Load, Rising, Sides, refine, rising
from streamnngp.solver.open_fronts import OpenFronts
from streamnngp.spatial.search import distinct
from streamnngp.storage.shelves import MemoryShelf, Shelf, aligned

_RUN = 2**15  # locations, at least; shorter runs would be mostly border


class PatchSystem(NamedTuple):
    tree: Tree
    fronts: OpenFronts

    @classmethod
    def factored(cls, equations: Equations) -> "PatchSystem":
        """Made in a task, which idle threads join."""
        count, shelf, runner = len(equations.free), MemoryShelf(), idle_threads()
        edges = np.linspace(0, count, max(count // _RUN, 1) + 1).astype(int).tolist()
        runs = [range(*ends) for ends in pairwise(edges)]
        halos = run_each(runner, "link", _halo, enumerate(runs), equations)
        users = np.empty((count, 2), np.int32)
        users[:] = np.repeat(np.arange(len(runs)), np.diff(edges))[:, None]
        for halo in halos:
            users[halo.others, 0] = np.minimum(users[halo.others, 0], halo.tile)
            users[halo.others, 1] = np.maximum(users[halo.others, 1], halo.tile)
        summary = {"runs": np.array(len(runs)), "inverse_diagonal": np.empty(count)}
        shelf.put("patch/system", summary)
        system = cls.on(shelf)
        sweep_up(runner, "factor", system.tree, _factor, equations, halos, users, shelf)
        return system

    @classmethod
    def on(cls, shelf: Shelf) -> "PatchSystem":
        joints = np.arange(1, shelf.get("patch/system")["runs"])
        heights = joints & -joints  # of the cuts that would halve the runs again and again
        return cls(dissect(heights, chain=False), OpenFronts(shelf, resident=True))

    def put(self, shelf: Shelf) -> None:
        keys = [f"{folder}/{node.number}" for node in self.tree for folder in ("fronts", "places")]
        for key in ["patch/system", *keys]:
            shelf.adopt(key, self.fronts.shelf, key)

    @property
    def inverse_diagonal(self) -> np.ndarray:
        """1 / H[i, i], which is exact for the free locations."""
        return np.asarray(self.fronts.shelf.get("patch/system")["inverse_diagonal"])

    def at(self, node: Node, vector: np.ndarray) -> np.ndarray:
        """A vector's rows for each entry of a front."""
        places = self._places(node)
        rows = aligned((len(places), vector.shape[1]), vector.dtype.type, np.empty)
        return vector.take(places, 0, rows, mode="clip")  # which spares it a buffer

    def loading(self, vector: np.ndarray) -> Load:
        """For a solve whose right-hand sides are this vector."""

        def load(node: Node, linked: LinkedFront, flow: np.ndarray) -> None:
            flow[linked.border :] += vector.take(self._places(node)[linked.border :], 0)

        return load

    def refine(
        self,
        runner: Runner,
        vector: np.ndarray,
        load: Load,
        tolerance: float,
        size: np.ndarray,
        foresee: bool = False,
    ) -> tuple[Callable[[Node], np.ndarray], list[float]]:
        """Solve from this start. Returns the solution at each front, and the errors."""
        given = (load, lambda node: self.at(node, vector), tolerance, size, foresee)
        found = refine(runner, self.tree, self._sides_like(vector), *given)
        return found.at, found.errors

    def ascend(
        self,
        runner: Runner,
        solution: Callable[[Node], np.ndarray],
        measure: Callable[[Node, Front, np.ndarray, np.ndarray], list[np.ndarray]],
        outputs: list[np.ndarray],
    ) -> None:
        """Put the solution in the first of the outputs, and what is measured of it in the others.

        `measure(node, front, flow, solution)` may use the flow as any ascent does. It returns
        arrays with the front's rows.
        """
        sides = self._sides_like(outputs[0])

        def step(node: Node, *children: Rising) -> Rising:
            linked, here = self.fronts.of(node), solution(node)
            flow, places = sides.gathered(linked, children), self._places(node)[linked.border :]
            found = [here[linked.border :], *measure(node, linked.front, flow, here)]
            for output, rows in zip(outputs, found, strict=True):
                copy_rows(output, places, rows)
            return rising(linked, flow, 0, children)

        sweep_up(runner, "matvec", self.tree, step)

    def _sides_like(self, vector: np.ndarray) -> Sides:
        return Sides("patch", vector.shape[1], vector.dtype.type, self.fronts, MemoryShelf())

    def _places(self, node: Node) -> np.ndarray:
        """The location at each of a front's entries."""
        return np.asarray(self.fronts.shelf.get(f"places/{node.number}")["places"])


def _halo(numbered: tuple[int, range], equations: Equations) -> Halo:
    number, run = numbered
    sets = equations.neighbors[run.start : run.stop]
    others = distinct(neighbors.outside(sets, run.start, run.stop))
    return Halo.beside(number, np.arange(run.start, run.stop), others)


def _factor(
    node: Node,
    equations: Equations,
    halos: list[Halo],
    users: np.ndarray,
    shelf: Shelf,
    *borders: Pending,
) -> Pending:
    parts: list[Any]
    if borders:
        pending, parts = fronts.join(borders, distinct(*(border.ids for border in borders)))
    else:
        halo = halos[node.number]
        run, parts = slice(halo.ids[halo.own.start], halo.ids[halo.own.stop - 1] + 1), [halo.own]
        own = (equations.A, equations.inverse_D, equations.precision, equations.keys, users)
        fill = np.zeros((len(halo.ids), equations.A.shape[1] + 2))
        sets = equations.neighbors.take(halo.ids, 0)
        pending = Pending._make([halo.ids, sets, *(halo.pad(each[run]) for each in own), fill])
    local = fronts.local_neighbors(ids := pending.ids, pending.neighbors)
    done = fronts.eliminate(pending, local, node.tiles, equations.free[ids])
    links = [done.entries[part] for part in parts]
    LinkedFront(done.front, len(ids), links, done.border_neighbors).put(shelf, node)
    (places := np.empty_like(ids))[done.entries] = ids
    shelf.put(f"places/{node.number}", {"places": places})
    rows = places[len(done.border.ids) :]
    shelf.get("patch/system")["inverse_diagonal"][rows] = done.front.inverse_diagonal
    return done.border
