"""A stand-in for `solver.solve` that gathers the whole system in this process, and factorises it.

Under a smooth kernel and an ordering that is not coarse to fine, each location is extrapolated
from one side. The incomplete factor then magnifies errors, and no number of iterations helps.
"""

import logging
from typing import Any

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.engine.assembly import LinkedFront
from streamnngp.engine.dissection import Tree
from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.plan import format_bytes
from streamnngp.engine.runners import Runner
from streamnngp.engine.solver import Load, Sides, Solution
from streamnngp.errors import ConvergenceError
from streamnngp.numerics.direct import Factorized, bytes_needed
from streamnngp.numerics.randomness import normal_pairs
from streamnngp.storage.shelves import Shelf

logger = logging.getLogger("streamnngp")

_MARGIN = 1e-2  # of the tolerance, as this error is in H's norm alone


class DirectSolver:
    def __init__(self, graph: NeighborGraph, fronts: Shelf, failure: ConvergenceError) -> None:
        """Raises the `failure` of the usual solver again, unless this one can take its place."""
        budget, needed = graph.plan.budget, bytes_needed(graph.locations, graph.plan.neighbors)
        if needed > budget.pool:
            enough = format_bytes(budget.needed_for_pool(needed))
            raise ConvergenceError(f"{failure} With --memory {enough} it can be solved directly.")
        logger.info("The solver does not converge, so the system is solved directly, in memory")
        self.failure, self.places, parts, count = failure, dict[int, np.ndarray](), [], 0
        for node in reversed(graph.tree):  # rows are numbered from the root down
            front = (linked := LinkedFront.on(fronts, node)).front
            own = count + np.arange(len(front.inverse_D))
            places = np.r_[self.places.get(node.number, own[:0]), own]
            self.places[node.number], count = places, count + len(own)
            self.places |= {k: places[x] for k, x in zip(node.children, linked.links, strict=False)}
            entries = np.column_stack([np.ones(len(own)), -front.A.astype(float) - front.A_rest])
            columns = np.column_stack([own, places[front.neighbors]])
            scaled = entries * np.sqrt(front.inverse_D)[:, None]
            parts.append((scaled, columns, front.precision, front.keys))
        entries, columns, precision, self.keys = map(np.concatenate, zip(*parts, strict=True))
        starts = np.arange(count + 1) * entries.shape[1]
        B = scipy.sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (count, count))
        try:
            self.system = Factorized(B, precision)
        except (np.linalg.LinAlgError, RuntimeError):
            raise failure from None

    def __call__(
        self, runner: Runner, tree: Tree, sides: Sides, load: Load, tolerance: float, **_: Any
    ) -> Solution:
        b, system = np.zeros((len(self.keys), sides.width)), self.system
        for node in tree:
            flow = np.zeros(((linked := sides.fronts.of(node)).entries, sides.width))
            draw_keys = load(node, linked, flow)
            b[self.places[node.number]] += flow
        if draw_keys is not None:
            prior, noise = normal_pairs(self.keys, draw_keys)
            b += system.B.T @ prior + np.sqrt(system.precision) * noise
        try:
            x, errors = system.solve(b, _MARGIN * tolerance)
        except np.linalg.LinAlgError:
            raise self.failure from None
        for node in tree:
            state = {"solution": x[self.places[node.number]]}
            sides.vectors.put(sides.key("state", len(errors), node), state)
        return Solution(sides, errors)
