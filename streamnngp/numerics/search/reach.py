"""Which locations have one of some *sources* within their reach, and so may condition on it."""

from typing import Any

import numpy as np

from streamnngp.numerics.jit import jit, jit_inner, unrolled
from streamnngp.numerics.search.trees import SearchTree

_FEW = 32  # sources near a leaf; with more, a search for each of its rows is quicker
u64 = np.uint64  # unsigned indices spare Numba its check for negative ones


def reaching(
    tree: SearchTree, squares: np.ndarray, sources: SearchTree, wanted: np.ndarray
) -> np.ndarray:
    """The tree's `wanted` rows that have a source of lower rank within their squared reach."""
    found, widest = np.zeros(len(squares), bool), np.empty(len(tree.nodes))
    pending, stack = (np.empty(len(each.nodes) + 1, u64) for each in (tree, sources))
    work = (widest, pending, stack, np.empty(_FEW, u64))
    _reaching(tree, squares, sources, wanted, found, *work, unrolled(tree.points.shape[1]))
    return np.flatnonzero(found)


@jit
def _reaching(
    tree: SearchTree,
    squares: np.ndarray,
    sources: SearchTree,
    wanted: np.ndarray,
    found: np.ndarray,
    widest: np.ndarray,
    pending: np.ndarray,
    stack: np.ndarray,
    near: np.ndarray,
    axes: Any,
) -> None:
    """It opens only the nodes whose `widest` reach comes as far as a source."""
    points, ranks, nodes, boxes, _ = tree
    for node in range(len(nodes) - 1, -1, -1):
        left, most = nodes[node, 2], -1.0
        for row in range(u64(nodes[node, 0]), u64(0 if left else nodes[node, 1])):
            most = max(most, squares[row] if wanted[row] else -1.0)
        widest[node] = max(widest[left], widest[left + 1]) if left else most
    pending[0], depth = 0, 1
    while depth:
        depth -= 1
        top = pending[depth]
        left, low, high = nodes[top, 2], boxes[top, 0], boxes[top, 1]
        enough = near[:1] if left else near
        count = _list_near(sources, low, high, ~u64(0), widest[top], stack, enough, axes)
        if count and left:
            pending[depth], pending[depth + 1] = left + 1, left
            depth += 2
            continue
        for row in range(u64(nodes[top, 0]), u64(nodes[top, 1] if count else 0)):
            if not wanted[row]:
                continue
            x, rank, reach, hits = points[row], ranks[row], squares[row], 0
            if count == len(near):
                hits = _list_near(sources, x, x, rank, reach, stack, near[:1], axes)
            else:
                for source in near[:count]:
                    square = _square(sources.points[source], sources.points[source], x, x, axes)
                    hits += (square <= reach) & (sources.ranks[source] < rank)
            found[row] = hits > 0


@jit_inner
def _square(
    low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray, axes: Any
) -> float:
    """The squared distance between boxes. For points, it rounds as the neighbour search does."""
    total = 0.0
    for axis in range(len(axes)):
        gap = max(max(low[axis] - other_high[axis], other_low[axis] - high[axis]), 0.0)
        total += gap * gap
    return total


@jit_inner
def _list_near(
    sources: SearchTree,
    low: np.ndarray,
    high: np.ndarray,
    rank: Any,
    reach: float,
    stack: np.ndarray,
    near: np.ndarray,
    axes: Any,
) -> int:
    """Fill `near` with sources below this rank that are within reach of a box, and count them."""
    points, ranks, nodes, boxes, first_ranks = sources
    stack[0], depth, count = 0, 1, 0
    while depth:
        depth -= 1
        node = stack[depth]
        left, cut = nodes[node, 2], nodes[node, 3]
        if (
            first_ranks[node] >= rank
            or _square(boxes[node, 0], boxes[node, 1], low, high, axes) > reach
        ):
            continue
        if left:
            is_right = low[cut] > boxes[left, 1, cut]  # the likelier side is taken first
            stack[depth], stack[depth + 1] = left + 1 - is_right, left + is_right
            depth += 2
            continue
        for source in range(u64(nodes[node, 0]), u64(nodes[node, 1])):
            if ranks[source] >= rank:
                break
            near[count] = source
            count += _square(points[source], points[source], low, high, axes) <= reach
            if count == len(near):
                return count
    return count
