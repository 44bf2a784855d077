"""The latent NNGP with w integrated out, by a sparse factorisation of H = B'B + P.

    log |K| = log |H| - log |B'B| - log |P|
    G = (Z - R)' P (Z - R) + (B R)' (B R),  where R = H^-1 P Z

H keeps one pattern, so its fill-reducing order and symbolic factor are found once.
B is D^-1/2 (I - A). `conjugate` defines Z, K and G.
"""

from typing import Any

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.algebra.likelihood import Neighborhoods
from streamnngp.numerics.chains.gibbs import whiten
from streamnngp.numerics.chains.latent_chain import factor_entries, members_of
from streamnngp.numerics.jit import jit_fast
from streamnngp.numerics.kernels import Kernel


class Collapsed:
    """`data` holds every location. Calling it factors H, which `smoothed` and `deviation` use."""

    def __init__(
        self, data: Neighborhoods, scatter: np.ndarray, observations: int, kernel: Kernel
    ) -> None:
        self.data, self.scatter, self.observations = data, scatter, observations
        self.kernel, self.members, size = kernel, members_of(data), len(data.rows)
        first, second = (self.members[:, each] for each in np.tril_indices(self.members.shape[1]))
        places = np.maximum(first, second).astype(np.int64) * size + np.minimum(first, second)
        pattern, slots = np.unique(places, return_inverse=True)
        self.slots = slots.reshape(places.shape)
        starts = np.searchsorted(pattern, np.arange(size + 1) * size)
        self.upper = scipy.sparse.csc_matrix((np.ones(len(pattern)), pattern % size, starts))
        self.solver: Any = None

    def __call__(self, phi: float, delta2: float) -> tuple[np.ndarray, float]:
        """G and log |K|. The latter leaves out a term that depends on the weights alone."""
        self.entries = factor_entries(self.data, self.kernel.with_phi(phi))
        self.precision = self.data.weight / delta2
        log_determinant = self._factor() - 2 * np.log(self.entries[:, 0]).sum()
        columns = self.data.columns.T
        self.smoothed = np.array([self.solver.solve(self.precision * each) for each in columns])
        white = np.array([whiten(self.members, self.entries, each) for each in self.smoothed])
        rough = columns - self.smoothed
        gram = (rough * self.precision) @ rough.T + white @ white.T + self.scatter / delta2
        return gram, log_determinant + self.observations * np.log(delta2)

    def deviation(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from N(0, H^-1)."""
        prior, noise = rng.standard_normal((2, len(self.members)))
        load = np.bincount(self.members.ravel(), (self.entries * prior[:, None]).ravel())
        return self.solver.solve(load + np.sqrt(self.precision) * noise)

    def _factor(self) -> float:
        """Returns log |H|."""
        import qdldl

        _assemble(self.entries, self.precision, self.slots, self.upper.data)
        try:
            if self.solver is None:
                self.solver = qdldl.Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        pivots = self.solver.factors()[1]
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("H is not positive definite to working precision")
        return float(np.log(pivots).sum())


@jit_fast
def _assemble(
    entries: np.ndarray, precision: np.ndarray, slots: np.ndarray, upper: np.ndarray
) -> None:
    upper[:] = 0.0
    for row in range(len(entries)):
        upper[slots[row, 0]] += precision[row]
        pair = 0
        for i in range(entries.shape[1]):
            for j in range(i + 1):
                upper[slots[row, pair]] += entries[row, i] * entries[row, j]
                pair += 1
