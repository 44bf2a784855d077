"""The search tree of one tile."""

from typing import NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit

LEAF_SIZE = 32


class SearchTree(NamedTuple):
    """Cells of the fixed grid over points that are sorted by leaf, then by rank."""

    points: np.ndarray  # (n, d)
    ranks: np.ndarray  # (n,)
    nodes: np.ndarray  # (nodes, 4): first row, stop row, left child or 0 (right is next), cut axis
    boxes: np.ndarray  # (nodes, 2, d)
    first_ranks: np.ndarray  # (nodes,), no more than any rank in the node


def build_tree(
    points: np.ndarray, ranks: np.ndarray, cuts: np.ndarray
) -> tuple[SearchTree, np.ndarray]:
    """The tree over distinct, cell-sorted points, and the order in which it holds them."""
    nodes = np.empty((2 * len(points) - 1, 4), np.int32)
    nodes = nodes[: _split(cuts, nodes)].copy()
    order, first_ranks = np.empty(len(points), np.int64), np.empty(len(nodes), np.uint64)
    boxes = np.empty((len(nodes), 2, points.shape[1]))
    _summarize(points, ranks, nodes, order, boxes, first_ranks)
    return SearchTree(np.take(points, order, 0), ranks[order], nodes, boxes, first_ranks), order


@jit
def _split(cuts: np.ndarray, nodes: np.ndarray) -> int:
    nodes[0, 0], nodes[0, 1] = 0, len(cuts) + 1
    node, count = 0, 1
    while node < count:
        start, stop = nodes[node, 0], nodes[node, 1]
        nodes[node, 2] = nodes[node, 3] = 0
        if stop - start > LEAF_SIZE:
            middle, highest = start + 1, cuts[start]
            for row in range(np.uint64(start), np.uint64(stop - 1)):
                if cuts[row] > highest:
                    middle, highest = np.int64(row) + 1, cuts[row]
            nodes[node, 2] = count
            nodes[count, 0], nodes[count, 1] = start, middle
            nodes[count + 1, 0], nodes[count + 1, 1] = middle, stop
            count += 2
        node += 1
    return count


@jit
def _summarize(
    points: np.ndarray,
    ranks: np.ndarray,
    nodes: np.ndarray,
    order: np.ndarray,
    boxes: np.ndarray,
    first_ranks: np.ndarray,
) -> None:
    for node in range(len(nodes) - 1, -1, -1):
        start, stop, left = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        if left:
            first_ranks[node] = min(first_ranks[left], first_ranks[left + 1])
        else:
            for row in range(np.uint64(start), np.uint64(stop)):
                place = start
                for other in range(np.uint64(start), np.uint64(stop)):
                    tied = (ranks[other] == ranks[row]) & (other < row)
                    place += (ranks[other] < ranks[row]) | tied
                order[place] = row
            first_ranks[node] = ranks[order[start]]
        for axis in range(points.shape[1]):
            if left:
                low = min(boxes[left, 0, axis], boxes[left + 1, 0, axis])
                high = max(boxes[left, 1, axis], boxes[left + 1, 1, axis])
            else:
                low = high = points[start, axis]
                for row in range(start, stop):
                    low, high = min(low, points[row, axis]), max(high, points[row, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if left and boxes[left, 1, axis] < boxes[left + 1, 0, axis]:
                nodes[node, 3] = axis
