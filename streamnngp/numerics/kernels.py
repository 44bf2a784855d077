"""Correlation as a function of distance d. With t = phi d:

exponential   exp(-t)
matern32      (1 + t) exp(-t)
matern52      (1 + t + t^2 / 3) exp(-t)
"""

import math
from dataclasses import dataclass

import numpy as np

from streamnngp.numerics.jit import jit_fast, jit_inline

_POLYNOMIALS = {"exponential": (0.0, 0.0), "matern32": (1.0, 0.0), "matern52": (1.0, 1 / 3)}
KERNELS = tuple(_POLYNOMIALS)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@dataclass(frozen=True)
class Kernel:
    """A correlation function and its decay."""

    name: str
    phi: float

    def compiled(self) -> np.ndarray:
        """The form that `correlate` takes."""
        return np.array([self.phi, *_POLYNOMIALS[self.name]])

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        correlations = np.empty(np.shape(distances))
        correlate(self.compiled(), np.ravel(distances).astype(float), correlations.reshape(-1))
        return correlations


@jit_inline
def _decay(t: float) -> float:
    """exp(-t) for 0 <= t <= 700. Unlike a call to `exp`, this vectorises."""
    halvings = np.int32(t * 1.4426950408889634 + 0.5)
    remainder = halvings * 0.6931471805599453 - t
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * remainder + coefficient
    return series * np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)


@jit_fast
def correlate(kernel: np.ndarray, distances: np.ndarray, correlations: np.ndarray) -> None:
    """Fill `correlations` (n,) from `distances` (n,)."""
    phi, linear, quadratic = kernel[0], kernel[1], kernel[2]
    for index in range(len(distances)):
        t = min(phi * distances[index], 100.0)  # beyond it products would turn subnormal and slow
        correlations[index] = (1.0 + t * (linear + t * quadratic)) * _decay(t)
