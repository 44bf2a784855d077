"""Gives the observations the weights and responses that they have at the present signal."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamnngp.numerics import randomness
from streamnngp.numerics.algebra import probes
from streamnngp.runtime.runners import run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.solver.assembly import LinkedFront
from streamnngp.solver.dissection import Node, Tree, sweep_down
from streamnngp.solver.iteration import Falling, falling
from streamnngp.spatial.pooling import Unpooled
from streamnngp.spatial.tiling import Chunk, Rows, Totals
from streamnngp.storage.arrays import SMOOTHED, Array
from streamnngp.storage.shelves import Shelf

# Gives a chunk's rows. It may be given the signal at each, less the response's offset, and then
# also that signal's variance for sigma = 1.
Reweighable = Callable[..., Rows]


# Far from the mode, Newton's method can overshoot without end. So a row's signal follows the
# solution by no more than this at a time, which changes nothing at the mode.
_LONGEST_STEP = 2.0


class Reweighing:
    def __init__(self, work: Workspace, chunks: Sequence[Reweighable]) -> None:
        self.work, self.number = work, 0
        self.rows, self.tiles = Unpooled.of(work, chunks)

    def __call__(
        self, chunks: Sequence[Reweighable], beta: np.ndarray, root: np.ndarray | None
    ) -> tuple[Totals, float]:
        """Replace the tiles' data. Also gives the farthest that a signal had to move.

        Given the `root` of beta's covariance, it passes on variances too; see `put_variances`.
        """
        work, arguments = self.work, (self.rows, beta, root, self.number, self.work.shelf)
        moves = run_each(work.runner, "reweigh", _reweigh, enumerate(chunks), *arguments)
        totals = self.rows.pool(work, self.tiles, f"reweighed{self.number}")
        work.scratch.drop(f"reweighed{self.number - 1}")
        self.number += 1
        return totals, float(np.max(moves))

    def latest(self, chunks: Sequence[Chunk]) -> list[Chunk]:
        """The chunks' rows, with the weights and responses that they were last given."""
        folder = f"reweighed{self.number - 1}"
        return [partial(_latest, self.rows, folder, *each) for each in enumerate(chunks)]

    def signal(self, chunk: int) -> np.ndarray:
        found = self.work.scratch.get(f"reweighed{self.number - 1}/{chunk}")["signal"]
        return np.asarray(found[self.rows.as_read(chunk)])


def _latest(rows: Unpooled, folder: str, number: int, chunk: Chunk) -> Rows:
    found, order = rows.scratch.get(f"{folder}/{number}"), rows.as_read(number)
    return Rows(chunk().points, found["weight"][order], found["columns"][order])


def _reweigh(
    numbered: tuple[int, Reweighable],
    rows: Unpooled,
    beta: np.ndarray,
    root: np.ndarray | None,
    number: int,
    shelf: Shelf,
) -> float:
    (chunk, given), scratch = numbered, rows.scratch
    order, regressors = rows.places(chunk).order, scratch.get(f"rows/{chunk}")["columns"][:, :-1]
    smoothed = rows.at_locations(chunk, shelf, SMOOTHED)
    signal, moved = regressors @ beta + smoothed @ np.r_[-beta, 1.0], np.inf
    if number:
        before = scratch.get(f"reweighed{number - 1}/{chunk}")["signal"]
        moved = np.abs(signal - before).max()
        signal = np.clip(signal, before - _LONGEST_STEP, before + _LONGEST_STEP)
    known, as_read = [signal], rows.as_read(chunk)
    if root is not None:
        of_beta = np.sum(((regressors - smoothed[:, :-1]) @ root) ** 2, axis=1)
        known.append(of_beta + rows.at_locations(chunk, scratch, Array("marginal", "variances")))
    _, weight, columns = given(*(each[as_read] for each in known))
    arrays = {"weight": weight[order], "columns": columns.take(order, 0), "signal": signal}
    scratch.put(f"reweighed{number}/{chunk}", arrays)
    return float(moved)


def put_variances(work: Workspace, tree: Tree) -> None:
    """Each location's variance under the preconditioner, which needs no draws."""
    sweep_down(work.runner, "variance", tree, _probe, work.scratch)


def _probe(node: Node, scratch: Shelf, parent: Falling | None = None) -> Falling:
    linked = LinkedFront.on(scratch, node)
    vectors = np.empty((linked.entries, probes.WIDTH), np.float32)
    if parent:
        vectors[: linked.border] = parent.borders[node.position]
    probes.descend(linked.front, randomness.streams(0, probes.STREAMS), vectors)
    if not node.children:
        variances = np.einsum("ij,ij->i", vectors, vectors)[linked.links[0]]
        scratch.put(f"marginal/{node.number}", {"variances": variances})
    return falling(node, linked, vectors, 0, parent)
