"""One front's share of preconditioned conjugate gradients on H x = b.

Several right-hand sides are solved together, so vectors have the shape (entries, width).
`alpha`, `beta` and `zeros` are tuples of that width, and their type sets the precision. The
residual r is kept as t = (I - C)^-T r, so that an iteration needs only two passes over the rows:

    descend, first row to last:  p = (I - C)^-1 E^-1 t + beta p,  giving p' H p
    ascend, last row to first:   x += alpha p,  t -= alpha (I - C)^-T H p,  giving r' M^-1 r

`flow` is the vector that carries a pass from one front to the next. In a descent it arrives with
its border filled in by the parent. In an ascent it arrives with what the children added, and its
border then goes on to the parent.
"""

import math
from typing import Any

import numpy as np

from streamnngp.numerics.algebra.fronts import Front
from streamnngp.numerics.jit import jit, jit_inline
from streamnngp.numerics.lanes import across, lanes, load, prefetch, recombine, store, widen
from streamnngp.numerics.randomness import BATCH, box_muller

u64 = np.uint64  # unsigned indices spare Numba its check for negative ones
# Rows to prefetch. Ascending, a row's neighbours lie ahead of it, so vectors are asked sooner.
_AHEAD, _FAR_AHEAD = 24, 1500


@jit_inline
def _innovation(front: Front, row: Any, vector: np.ndarray, here: Any) -> Any:
    """A row of (I - A) vector, given the row's own entry."""
    for slot in range(front.neighbors.shape[1]):
        a = recombine(front.A[row, slot], front.A_rest[row, slot], here)
        here -= a * load(vector, front.neighbors[row, slot], here)
    return here


@jit_inline
def _pass_back(front: Front, row: Any, flow: np.ndarray, solved: Any, innovation: Any) -> None:
    for slot in range(front.neighbors.shape[1]):
        entry = front.neighbors[row, slot]
        a = recombine(front.A[row, slot], front.A_rest[row, slot], solved)
        share = load(flow, entry, solved) + front.couplings[row, slot] * solved
        store(flow, entry, share - a * innovation)


@jit_inline
def _prefetch_rows(front: Front, row: int) -> None:
    prefetch(front.neighbors, row)
    prefetch(front.A, row)
    prefetch(front.couplings, row)


