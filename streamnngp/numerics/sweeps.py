"""One front's share of preconditioned conjugate gradients on H x = b.

Vectors are (entries, width), one right-hand side in each lane. `alpha`, `beta` and `zeros` are
tuples of that width, in the vectors' precision. The residual r is kept as t = (I - C)^-T r,
which leaves two passes an iteration:

    descend, from first row to last:  p = (I - C)^-1 E^-1 t + beta p,  giving p' H p
    ascend, from last row to first:   x += alpha p,  t -= alpha (I - C)^-T H p,  giving r' M^-1 r

`flow` carries a pass between fronts. Descending, it comes with the border filled by the parent.
Ascending, it comes with what the children added, and its border goes on to the parent.
"""

from typing import Any

import numpy as np

from streamnngp.numerics.fronts import Front
from streamnngp.numerics.jit import jit, jit_inline
from streamnngp.numerics.lanes import lanes, load, store, widen


@jit_inline
def _innovation(
    neighbors: np.ndarray, weights: np.ndarray, row: int, vector: np.ndarray, here: Any
) -> Any:
    """A row of (I - A) vector, given the row's own entry."""
    for slot in range(neighbors.shape[1]):
        here -= weights[row, slot] * load(vector, neighbors[row, slot], here)
    return here


@jit_inline
def _pass_back(front: Front, row: int, flow: np.ndarray, solved: Any, innovation: Any) -> None:
    for slot in range(front.neighbors.shape[1]):
        entry = front.neighbors[row, slot]
        share = load(flow, entry, solved) + front.couplings[row, slot] * solved
        store(flow, entry, share - front.weights[row, slot] * innovation)


@jit_inline
def _as_array(total: Any, width: int) -> np.ndarray:
    result = np.empty((1, width))
    store(result, 0, total)
    return result[0]


@jit
def begin(
    front: Front, zeros: Any, normals: np.ndarray, flow: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Ascend to set `residual` for x = 0, and return this front's share of r' M^-1 r.

    b is what `flow` holds, plus (I - A)' D^-1/2 u1 + P^1/2 u2 for `normals` (2, rows, width).
    With no rows of normals there is no such term.
    """
    zero = lanes(zeros)
    total = widen(zero)
    border = len(flow) - len(residual)
    prior_noise, data_noise = normals[0], normals[1]
    for row in range(len(residual) - 1, -1, -1):
        solved, innovation = load(flow, border + row, zero), zero
        if len(prior_noise):
            innovation = np.sqrt(front.scale[row]) * load(prior_noise, row, zero)
            solved += innovation + np.sqrt(front.precision[row]) * load(data_noise, row, zero)
        _pass_back(front, row, flow, solved, innovation)
        store(residual, row, solved)
        total += widen(solved * front.inverse_pivots[row] * solved)
    return _as_array(total, len(zeros))


@jit
def descend(
    front: Front, beta: Any, flow: np.ndarray, residual: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Turn `direction`, and return this front's share of p' H p and of p' p."""
    memory = lanes(beta)
    total = length = widen(memory * 0.0)
    border = len(flow) - len(residual)
    for entry in range(border):
        store(direction, entry, load(flow, entry, memory) + memory * load(direction, entry, memory))
    for row in range(len(residual)):
        entry = border + row
        solved = front.inverse_pivots[row] * load(residual, row, memory)
        for slot in range(front.neighbors.shape[1]):
            solved += front.couplings[row, slot] * load(flow, front.neighbors[row, slot], memory)
        store(flow, entry, solved)
        here = solved + memory * load(direction, entry, memory)
        store(direction, entry, here)
        innovation = _innovation(front.neighbors, front.weights, row, direction, here)
        total += widen(
            front.scale[row] * innovation * innovation + front.precision[row] * here * here
        )
        length += widen(here * here)
    totals = np.empty((2, len(beta)))
    store(totals, 0, total)
    store(totals, 1, length)
    return totals


@jit
def ascend(
    front: Front,
    alpha: Any,
    flow: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    solution: np.ndarray,
) -> np.ndarray:
    """Step `solution` and `residual`, and return this front's share of r' M^-1 r."""
    step = lanes(alpha)
    total = widen(step * 0.0)
    border = len(flow) - len(residual)
    for row in range(len(residual) - 1, -1, -1):
        entry = border + row
        here = load(direction, entry, step)
        store(solution, entry, load(solution, entry, step) + step * here)
        innovation = _innovation(front.neighbors, front.weights, row, direction, here)
        innovation *= front.scale[row]
        solved = load(flow, entry, step) + innovation + front.precision[row] * here
        _pass_back(front, row, flow, solved, innovation)
        left = load(residual, row, step) - step * solved
        store(residual, row, left)
        total += widen(left * front.inverse_pivots[row] * left)
    for entry in range(border):
        store(solution, entry, load(solution, entry, step) + step * load(direction, entry, step))
    return _as_array(total, len(alpha))


@jit
def conditional_means(front: Front, zeros: Any, flow: np.ndarray, vector: np.ndarray) -> None:
    """Ascend, leaving x[i] - (H x)[i] / H[i, i] in the rows of `flow`.

    For x ~ N(0, H^-1) that is the mean of x[i] given all the rest.
    """
    zero = lanes(zeros)
    border = len(flow) - len(front.scale)
    for row in range(len(front.scale) - 1, -1, -1):
        entry = border + row
        here = load(vector, entry, zero)
        innovation = _innovation(front.neighbors, front.weights, row, vector, here)
        innovation *= front.scale[row]
        product = load(flow, entry, zero) + innovation + front.precision[row] * here
        _pass_back(front, row, flow, zero, innovation)
        store(flow, entry, here - front.inverse_diagonal[row] * product)


@jit
def whiten(front: Front, zeros: Any, vector: np.ndarray) -> np.ndarray:
    """This front's rows of D^-1/2 (I - A) vector."""
    zero = lanes(zeros)
    white = np.empty((len(front.scale), len(zeros)), vector.dtype)
    border = len(vector) - len(white)
    for row in range(len(white)):
        here = load(vector, border + row, zero)
        innovation = _innovation(front.neighbors, front.weights, row, vector, here)
        store(white, row, np.sqrt(front.scale[row]) * innovation)
    return white
