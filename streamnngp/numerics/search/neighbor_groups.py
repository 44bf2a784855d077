"""The same search as in `neighbors`, for queries that come in groups of near ones.

A group walks the tree once, for all the *candidates* within some radius of its box. Each query then
measures them all, and sorts the nearest by counting, in vector registers and with few branches.
The radius follows the last group's reach. A query that it does not suit is left undone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit, jit_inner, unrolled
from streamnngp.numerics.lanes import (
    MASK_WIDTH,
    below,
    come_after,
    lanes,
    load,
    prefetch,
    set_bits,
    squared,
    store,
    trailing_zeros,
)
from streamnngp.numerics.search.neighbors import Nearest
from streamnngp.numerics.search.partition import group
from streamnngp.numerics.search.trees import LEAF_SIZE, SearchTree

_GROUP, _TRIES, _AHEAD = 32, 4, 4
# These are ratios of squared lengths.
_WIDEST = 16.0  # a group's diagonal over the radius
_ROOM, _GROWTH = 1.3, 2.0  # the radius over the last reach, and over a radius that was too small
_BANDS = 10
_ZEROS = (0.0,) * MASK_WIDTH
u64: Any = np.uint64  # unsigned indices spare Numba its check for negative ones
_ONE, _WIDTH, _SIGN = u64(1), u64(MASK_WIDTH), u64(2**63)


class _Candidates(NamedTuple):
    """Each array is a whole number of blocks, of one vector register each."""

    sources: np.ndarray  # rows of the tree
    ranks: np.ndarray
    places: np.ndarray  # (d, length)
    squares: np.ndarray  # of distances from the query in hand
    bits: np.ndarray  # the same memory as integers, which sort alike
    masks: np.ndarray  # for each block, a bit for each candidate that is close to that query
    words: np.ndarray  # the same memory, four blocks at a time


class _Close(NamedTuple):
    """The candidates that are close to the query in hand."""

    candidates: np.ndarray
    best: np.ndarray  # the same, by distance and then by rank
    bits: np.ndarray
    ranks: np.ndarray  # shifted, to sort alike as signed integers, which processors compare sooner
    slots: np.ndarray  # in `best`


def search_in_groups(
    tree: SearchTree,
    first_id: int,
    points: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    nearest: Nearest,
) -> np.ndarray:
    """Fill these rows of `nearest`, which must be empty. Returns the rows that it left empty."""
    rows, dimensions, size = _by_band(ranks, rows), points.shape[1], nearest.ids.shape[1]
    length = MASK_WIDTH * (24 + 2 * size)
    squares, masks = np.empty(length), np.empty(length, np.uint16)
    found = _Candidates._make(
        [
            *np.empty((2, length), u64),
            np.empty((dimensions, length)),
            *(squares, squares.view(u64), masks, masks.view(u64)),
        ]
    )
    box, stack = np.empty((2, dimensions)), np.empty(len(tree.nodes) + 2, u64)
    close = _Close._make(np.empty(length, kind) for kind in (u64, u64, np.int64, np.int64, float))
    work = (found, box, stack, close)
    radius = np.sum(np.diff(tree.boxes[0], axis=0) ** 2) * size / len(tree.points)
    left = np.ones(len(rows), bool)
    _search(tree, first_id, points, ranks, rows, left, nearest, *work, radius, unrolled(dimensions))
    return rows[left]


def _by_band(ranks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The later half of the ranks first, then the quarter before, and so on, as reach grows."""
    sample = np.sort(ranks[rows[:: len(rows) // 2**_BANDS + 1]])
    if sample[0] == sample[-1]:
        return rows
    edges = sample[len(sample) >> np.arange(_BANDS - 1, 0, -1)]
    return np.asarray(rows[group(len(edges) - np.searchsorted(edges, ranks[rows]), _BANDS)[0]])


@jit
def _search(
    tree: SearchTree,
    first_id: int,
    points: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    nearest: Nearest,
    found: _Candidates,
    box: np.ndarray,
    stack: np.ndarray,
    close: _Close,
    radius: float,
    axes: Any,
) -> None:
    size, reach = u64(nearest.ids.shape[1]), radius
    start = stop = tries = len(rows) * 0  # a literal would be compiled for separately
    while start < len(rows):
        end = stop if tries else min(start + _GROUP, len(rows))
        stop, latest = _enclose(points, ranks, rows, left, start, end, box, radius, axes)
        blocks = _gather(tree, box, latest, stack, found, axes)
        tries, failed, farthest = tries + 1, blocks < 0, 0.0
        for index in range(start, stop if blocks >= 0 else start):
            if not left[index]:
                continue
            row, later = u64(rows[index]), rows[min(index + _AHEAD, len(rows) - 1)]
            for step in range(2):  # a row may straddle cache lines
                prefetch(nearest.ids, later + step)
                prefetch(nearest.squares, later + step)
                prefetch(nearest.ranks, later + step)
            bound = min(_ROOM * reach, radius)
            if not _mark(found, u64(blocks), points, row, ranks[row], size, bound, radius, axes):
                failed = True
                continue
            _sort(found, u64(blocks), close)
            for slot in range(size):
                each = close.best[slot]
                nearest.ids[row, slot] = first_id + np.int64(found.sources[each])
                nearest.squares[row, slot] = found.squares[each]
                nearest.ranks[row, slot] = found.ranks[each]
            left[index], reach = False, nearest.squares[row, size - _ONE]
            farthest = max(farthest, reach)
        if failed:
            radius = radius / 3.0 if blocks < 0 else min(_GROWTH * radius, 1e300)
        elif farthest > 0:
            radius = _ROOM * farthest
        if not failed or tries == _TRIES:
            start, tries = stop, 0
        while start < stop and not left[start]:
            start += 1


@jit_inner
def _enclose(
    points: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    stop: int,
    end: int,
    box: np.ndarray,
    radius: float,
    axes: Any,
) -> tuple[int, Any]:
    """Fit the box round some queries and the radius. Returns their stop, and their last rank."""
    latest = u64(0)
    for axis in range(len(axes)):
        box[0, axis] = box[1, axis] = points[rows[stop], axis]
    while stop < end:
        if left[stop]:
            row, diagonal = u64(rows[stop]), 0.0
            for axis in range(len(axes)):
                side = max(box[1, axis], points[row, axis]) - min(box[0, axis], points[row, axis])
                diagonal += side * side
            if diagonal > _WIDEST * radius:
                break
            for axis in range(len(axes)):
                box[0, axis] = min(box[0, axis], points[row, axis])
                box[1, axis] = max(box[1, axis], points[row, axis])
            latest = max(latest, ranks[row])
        stop += 1
    for axis in range(len(axes)):
        rounding = 1e-15 * max(box[1, axis], -box[0, axis])
        margin = math.sqrt(radius) * (1 + 1e-12) + rounding
        box[0, axis] -= margin
        box[1, axis] += margin
    return stop, latest


@jit_inner
def _gather(
    tree: SearchTree, box: np.ndarray, rank: Any, stack: np.ndarray, found: _Candidates, axes: Any
) -> int:
    """Find the box's locations below this rank. Returns their blocks, or -1 for too many."""
    points, ranks, nodes, boxes, first_ranks = tree
    count, depth = u64(0), _ONE
    stack[0] = 0
    while depth:
        depth -= _ONE
        node = stack[depth]
        for child in range(u64(nodes[node, 2]), u64(nodes[node, 2] + 2 * (nodes[node, 2] > 0))):
            meets = first_ranks[child] < rank
            for axis in range(len(axes)):
                meets &= (boxes[child, 0, axis] <= box[1, axis]) & (
                    boxes[child, 1, axis] >= box[0, axis]
                )
            stack[depth] = child
            depth += u64(meets)
        if nodes[node, 2]:
            continue
        if count + LEAF_SIZE + 2 * MASK_WIDTH > len(found.sources):
            return -1
        for source in range(u64(nodes[node, 0]), u64(nodes[node, 1])):
            if ranks[source] >= rank:
                break
            meets = True
            for axis in range(len(axes)):
                x = points[source, axis]
                meets &= (x <= box[1, axis]) & (x >= box[0, axis])
            found.sources[count] = source
            count += u64(meets)
    blocks = (count + _WIDTH - _ONE) // _WIDTH
    for each in range(blocks * _WIDTH):
        source = found.sources[min(each, count - _ONE)]
        found.ranks[each] = ranks[source] if each < count else rank
        for axis in range(len(axes)):
            found.places[axis, each] = points[source, axis]
    found.words[blocks >> u64(2)] = 0
    return int(np.int64(blocks))


@jit_inner
def _mark(
    found: _Candidates,
    blocks: Any,
    points: np.ndarray,
    row: Any,
    rank: Any,
    size: Any,
    bound: float,
    radius: float,
    axes: Any,
) -> bool:
    """Mark the query's predecessors within a bound, which may grow as far as the radius."""
    zero, stride = lanes(_ZEROS), u64(len(found.sources)) // _WIDTH
    for block in range(blocks):
        total = zero
        for axis in range(len(axes)):
            along = load(found.places, u64(axis) * stride + block, zero)
            total = total + squared(along - points[row, axis])
        store(found.squares, block, total)
    while True:
        limit, held = np.float64(bound).view(u64) + _ONE, u64(0)
        for block in range(blocks):
            mask = below(found.bits, block, limit) & below(found.ranks, block, rank)
            found.masks[block] = mask
            held += set_bits(mask)
        if held >= size or bound == radius:
            return bool(held >= size)
        bound = min(max(1.5 * bound, radius / 8), radius)


@jit_inner
def _sort(found: _Candidates, blocks: Any, close: _Close) -> None:
    """List the marked candidates, each in the slot that counts those which come before it."""
    held = u64(0)
    for word in range((blocks + u64(3)) >> u64(2)):
        mask = found.words[word]
        while mask:
            each = word * u64(64) + trailing_zeros(mask)
            close.candidates[held], close.bits[held] = each, found.bits[each]
            close.ranks[held] = found.ranks[each] ^ _SIGN
            held += _ONE
            mask &= mask - _ONE
    for block in range((held + _WIDTH - _ONE) // _WIDTH):
        slots = lanes(_ZEROS)
        for each in range(held):
            slots += come_after(close.bits, close.ranks, block, close.bits[each], close.ranks[each])
        store(close.slots, block, slots)
    for each in range(held):
        close.best[u64(np.int64(close.slots[each]))] = close.candidates[each]