def begin(
    front: Front,
    zeros: Any,
    draw_keys: np.ndarray,
    start: np.ndarray,
    flow: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    """Ascend to set `residual` for x = `start`, and return this front's share of r' M^-1 r.

    b is what `flow` holds, plus (I - A)' D^-1/2 u1 + P^1/2 u2 for the draws' normals. With no
    `draw_keys` there is no such term, and an empty `start` is zero.
    """
    energy, noise = np.empty(len(zeros)), np.zeros((2, BATCH), np.float32)
    work = (np.empty(BATCH, u64), noise[0], noise[1])
    _begin(front, zeros, draw_keys, start, flow, residual, *work, energy)
    return energy


@jit
def _begin(
    front: Front,
    zeros: Any,
    draw_keys: np.ndarray,
    start: np.ndarray,
    flow: np.ndarray,
    residual: np.ndarray,
    counters: np.ndarray,
    prior_noise: np.ndarray,
    data_noise: np.ndarray,
    energy: np.ndarray,
) -> None:
    zero, width = lanes(zeros), len(zeros)
    total = widen(zero)
    border, batch = len(flow) - len(residual), BATCH // width
    for stop in range(len(residual), 0, -batch):
        first = max(stop - batch, 0)
        if len(draw_keys):
            for place in range(u64(stop - first)):
                key = front.keys[u64(first) + place]
                for draw in range(u64(width)):
                    counters[place * u64(width) + draw] = key + draw_keys[draw]
            box_muller(counters, (stop - first) * width, prior_noise, data_noise)
        for index in range(stop - 1, first - 1, -1):
            row, entry = u64(index), border + index
            _prefetch_rows(front, index - _AHEAD)
            prefetch(residual, index - _AHEAD)
            prefetch(flow, entry - _FAR_AHEAD)
            innovation = math.sqrt(front.inverse_D[row]) * load(prior_noise, index - first, zero)
            solved = math.sqrt(front.precision[row]) * load(data_noise, index - first, zero)
            if len(start):
                here = load(start, entry, zero)
                innovation -= front.inverse_D[row] * _innovation(front, row, start, here)
                solved -= front.precision[row] * here
            solved += load(flow, entry, zero) + innovation
            _pass_back(front, row, flow, solved, innovation)
            store(residual, row, solved)
            total += widen(solved * front.inverse_pivots[row] * solved)
    store(energy, 0, total)


def descend(
    front: Front, beta: Any, flow: np.ndarray, residual: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Make `direction` the next p, and return this front's share of p' H p and of p' p.

    While beta is zero, the direction may be the flow itself.
    """
    _descend(front, beta, flow, residual, direction, totals := np.empty((2, len(beta))))
    return totals


@jit
def _descend(
    front: Front,
    beta: Any,
    flow: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    totals: np.ndarray,
) -> None:
    memory = lanes(beta)
    total = length = widen(memory * 0.0)
    border = len(flow) - len(residual)
    for entry in range(border):
        store(direction, entry, load(flow, entry, memory) + memory * load(direction, entry, memory))
    for row in range(len(residual)):
        entry = border + row
        _prefetch_rows(front, row + _AHEAD)
        prefetch(residual, row + _AHEAD)
        prefetch(direction, entry + _AHEAD)
        prefetch(flow, entry + _AHEAD)
        solved = front.inverse_pivots[row] * load(residual, row, memory)
        # Farthest first, as the nearest neighbour is the likeliest to have only just been stored.
        for slot in range(front.neighbors.shape[1] - 1, -1, -1):
            neighbor = load(flow, front.neighbors[row, u64(slot)], memory)
            solved += front.couplings[row, u64(slot)] * neighbor
        store(flow, entry, solved)
        here = solved + memory * load(direction, entry, memory)
        store(direction, entry, here)
        innovation, square = _innovation(front, row, direction, here), here * here
        total += widen(
            front.inverse_D[row] * innovation * innovation + front.precision[row] * square
        )
        length += widen(square)
    store(totals, 0, total)
    store(totals, 1, length)


def ascend(
    front: Front,
    alpha: Any,
    flow: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    solution: np.ndarray,
    from_zero: bool,
) -> np.ndarray:
    """Move `solution` and `residual` by one step, and return this front's share of r' M^-1 r."""
    energy = np.empty(len(alpha))
    _ascend(front, alpha, flow, residual, direction, solution, from_zero, energy)
    return energy


@jit
def _ascend(
    front: Front,
    alpha: Any,
    flow: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    solution: np.ndarray,
    from_zero: bool,
    energy: np.ndarray,
) -> None:
    step = lanes(alpha)
    zero = step * 0.0
    total = widen(zero)
    border = len(flow) - len(residual)
    for index in range(len(residual) - 1, -1, -1):
        row, entry = u64(index), border + index
        _prefetch_rows(front, index - _AHEAD)
        prefetch(residual, index - _AHEAD)
        prefetch(solution, entry - _AHEAD)
        prefetch(direction, entry - _FAR_AHEAD)
        prefetch(flow, entry - _FAR_AHEAD)
        here = load(direction, entry, step)
        store(solution, entry, (zero if from_zero else load(solution, entry, step)) + step * here)
        innovation = front.inverse_D[row] * _innovation(front, row, direction, here)
        solved = load(flow, entry, step) + innovation + front.precision[row] * here
        _pass_back(front, row, flow, solved, innovation)
        left = load(residual, row, step) - step * solved
        store(residual, row, left)
        total += widen(left * front.inverse_pivots[row] * left)
    for entry in range(border):
        here = load(direction, entry, step)
        store(solution, entry, (zero if from_zero else load(solution, entry, step)) + step * here)
    store(energy, 0, total)


@jit
def advance(alpha: Any, solution: np.ndarray, direction: np.ndarray, out: np.ndarray) -> None:
    """`out = solution + alpha * direction`: all that a last iteration needs of its ascent."""
    step = lanes(alpha)
    for entry in range(len(out)):
        store(out, entry, load(solution, entry, step) + step * load(direction, entry, step))


def conditional_squares(
    front: Front, mask: Any, flow: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """Ascend, summing over the masked lanes each row's x^2 and (x - (H x) / H[i, i])^2.

    For x ~ N(0, H^-1), the latter is the square of the mean of x[i] given all the other entries.
    """
    squares = np.empty((len(front.inverse_D), 2), np.float32)
    _conditional_squares(front, mask, flow, vector, squares)
    return squares


@jit
def _conditional_squares(
    front: Front, mask: Any, flow: np.ndarray, vector: np.ndarray, squares: np.ndarray
) -> None:
    kept = lanes(mask)
    border = len(flow) - len(squares)
    for index in range(len(squares) - 1, -1, -1):
        row, entry = u64(index), border + index
        _prefetch_rows(front, index - _AHEAD)
        prefetch(vector, entry - _FAR_AHEAD)
        prefetch(flow, entry - _FAR_AHEAD)
        here = load(vector, entry, kept)
        innovation = front.inverse_D[row] * _innovation(front, row, vector, here)
        for slot in range(front.neighbors.shape[1]):
            a = recombine(front.A[row, slot], front.A_rest[row, slot], kept)
            neighbor = front.neighbors[row, slot]
            store(flow, neighbor, load(flow, neighbor, kept) - a * innovation)
        product = load(flow, entry, kept) + innovation + front.precision[row] * here
        mean = here - front.inverse_diagonal[row] * product
        squares[row, 0], squares[row, 1] = across(kept * here * here), across(kept * mean * mean)


def whiten(front: Front, zeros: Any, vector: np.ndarray) -> np.ndarray:
    """This front's rows of D^-1/2 (I - A) vector."""
    white = np.empty((len(front.inverse_D), len(zeros)), vector.dtype)
    _whiten(front, zeros, vector, white)
    return white


@jit
def _whiten(front: Front, zeros: Any, vector: np.ndarray, white: np.ndarray) -> None:
    zero = lanes(zeros)
    border = len(vector) - len(white)
    for row in range(len(white)):
        innovation = _innovation(front, row, vector, load(vector, border + row, zero))
        store(white, row, math.sqrt(front.inverse_D[row]) * innovation)


@jit
def add_lanes_at(zeros: Any, flow: np.ndarray, entries: np.ndarray, rows: np.ndarray) -> None:
    """`flow[entries] += rows`, where rows are as wide as `zeros`."""
    zero = lanes(zeros)
    for index, entry in enumerate(entries):
        store(flow, entry, load(flow, entry, zero) + load(rows, index, zero))
