"""The diagonal of M^-1, for the preconditioner M = (I - C)' E (I - C): a selected inverse.

Under M, x[i] is C[i] x plus an independent innovation of variance 1 / E[i]. Give each location a
*probe*: a short vector, such that dot products between probes stand for covariances. Then

    probe[i] = C[i] probes + an innovation of squared length 1 / E[i]

With random innovations that is plain Monte Carlo. Here each is made orthogonal to the probes of
the location's nearest neighbours, and given its exact length. The covariances that matter then
obey Takahashi's equations exactly, and the error falls from 9% to about 0.4%. Unlike Takahashi's
recursion on an incomplete factor, this cannot give a negative variance.
"""

import math

import numpy as np

from streamnngp.numerics.algebra.fronts import Front
from streamnngp.numerics.jit import jit
from streamnngp.numerics.lanes import across, lanes, load, store
from streamnngp.numerics.randomness import normal_pairs

WIDTH = 64
STREAMS = range(2**31, 2**31 + WIDTH // 2)  # of random numbers, beyond those of any draw
_NEAREST = 10
_OWN_ERROR = 0.02  # of a probe's squared length, which more draws do not lessen
_PINNED = 0.9  # the noise's share of E, beyond which a location hardly passes anything on
_SPANNED = 1e-10  # of a vector's squared length: less than this left over is rounding
_ROWS = 2048  # whose normals are made at once
f32 = np.float32
_ZEROS = (f32(0),) * WIDTH


def descend(front: Front, streams: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Fill in the front's rows of `probes` (entries, WIDTH), and return their squared lengths."""
    count = len(front.neighbors)
    lengths, basis = np.empty(count), np.empty((_NEAREST + 2, WIDTH), f32)
    for start in range(0, count, _ROWS):
        rows, entry = slice(start, start + _ROWS), len(probes) - count + start
        normals = np.hstack(list(normal_pairs(front.keys[rows], streams)))
        work = (normals, basis, np.empty(len(basis)))
        links = front.neighbors[rows], front.couplings[rows]
        _descend(
            *links,
            front.precision[rows],
            front.inverse_pivots[rows],
            *work,
            probes,
            entry,
            lengths[rows],
        )
    return lengths


@jit
def _descend(
    neighbors: np.ndarray,
    couplings: np.ndarray,
    precision: np.ndarray,
    inverse_pivots: np.ndarray,
    normals: np.ndarray,
    basis: np.ndarray,
    before: np.ndarray,
    probes: np.ndarray,
    first_entry: int,
    lengths: np.ndarray,
) -> None:
    zero = lanes(_ZEROS)
    for row in range(len(lengths)):
        probe, size = zero, 1
        nearest = 0 if precision[row] * inverse_pivots[row] > _PINNED else _NEAREST
        for slot in range(neighbors.shape[1]):
            if couplings[row, slot] != 0:
                neighbor = load(probes, neighbors[row, slot], zero)
                probe = probe + couplings[row, slot] * neighbor
                if slot < nearest:
                    store(basis, size, neighbor)
                    before[size] = across(neighbor * neighbor)
                    size += 1
        store(basis, 0, probe)
        before[0] = across(probe * probe)
        store(basis, size, load(normals, row, zero))
        # Gram-Schmidt, with the innovation last. The later vectors do not wait for one another.
        for earlier in range(size):
            vector = load(basis, earlier, zero)
            left = across(vector * vector)
            if left > _SPANNED * before[earlier] + 1e-30:
                scale = f32(1) / left
                for later in range(earlier + 1, size + 1):
                    other = load(basis, later, zero)
                    store(basis, later, other - across(other * vector) * scale * vector)
        innovation = load(basis, size, zero)
        factor = math.sqrt(inverse_pivots[row] / across(innovation * innovation))
        probe = probe + factor * innovation
        store(probes, first_entry + row, probe)
        lengths[row] = across(probe * probe)


def combined_variances(
    conditional: np.ndarray, exact_part: np.ndarray, of_m: np.ndarray, sums: np.ndarray, draws: int
) -> np.ndarray:
    """The diagonal of H^-1, from two independent estimates, each counted by its precision.

    Args:
        conditional: The first, of which only `exact_part` has no Monte Carlo error.
        of_m: The diagonal of M^-1.
        sums: (n, 3), of x^2, x u and u^2 over the draws, where x = H^-1 b and u = M^-1 b.

    The covariance of x and u is M^-1. So regressing u on x has the slope M^-1 / H^-1, and that
    gives the second estimate. It is nearly exact wherever M is close to H.
    """
    xx, xu, uu = np.maximum(sums, 1e-300).T
    by_slope, squared_correlation = of_m * xx / xu, np.clip(xu / xx * xu / uu, 1e-12, 1.0)
    # The variances of the two logarithms, times the number of draws.
    first, second = 2 * (1 - exact_part / conditional) ** 2, 1 / squared_correlation - 1
    second += draws * _OWN_ERROR**2
    trust = first / np.maximum(first + second, 1e-300)
    return np.asarray(conditional * (by_slope / conditional) ** trust)
