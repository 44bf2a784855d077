"""Exact nearest neighbours among the locations of lower rank.

Candidates compare by (distance, rank), so ties fall the same way whatever the tiling. A search
improves the sets that it is given: searching several tiles in turn gives the sets over all.
"""

from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit, jit_inline, unrolled

NONE = -1  # fills the sets of the first locations, which have too few predecessors
_LEAF_SIZE = 32
_MAX_DEPTH = 4096


class SearchTree(NamedTuple):
    """Cells of the fixed grid over points that are sorted by leaf, then by rank."""

    points: np.ndarray  # (n, d)
    ranks: np.ndarray  # (n,)
    nodes: np.ndarray  # (nodes, 3): first row, stop row, left child or 0; the right is next
    boxes: np.ndarray  # (nodes, 2, d)
    first_ranks: np.ndarray  # (nodes,), no more than any rank in the node


class Nearest(NamedTuple):
    """The best candidates so far for each of n queries, nearest first."""

    ids: np.ndarray  # (n, m)
    squares: np.ndarray  # (n, m), squared distances
    ranks: np.ndarray  # (n, m)


def no_neighbors(count: int, size: int) -> Nearest:
    shape = (count, size)
    return Nearest(np.full(shape, NONE), np.full(shape, np.inf), np.zeros(shape, np.uint64))


def build_tree(
    points: np.ndarray, ranks: np.ndarray, cuts: np.ndarray
) -> tuple[SearchTree, np.ndarray]:
    """The tree over distinct, cell-sorted points, and the order in which it holds them."""
    nodes = _split(cuts)
    order, boxes, first_ranks = _summarize(points, ranks, nodes)
    return SearchTree(np.take(points, order, 0), ranks[order], nodes, boxes, first_ranks), order


@jit
def _split(cuts: np.ndarray) -> np.ndarray:
    nodes = np.zeros((2 * len(cuts) + 1, 3), np.int32)
    nodes[0, 1] = len(cuts) + 1
    node, count = 0, 1
    while node < count:
        start, stop = nodes[node, 0], nodes[node, 1]
        if stop - start > _LEAF_SIZE:
            middle = start + 1
            for row in range(start + 1, stop):
                if cuts[row - 1] > cuts[middle - 1]:
                    middle = row
            nodes[node, 2] = count
            nodes[count, 0], nodes[count, 1] = start, middle
            nodes[count + 1, 0], nodes[count + 1, 1] = middle, stop
            count += 2
        node += 1
    return nodes[:count].copy()


@jit
def _summarize(
    points: np.ndarray, ranks: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.empty(len(points), np.int64)
    boxes = np.empty((len(nodes), 2, points.shape[1]))
    first_ranks = np.empty(len(nodes), np.uint64)
    for node in range(len(nodes) - 1, -1, -1):
        start, stop, left = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        if left:
            first_ranks[node] = min(first_ranks[left], first_ranks[left + 1])
        else:
            for row in range(start, stop):
                place = start
                for other in range(start, stop):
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
    return order, boxes, first_ranks


def search(
    tree: SearchTree,
    first_id: int,
    points: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    nearest: Nearest,
) -> None:
    """Improve these rows of `nearest` with the tree's locations, numbered from `first_id`."""
    _search(tree, first_id, points, ranks, rows, nearest, unrolled(points.shape[1]))


@jit_inline
def _gap(boxes: np.ndarray, box: int, points: np.ndarray, row: int, axes: Any) -> float:
    """Squared distance to a box. Rounding never puts it above that to a point inside."""
    total = 0.0
    for axis in range(len(axes)):
        x = points[row, axis]
        gap = max(max(boxes[box, 0, axis] - x, x - boxes[box, 1, axis]), 0.0)
        total += gap * gap
    return total


@jit
def _search(
    tree: SearchTree,
    first_id: int,
    points: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    nearest: Nearest,
    axes: Any,
) -> None:
    sources, source_ranks, nodes, boxes, first_ranks = tree
    ids, squares, found_ranks = nearest
    last = ids.shape[1] - 1
    stack = np.empty(min(len(nodes), _MAX_DEPTH * len(axes)) + 1, np.int64)
    gaps = np.empty(len(stack))
    for row in rows:
        rank, reach = ranks[row], squares[row, last]
        stack[0], gaps[0], depth = 0, 0.0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if gaps[depth] > reach or first_ranks[node] >= rank:
                continue
            left = nodes[node, 2]
            if left:
                to_left = _gap(boxes, left, points, row, axes)
                to_right = _gap(boxes, left + 1, points, row, axes)
                right_first = to_right < to_left
                stack[depth], gaps[depth] = left + 1 - right_first, max(to_left, to_right)
                stack[depth + 1], gaps[depth + 1] = left + right_first, min(to_left, to_right)
                depth += 2
                continue
            for source in range(nodes[node, 0], nodes[node, 1]):
                source_rank = source_ranks[source]
                if source_rank >= rank:
                    break
                square = 0.0
                for axis in range(len(axes)):
                    offset = sources[source, axis] - points[row, axis]
                    square += offset * offset
                if square > reach or (square == reach and source_rank > found_ranks[row, last]):
                    continue
                slot = last
                while slot and (
                    squares[row, slot - 1] > square
                    or (
                        squares[row, slot - 1] == square
                        and found_ranks[row, slot - 1] > source_rank
                    )
                ):
                    ids[row, slot] = ids[row, slot - 1]
                    squares[row, slot] = squares[row, slot - 1]
                    found_ranks[row, slot] = found_ranks[row, slot - 1]
                    slot -= 1
                ids[row, slot], squares[row, slot] = first_id + source, square
                found_ranks[row, slot] = source_rank
                reach = squares[row, last]


@jit
def within_reach(
    boxes: np.ndarray, box: int, points: np.ndarray, rows: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Those of the rows whose sets something in this box could improve."""
    kept = np.empty(len(rows), np.int64)
    count = 0
    for row in rows:
        kept[count] = row
        count += _gap(boxes, box, points, row, points[row]) <= squares[row, -1]
    return kept[:count]


@jit
def nearest_boxes(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The nearest of the boxes (k, 2, d) to each point. Fastest on cell-sorted points."""
    nearest = np.empty(len(points), np.int64)
    best = 0
    for row in range(len(points)):
        least = _gap(boxes, best, points, row, points[row])
        for box in range(len(boxes) if least > 0 else 0):
            gap = _gap(boxes, box, points, row, points[row])
            if gap < least:
                best, least = box, gap
        nearest[row] = best
    return nearest


@jit
def spans(
    boxes: np.ndarray, box: int, points: np.ndarray, rows: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """For each of the rows, a bound on how far from this box a better neighbour could lie."""
    bounds = np.empty(len(rows))
    for index, row in enumerate(rows):
        outside = np.sqrt(_gap(boxes, box, points, row, points[row]))
        bounds[index] = (outside + np.sqrt(squares[row, -1])) * (1 + 1e-9)
    return bounds
