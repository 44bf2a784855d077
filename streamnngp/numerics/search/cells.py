"""A power-of-two grid that is the same for all data, and points sorted through it.

Space is halved again and again, one axis at a time, by planes at multiples of powers of two.
Each such plane is a *cut*, and each part that it leaves is a *cell*. A cut has an integer
*height*: a coarser plane is higher, and between equally coarse planes the earlier axis is higher.

Tiles, the search tree and the multiscale ordering all follow these cuts, so none of them moves
when data is added elsewhere. The planes are read off the bits of the coordinates themselves, so
no origin or unit of length has to be chosen.
"""

import math
from typing import Any

import numpy as np

from streamnngp.numerics.jit import jit, jit_inner, unrolled
from streamnngp.numerics.lanes import leading_zeros

SAME = -1  # the height of the "cut" between two copies of one location
AXIS_BITS = 4
_LAST_AXIS = 2**AXIS_BITS - 1
_BIAS = 1075  # a plane at an odd multiple of 2**k has the exponent k + _BIAS
_ORIGIN = 2100  # the exponent of the plane at 0, which is above every other
TOP = (_ORIGIN + 1) << AXIS_BITS  # above every cut
_POWERS = np.ldexp(1.0, np.minimum(np.arange(_ORIGIN + 2) - _BIAS, 1000))
_MANY = 2000  # points, from which it pays to sort by keys
_DIGIT = 8


@jit
def coarsest_plane(low: float, high: float) -> tuple[int, float]:
    """The plane in (low, high] that is a multiple of the largest power of two.

    Returns that power's exponent plus `_BIAS`, and the plane's position.
    """
    if low < 0.0 <= high:
        return _ORIGIN, 0.0
    if high < 0.0:  # mirrored, the interval is open at the other end
        below, above = np.float64(-high).view(np.int64) - 1, np.float64(-low).view(np.int64) - 1
    else:
        below, above = np.float64(low).view(np.int64), np.float64(high).view(np.int64)
    bit: Any = min(63 - leading_zeros(below ^ above), 52)
    plane = np.int64(above >> bit << bit).view(np.float64)
    return max(above >> 52, 1) + bit, (-plane if high < 0.0 else plane)


@jit
def highest_cut(low: np.ndarray, high: np.ndarray) -> tuple[int, int, float]:
    """The height, axis and position of the highest cut through a box."""
    best_exponent, best_axis, best_plane = -1, 0, 0.0
    for axis in range(len(low)):
        if low[axis] < high[axis]:
            exponent, plane = coarsest_plane(low[axis], high[axis])
            if exponent > best_exponent:
                best_exponent, best_axis, best_plane = exponent, axis, plane
    if best_exponent < 0:
        return SAME, 0, 0.0
    return (best_exponent << AXIS_BITS) + max(_LAST_AXIS - best_axis, 0), best_axis, best_plane


@jit_inner
def offset_from_center(points: np.ndarray, row: int, height: int) -> float:
    """Squared distance from a point to the centre of the cell that a cut of this height halves."""
    exponent, cut_axis = height >> AXIS_BITS, _LAST_AXIS - (height & _LAST_AXIS)
    half = _POWERS[exponent]
    total = 0.0
    for axis in range(points.shape[1]):
        offset = points[row, axis]
        if exponent != _ORIGIN:
            width = half if axis < cut_axis else 2.0 * half
            offset -= (np.floor(offset / width) + 0.5) * width
        total += offset * offset
    return total


def half_width(heights: np.ndarray) -> np.ndarray:
    """Of the cells that cuts of these heights halve."""
    return np.asarray(_POWERS[heights >> AXIS_BITS])


def highest_within(half_widths: np.ndarray) -> np.ndarray:
    """The heights of the highest cuts whose `half_width` is no more than these."""
    return np.asarray((np.frexp(half_widths)[1] - 1 + _BIAS << AXIS_BITS) + _LAST_AXIS)


