"""A rough solve of H x = b that needs no factor and no order of the rows: damped Jacobi steps.

Each step divides the residual by a bound on the sum of a row of |H|, so that the error never
grows. It shrinks quickly only where P is most of H, as it is for precise data.
"""

from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit
from streamnngp.numerics.lanes import lanes, load, store

u64 = np.uint64  # unsigned indices spare Numba its check for negative ones


class Equations(NamedTuple):
    """H = (I - A)' D^-1 (I - A) + P, over k locations of which only the `free` may change."""

    neighbors: np.ndarray  # (k, m) locations, negative where absent
    A: np.ndarray  # (k, m), 0 where absent
    inverse_D: np.ndarray  # positive
    precision: np.ndarray
    keys: np.ndarray
    free: np.ndarray


def diagonal_and_bound(equations: Equations) -> np.ndarray:
    """For each location, H[i, i] and no less than the sum of |H[i, j]|."""
    _sum_rows(equations, sums := np.zeros((len(equations.free), 2)))
    return sums


@jit
def _sum_rows(equations: Equations, sums: np.ndarray) -> None:
    neighbors, A, inverse_D, precision, _, _ = equations
    for row in range(len(sums)):
        length = 1.0
        for slot in range(A.shape[1]):
            length += abs(A[row, slot])
        sums[row, 0] += inverse_D[row] + precision[row]
        sums[row, 1] += inverse_D[row] * length + precision[row]
        for slot in range(A.shape[1]):
            other, a = u64(max(neighbors[row, slot], 0)), abs(A[row, slot])
            sums[other, 0] += inverse_D[row] * a * a
            sums[other, 1] += inverse_D[row] * a * length


def relax(
    equations: Equations, bounds: np.ndarray, loads: np.ndarray, vector: np.ndarray, steps: int
) -> np.ndarray:
    """Move the free rows of `vector` towards H^-1 `loads`. Both must be C-contiguous.

    Of its two or more steps, returns H times the change that all but the last have made.
    """
    first, latest, zeros = np.empty_like(vector), np.empty_like(vector), (0.0,) * vector.shape[1]
    gains = equations.free / bounds
    for step in range(steps):
        _relax(equations, zeros, gains, loads, vector, latest if step else first)
    latest -= first
    return latest


@jit
def _relax(
    equations: Equations,
    zeros: Any,
    gains: np.ndarray,
    loads: np.ndarray,
    vector: np.ndarray,
    product: np.ndarray,
) -> None:
    neighbors, A, inverse_D, precision, _, _ = equations
    zero = lanes(zeros)
    for row in range(len(vector)):
        store(product, row, precision[row] * load(vector, row, zero))
    for row in range(len(vector)):
        innovation = load(vector, row, zero)
        for slot in range(A.shape[1]):
            innovation -= A[row, slot] * load(vector, max(neighbors[row, slot], 0), zero)
        innovation = inverse_D[row] * innovation
        store(product, row, load(product, row, zero) + innovation)
        for slot in range(A.shape[1]):
            other = max(neighbors[row, slot], 0)
            store(product, other, load(product, other, zero) - A[row, slot] * innovation)
    for row in range(len(vector)):
        residual = load(loads, row, zero) - load(product, row, zero)
        store(vector, row, load(vector, row, zero) + gains[row] * residual)
