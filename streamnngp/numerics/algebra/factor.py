"""A and D of the NNGP, which come from regressing each value on its neighbours.

For location i with neighbours N and correlation K,

    A[i] = K[N, N]^-1 K[N, i]        D[i] = K[i, i] - K[i, N] A[i]

Sixteen rows are solved at once, each in its own lane of a vector register.
"""

from typing import Any

import numpy as np

from streamnngp.numerics.correlation import WIDTH, Compiled, compiled, correlate
from streamnngp.numerics.jit import jit, jit_inner, unrolled
from streamnngp.numerics.kernels import Covariance, Kernel, Layered, Scaled
from streamnngp.numerics.lanes import at_least, lanes, load, sqrt, store

# Added to K's diagonal. It keeps D positive for nearly coincident points and smooth kernels.
JITTER = 1e-10
_ZEROS = (0.0,) * WIDTH


def condition(
    kernel: Covariance,
    points: np.ndarray,
    sources: np.ndarray,
    neighbors: np.ndarray,
    nuggets: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A (n, m) and D (n,) for points (n, d) given `sources[neighbors]`.

    A negative neighbour is absent, and its entry of A is 0. `nuggets` is noise on each source; D
    never includes noise on the point itself. A goes into `out`, if that is given.
    """
    nuggets = np.zeros(len(sources)) if nuggets is None else nuggets
    if isinstance(kernel, Scaled):
        A, D = condition(kernel.kernel, points, sources, neighbors, nuggets / kernel.variance, out)
        return A, kernel.variance * D
    neighbors = np.ascontiguousarray(neighbors, np.int32)
    (count, m), dimensions = neighbors.shape, points.shape[1]
    A, D = np.empty((count, m)) if out is None else out, np.empty(count)
    members = np.empty(((m + 1) * dimensions, WIDTH))  # the neighbours, then the point itself
    distances, lower = np.empty((2, m * (m + 1) // 2 * WIDTH))  # strict lower triangles, by rows
    work = (members, np.empty((m + 1, WIDTH)), distances, lower, lower.reshape(-1, WIDTH))
    given = (*_compiled_layers(kernel, dimensions), points, sources, neighbors, nuggets)
    _condition(*given, A, D, *work, unrolled(dimensions))
    return A, D


def _compiled_layers(
    kernel: Kernel | Layered, dimensions: int
) -> tuple[Compiled, Compiled, np.ndarray]:
    """The two kernels, and any multiples of time that take a point to its place."""
    if not isinstance(kernel, Layered):
        return (only := compiled(kernel)), only, np.empty(0)
    passing, lasting = compiled(kernel.passing), compiled(kernel.lasting)
    passing.terms[:, 0] *= 1 - kernel.share
    lasting.terms[:, 0] *= kernel.share
    return passing, lasting, np.r_[kernel.shear or np.zeros(dimensions - 1), -1.0]


@jit
def _condition(
    kernel: Compiled,
    lasting: Compiled,
    shear: np.ndarray,
    points: np.ndarray,
    sources: np.ndarray,
    neighbors: np.ndarray,
    nuggets: np.ndarray,
    A: np.ndarray,
    D: np.ndarray,
    members: np.ndarray,
    diagonal: np.ndarray,
    distances: np.ndarray,
    flat_lower: np.ndarray,
    lower: np.ndarray,
    axes: Any,
) -> None:
    count, m = neighbors.shape
    for start in range(0, count, WIDTH):
        for lane in range(WIDTH):
            row = min(start + lane, count - 1)
            for slot in range(m):
                source = neighbors[row, slot]
                # An absent neighbour is one with endless noise.
                diagonal[slot, lane] = 1.0 + JITTER + (nuggets[source] if source >= 0 else np.inf)
                for axis in range(len(axes)):
                    members[slot * len(axes) + axis, lane] = sources[max(source, 0), axis]
            diagonal[m, lane] = 1.0 + JITTER
            for axis in range(len(axes)):
                members[m * len(axes) + axis, lane] = points[row, axis]
        _measure(members, distances, axes)
        flat_lower[:] = 0.0
        correlate(kernel, distances, flat_lower)
        if len(shear):
            for entry in range(len(members)):
                axis = entry % len(axes)
                for lane in range(WIDTH):
                    members[entry, lane] += (
                        shear[axis] * members[entry - axis + len(axes) - 1, lane]
                    )
            _measure(members, distances, axes)
            correlate(lasting, distances, flat_lower)
        _regress(lower, diagonal)
        for lane in range(min(WIDTH, count - start)):
            D[start + lane] = diagonal[m, lane]
            for slot in range(m):
                A[start + lane, slot] = lower[len(lower) - m + slot, lane]


@jit_inner
def _measure(members: np.ndarray, distances: np.ndarray, axes: Any) -> None:
    zero = lanes(_ZEROS)
    entry = 0
    for i in range(0, len(members), len(axes)):
        for j in range(0, i, len(axes)):
            square = zero
            for axis in range(len(axes)):
                offset = load(members, i + axis, zero) - load(members, j + axis, zero)
                square += offset * offset
            store(distances, entry, sqrt(square))
            entry += 1


@jit_inner
def _regress(lower: np.ndarray, diagonal: np.ndarray) -> None:
    """Leave A in the last row of `lower`, and D in the last row of `diagonal`."""
    zero = lanes(_ZEROS)
    m = len(diagonal) - 1
    for i in range(m + 1):
        row_i = i * (i - 1) // 2
        pivot = load(diagonal, i, zero)
        for j in range(i):
            row_j = j * (j - 1) // 2
            entry = load(lower, row_i + j, zero)
            for k in range(j):
                entry -= load(lower, row_i + k, zero) * load(lower, row_j + k, zero)
            entry *= load(diagonal, j, zero)
            store(lower, row_i + j, entry)
            pivot -= entry * entry
        pivot = at_least(pivot, JITTER)
        store(diagonal, i, 1.0 / sqrt(pivot) if i < m else pivot)
    last = m * (m - 1) // 2
    for j in range(m - 1, -1, -1):
        a = load(lower, last + j, zero) * load(diagonal, j, zero)
        store(lower, last + j, a)
        row_j = j * (j - 1) // 2
        for k in range(j):
            store(lower, last + k, load(lower, last + k, zero) - a * load(lower, row_j + k, zero))
