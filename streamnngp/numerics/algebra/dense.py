"""The full Gaussian process, by dense Cholesky factorisation of K = correlation + noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.algebra.factor import JITTER
from streamnngp.numerics.correlation import correlations
from streamnngp.numerics.kernels import Kernel

_LEAST_CHUNK = 256


class Kriged(NamedTuple):
    """At t targets whose correlations with the data are c, for sigma = 1."""

    smoothed: np.ndarray  # (t, q), c' K^-1 Z
    variances: np.ndarray  # (t,), 1 - c' K^-1 c
    deviations: np.ndarray  # (t, draws), of w about its mean given beta


@dataclass(frozen=True)
class Dense:
    """Pooled observations, with the whole correlation matrix."""

    points: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,)
    columns: np.ndarray  # (n, q)

    def krige(
        self, kernel: Kernel, delta2: float, targets: np.ndarray, normals: np.ndarray, seed: int
    ) -> Kriged:
        """Krige at t targets. `normals` (t, draws) supply each target's own randomness.

        A draw is joint over the data's locations, and targets are independent given it.
        """
        distances, draws = scipy.spatial.distance.cdist(self.points, self.points), normals.shape[1]
        root = _root(correlations(kernel, distances), delta2 / self.weight)
        white = _solve(root, self.columns)
        if draws:
            # Matheron's rule: a draw from the prior, less the kriging of its own noisy data.
            prior_root = _root(correlations(kernel, distances), 0.0)
            shape = (draws, 2, len(root))
            field, noise = np.random.default_rng([seed, 2]).standard_normal(shape).swapaxes(0, 1)
            noise = noise * np.sqrt(delta2 / self.weight)
            white_data = _solve(root, prior_root @ field.T + noise.T)
        del distances
        count = len(targets)
        found = Kriged(np.empty((count, white.shape[1])), np.empty(count), np.empty((count, draws)))
        for rows in _chunks(count, max(len(root) // 2, _LEAST_CHUNK)):
            cross = correlations(kernel, scipy.spatial.distance.cdist(targets[rows], self.points)).T
            cross_white = _solve(root, cross)
            found.smoothed[rows] = cross_white.T @ white
            found.variances[rows] = _unexplained(cross_white)
            if draws:
                prior_cross = _solve(prior_root, cross)
                own = np.sqrt(_unexplained(prior_cross))[:, None] * normals[rows]
                found.deviations[rows] = (field @ prior_cross).T + own - cross_white.T @ white_data
        return found


class DenseLikelihood:
    def __init__(self, data: Dense, scatter: np.ndarray, observations: int, kernel: Kernel) -> None:
        self.data, self.scatter, self.kernel = data, scatter, kernel
        self.repeats = observations - len(data.points)
        self.distances = scipy.spatial.distance.cdist(data.points, data.points)

    def __call__(self, phi: float, delta2: float) -> tuple[np.ndarray, float]:
        """G and log |K|, less the sum of the observations' log variances relative to the mean's."""
        weight = self.data.weight
        root = _root(correlations(self.kernel.with_phi(phi), self.distances), delta2 / weight)
        white = _solve(root, self.data.columns)
        log_determinant = np.log(root.diagonal() ** 2 * weight).sum()
        gram = white.T @ white + self.scatter / delta2
        return gram, log_determinant + self.repeats * np.log(delta2)


def _root(matrix: np.ndarray, nuggets: np.ndarray | float) -> np.ndarray:
    matrix.flat[:: len(matrix) + 1] += nuggets + JITTER
    return np.linalg.cholesky(matrix.T)


def _solve(root: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(root, columns, lower=True, check_finite=False)


def _unexplained(cross_white: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.einsum("ij,ij->j", cross_white, cross_white), 0)


def _chunks(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))
