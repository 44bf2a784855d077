"""Exact nearest neighbours among the locations of lower rank.

Candidates compare by (distance, rank), so ties fall the same way whatever the tiling. A search
improves the sets that it is given: searching several tiles in turn gives the sets over all.
"""

from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit, jit_inline, jit_inner, unrolled
from streamnngp.numerics.search.trees import LEAF_SIZE, SearchTree

NONE = -1  # fills the sets of the first locations, which have too few predecessors
_RECENT = 2**13
_GUESS = 1.5  # a search first looks within this many times the previous point's squared reach
u64 = np.uint64  # unsigned indices spare Numba its check for negative ones


class Nearest(NamedTuple):
    """The best candidates so far for each of n queries, nearest first."""

    ids: np.ndarray  # (n, m)
    squares: np.ndarray  # (n, m), squared distances
    ranks: np.ndarray  # (n, m)


def no_neighbors(count: int, size: int) -> Nearest:
    shape = (count, size)
    return Nearest(np.full(shape, NONE), np.full(shape, np.inf), np.zeros(shape, np.uint64))


def search(
    tree: SearchTree,
    first_id: int,
    points: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    nearest: Nearest,
) -> None:
    """Improve these rows of `nearest` with the tree's locations, numbered from `first_id`."""
    if len(rows):
        lengths = (len(tree.nodes) + 1, LEAF_SIZE + 1, nearest.ids.shape[1])
        work = [np.empty(length, kind) for length in lengths for kind in (u64, float)]
        _search(tree, first_id, points, ranks, rows, nearest, unrolled(points.shape[1]), *work)


@jit_inline
def _gap(boxes: np.ndarray, box: Any, points: np.ndarray, row: Any, axes: Any) -> float:
    """Squared distance to a box. Even with rounding, no point in the box is nearer."""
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
    stack: np.ndarray,
    gaps: np.ndarray,
    close: np.ndarray,
    close_squares: np.ndarray,
    best: np.ndarray,
    best_squares: np.ndarray,
) -> None:
    sources, source_ranks, nodes, boxes, first_ranks = tree
    ids, squares, found_ranks = nearest
    size, one = u64(ids.shape[1]), u64(1)
    guess, index = np.inf, 0
    while index < len(rows):
        row = u64(rows[index])
        rank, limit = ranks[row], squares[row, size - one]
        reach = guess if limit == np.inf else limit
        held, depth = u64(0), one
        stack[0], gaps[0] = 0, 0.0
        while depth:
            depth -= one
            node = stack[depth]
            if gaps[depth] > reach or first_ranks[node] >= rank:
                continue
            if _gap(boxes, node, points, row, axes) > reach:
                continue
            while nodes[node, 2]:  # to the nearest leaf, noting the sides not taken
                left, axis = u64(nodes[node, 2]), u64(nodes[node, 3])
                to_left = points[row, axis] - boxes[left, 1, axis]
                to_right = boxes[left + one, 0, axis] - points[row, axis]
                if to_left < to_right:
                    node, stack[depth], gaps[depth] = left, left + one, to_right * to_right
                else:
                    node, stack[depth], gaps[depth] = left + one, left, to_left * to_left
                depth += u64(gaps[depth] <= reach)
            count = u64(0)
            for source in range(u64(nodes[node, 0]), u64(nodes[node, 1])):
                if source_ranks[source] >= rank:
                    break
                square = 0.0
                for each in range(len(axes)):
                    offset = sources[source, each] - points[row, each]
                    square += offset * offset
                close[count], close_squares[count] = source, square
                count += u64(square <= reach)
            for candidate in range(count):
                source, square, slot = close[candidate], close_squares[candidate], held
                while slot and (
                    best_squares[slot - one] > square
                    or (
                        best_squares[slot - one] == square
                        and source_ranks[best[slot - one]] > source_ranks[source]
                    )
                ):
                    if slot < size:
                        best[slot], best_squares[slot] = best[slot - one], best_squares[slot - one]
                    slot -= one
                if slot < size:
                    best[slot], best_squares[slot] = source, square
                held = min(held + one, size)
            if held == size:
                reach = best_squares[size - one]
        if held < size and reach < limit:
            guess = np.inf
            continue
        guess, index = _GUESS * reach, index + 1
        _merge(ids, squares, found_ranks, row, first_id, source_ranks, best, best_squares, held)