def sort_by_cell(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort points (n, d) so that each cell's are together, which is the Morton order.

    Returns the order, and the height (n - 1,) of the cut between each point and the next.
    """
    points, count = np.asarray(points, np.float64), len(points)
    if count >= _MANY:
        order, cuts = _sort_by_key(points)
    else:
        order, cuts = np.arange(count), np.full(max(count - 1, 0), SAME, np.int32)
    if (tied := cuts == SAME).any():
        pending, box = np.empty((count, 2), np.int64), np.empty((2, points.shape[1]))
        runs = np.flatnonzero(np.diff(tied, prepend=False, append=False)).reshape(-1, 2)
        pending[: len(runs)] = runs + np.array([0, 1])
        axes = unrolled(points.shape[1])
        _halve(np.take(points, order, 0), order, cuts, pending, len(runs), box[0], box[1], axes)
    return order, cuts


def _sort_by_key(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort by the highest cuts, as many as an integer has bits for. Others are left `SAME`."""
    columns, index_bits = np.ascontiguousarray(points.T), len(points).bit_length()
    size = min(63 - index_bits, 50)
    # Below an axis's coarsest plane, only the planes that are as fine as its extent tell any apart.
    planes, exponents = {}, []
    for axis, (low, high) in enumerate(zip(columns.min(axis=1), columns.max(axis=1), strict=True)):
        if low < high:
            top, planes[axis] = coarsest_plane(low, high)
            first = min(math.frexp(max(high - planes[axis], planes[axis] - low))[1] + _BIAS, top)
            last = max(math.frexp(max(-low, high))[1] + _BIAS - 55, first - size, 0)
            exponents += [(-each, axis) for each in (top, *range(first - 1, last, -1))]
    exponents = sorted(exponents)[:size][::-1]  # a key's bits, lowest first
    keys = np.arange(len(points))
    for axis, plane in planes.items():
        bits = [bit for bit, each in enumerate(exponents) if each[1] == axis]
        if bits:
            keys |= (columns[axis] >= plane) * (1 << index_bits + bits.pop())
        if bits:
            steps = np.floor(np.ldexp(columns[axis], exponents[bits[0]][0] + _BIAS)).astype(
                np.int64
            )
        for start in range(0, len(bits), _DIGIT):
            spread = np.zeros(1, np.int64)
            for bit in bits[start : start + _DIGIT]:
                spread = np.concatenate([spread, spread | 1 << index_bits + bit])
            keys |= spread.take(steps >> start & len(spread) - 1)
    keys.sort()
    heights = [(-each << AXIS_BITS) + max(_LAST_AXIS - axis, 0) for each, axis in exponents]
    highest = np.frexp((keys[1:] ^ keys[:-1]) >> index_bits)[1]
    return keys & (1 << index_bits) - 1, np.array([SAME, *heights], np.int32)[highest]


@jit
def _halve(
    points: np.ndarray,
    order: np.ndarray,
    cuts: np.ndarray,
    pending: np.ndarray,
    depth: int,
    low: np.ndarray,
    high: np.ndarray,
    axes: Any,
) -> None:
    """Sort the first `depth` ranges of rows in `pending`, by splitting each at its highest cut."""
    while depth:
        depth -= 1
        start, stop = pending[depth, 0], pending[depth, 1]
        while stop - start > 1:
            for axis in range(len(axes)):
                least = most = points[start, axis]
                for row in range(start + 1, stop):
                    least, most = min(least, points[row, axis]), max(most, points[row, axis])
                low[axis], high[axis] = least, most
            height, cut_axis, plane = highest_cut(low, high)
            if height == SAME:
                break
            middle = start
            for row in range(start, stop):  # always swapping is faster than branching
                goes_left = points[row, cut_axis] < plane
                for axis in range(len(axes)):
                    moved = points[row, axis]
                    points[row, axis] = points[middle, axis]
                    points[middle, axis] = moved
                order[row], order[middle] = order[middle], order[row]
                middle += goes_left
            cuts[middle - 1] = height
            if stop - middle > 1:
                pending[depth, 0], pending[depth, 1] = middle, stop
                depth += 1
            stop = middle
