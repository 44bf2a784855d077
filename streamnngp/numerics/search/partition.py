"""Cells of similar population, chosen from a sample, that cover a box."""

from typing import NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit
from streamnngp.numerics.search.cells import coarsest_plane, highest_cut


class Partition(NamedTuple):
    """A binary tree of cuts. Node 0 is the root, and cells are numbered from left to right."""

    axis: np.ndarray  # (nodes,); -1 for a cell
    plane: np.ndarray  # (nodes,)
    link: np.ndarray  # (nodes,); a cut's right child (its left is the next node), a cell's number

    @property
    def cells(self) -> int:
        return int(np.sum(self.axis < 0))


def partition(
    sample: np.ndarray, low: np.ndarray, high: np.ndarray, capacity: float, strips: bool
) -> Partition:
    """Halve the box until no cell holds more than `capacity` of the sample (n, d).

    A cut is made even where the sample lies all on one side, so that each cell is a whole cell
    of the fixed grid for the unsampled points too. `strips` cuts the first axis alone for as
    long as it can.
    """
    nodes: list[list[float]] = []
    cells = 0
    pending = [(sample, low, high, -1)]
    while pending:
        inside, low, high, parent = pending.pop()
        if parent >= 0:
            nodes[parent][2] = len(nodes)
        if len(inside) <= capacity or _is_one_point(inside):
            nodes.append([-1, 0.0, cells])
            cells += 1
            continue
        if strips:
            axis = int(np.argmax(low < high))
            plane = coarsest_plane(low[axis], high[axis])[1]
        else:
            _, axis, plane = highest_cut(low, high)
        left_high, right_low = high.copy(), low.copy()
        left_high[axis], right_low[axis] = np.nextafter(plane, -np.inf), plane
        left = inside[:, axis] < plane
        pending.append((inside.compress(~left, 0), right_low, high, len(nodes)))
        pending.append((inside.compress(left, 0), low, left_high, -1))
        nodes.append([axis, plane, 0])
    axes, planes, links = np.array(nodes).T
    return Partition(axes.astype(np.int64), planes.copy(), links.astype(np.int64))


def _is_one_point(points: np.ndarray) -> bool:
    return bool((points[-1] == points[0]).all() and (points == points[0]).all())


def locate(cuts: Partition, points: np.ndarray) -> np.ndarray:
    """The cell (n,) of each point (n, d)."""
    cells = np.zeros(len(points), np.int64)
    if len(cuts.axis) > 1:
        _locate(cuts, points, cells)
    return cells


@jit
def _locate(cuts: Partition, points: np.ndarray, cells: np.ndarray) -> None:
    axis, plane, link = cuts.axis, cuts.plane, cuts.link
    for row in range(len(points)):
        node = 0
        while axis[node] >= 0:
            node = node + 1 if points[row, axis[node]] < plane[node] else link[node]
        cells[row] = link[node]


def group(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: label k has the rows `order[starts[k]:starts[k + 1]]`."""
    order, starts = np.empty(len(labels), np.int64), np.zeros(count + 2, np.int64)
    _group(np.ascontiguousarray(labels, np.int64), order, starts)
    return order, starts[:-1]


@jit
def _group(labels: np.ndarray, order: np.ndarray, starts: np.ndarray) -> None:
    for label in labels:
        starts[label + 2] += 1
    for label in range(len(starts) - 2):
        starts[label + 2] += starts[label + 1]
    for row, label in enumerate(labels):
        order[starts[label + 1]] = row
        starts[label + 1] += 1