@jit_inner
def _merge(
    ids: np.ndarray,
    squares: np.ndarray,
    ranks: np.ndarray,
    row: Any,
    first_id: int,
    source_ranks: np.ndarray,
    best: np.ndarray,
    best_squares: np.ndarray,
    held: Any,
) -> None:
    """Merge sorted candidates into a row's sorted set, from the far end."""
    size, old, new = ids.shape[1], 0, np.int64(held)
    while old < size and ids[row, old] != NONE:
        old += 1
    while new:
        slot, square, rank = old + new - 1, best_squares[new - 1], source_ranks[best[new - 1]]
        last = squares[row, old - 1] if old else -1.0
        if last > square or (last == square and ranks[row, old - 1] > rank):
            old -= 1
            found, square, rank = ids[row, old], squares[row, old], ranks[row, old]
        else:
            new -= 1
            found = first_id + np.int64(best[new])
        if slot < size:
            ids[row, slot], squares[row, slot], ranks[row, slot] = found, square, rank


def leaving(
    box: np.ndarray, points: np.ndarray, rows: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """The rows that could have a nearer neighbour on this box's walls or beyond them."""
    kept = np.empty(len(rows), np.int64)
    return kept[: _leaving(box, points, rows, squares, kept)]


@jit
def _leaving(
    box: np.ndarray, points: np.ndarray, rows: np.ndarray, squares: np.ndarray, kept: np.ndarray
) -> int:
    count = 0
    for row in rows:
        depth = np.inf
        for axis in range(points.shape[1]):
            depth = min(depth, points[row, axis] - box[0, axis], box[1, axis] - points[row, axis])
        kept[count] = row
        count += depth <= 0 or depth * depth <= squares[row, -1]
    return count


@jit
def next_reached(
    boxes: np.ndarray,
    first_ranks: np.ndarray,
    home: int,
    others: np.ndarray,
    gaps: np.ndarray,
    place: int,
    points: np.ndarray,
    ranks: np.ndarray,
    squares: np.ndarray,
    rows: np.ndarray,
    reached: np.ndarray,
) -> tuple[int, int, int]:
    """From `place` on, find the first of the other boxes that could improve any of the rows.

    `gaps` are those boxes' distances from the home one, ascending. The rows that may reach as far
    as that box move to the start of `rows`, and those that it could improve go into `reached`.
    Returns the place after the box, and those two counts.
    """
    count, left = 0, len(rows)
    while place < len(others) and left and not count:
        box, before, left = others[place], left, 0
        for index in range(before):
            row = rows[index]
            span = np.sqrt(_gap(boxes, home, points, row, points[row])) + np.sqrt(squares[row, -1])
            rows[left], reached[count] = row, row
            left += span * (1 + 1e-9) >= gaps[place]
            is_near = _gap(boxes, box, points, row, points[row]) <= squares[row, -1]
            count += is_near and ranks[row] > first_ranks[box]
        place += 1
    return (place if count else len(others)), left, count


def nearest_boxes(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The nearest of the boxes (k, 2, d) to each point. Fastest on cell-sorted points."""
    _nearest_boxes(boxes, points, nearest := np.empty(len(points), np.int64))
    return nearest


@jit
def _nearest_boxes(boxes: np.ndarray, points: np.ndarray, nearest: np.ndarray) -> None:
    best = 0
    for row in range(len(points)):
        least = _gap(boxes, best, points, row, points[row])
        for box in range(len(boxes) if least > 0 else 0):
            gap = _gap(boxes, box, points, row, points[row])
            if gap < least:
                best, least = box, gap
        nearest[row] = best


@jit
def as_ids(
    sets: np.ndarray, rows: np.ndarray, first_id: int, others: np.ndarray, ids: np.ndarray
) -> None:
    """Fill `ids` from some rows of a tile's sets, which count among its own ids and the others."""
    before, count = 0, len(sets)
    while before < len(others) and others[before] < first_id:
        before += 1
    for index, row in enumerate(rows):
        for slot in range(sets.shape[1]):
            place = sets[row, slot]
            if before <= place < before + count:
                ids[index, slot] = first_id + place - before
            else:
                ids[index, slot] = NONE if place < 0 else others[place - count * (place >= before)]


def outside(ids: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The ids outside this range, without `NONE`. Most repeats are removed, but not all."""
    found, flat = np.empty(ids.size + 1, np.int64), np.ascontiguousarray(ids, np.int64).ravel()
    return found[: _outside(flat, start, stop, found, np.full(_RECENT, NONE))]


@jit
def _outside(ids: np.ndarray, start: int, stop: int, found: np.ndarray, recent: np.ndarray) -> int:
    count = 0
    for each in ids:
        if start <= each < stop:
            continue
        slot = (each + 7919 * (each >> 32)) % _RECENT
        found[count] = each
        count += (each != NONE) & (each != recent[slot])
        recent[slot] = each
    return count
