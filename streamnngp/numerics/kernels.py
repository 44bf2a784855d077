"""Correlation as a function of distance d. With t = phi d:

    exponential   exp(-t)
    matern32      (1 + t) exp(-t)
    matern52      (1 + t + t^2 / 3) exp(-t)
    matern        2^(1 - nu) / Gamma(nu) t^nu K_nu(t), for the smoothness nu
    gaussian      exp(-t^2)
    spherical     1 - 3 t / 2 + t^3 / 2 up to t = 1, and 0 beyond

A sum, such as `matern32+exponential`, is `share` of the first with decay `phi`, and the rest of
the second with decay `phi2`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from streamnngp.numerics.jit import jit_fast, jit_inline

_POLYNOMIAL, _GAUSSIAN, _SPHERICAL, _TABLE = range(4)
_FAMILIES = {
    "exponential": (_POLYNOMIAL, 0.0, 0.0),
    "matern32": (_POLYNOMIAL, 1.0, 0.0),
    "matern52": (_POLYNOMIAL, 1.0, 1 / 3),
    "matern": (_TABLE, 0.0, 0.0),
    "gaussian": (_GAUSSIAN, 0.0, 0.0),
    "spherical": (_SPHERICAL, 0.0, 0.0),
}
KERNELS = tuple(_FAMILIES)
SMOOTHNESS_RANGE = (0.05, 10.0)

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_FARTHEST = 100.0  # in t; beyond it products would turn subnormal, and slow
# Bessel functions are slow, so the Matern is a cubic spline, good to about 1e-11. Its knots are
# the floats whose low bits are zero: 256 an octave, found with a shift rather than a logarithm.
_LOW_BITS = 44
_FIRST_KNOT, _LAST_KNOT = (np.array([2.0**-44, _FARTHEST]).view(np.int64) >> _LOW_BITS).tolist()


class Compiled(NamedTuple):
    terms: np.ndarray  # (terms, 5): share, phi, family, and two polynomial coefficients
    spline: np.ndarray  # (knots, 4)


@dataclass(frozen=True)
class Kernel:
    """A correlation function and its parameters."""

    name: str
    phi: float
    smoothness: float | None = None
    phi2: float | None = None
    share: float | None = None

    def compiled(self) -> Compiled:
        """The form that `correlate` takes."""
        share = 1.0 if self.share is None else self.share
        scales = [(share, self.phi), (1 - share, self.phi2)]
        names = self.name.split("+")
        terms = [(*scale, *_FAMILIES[name]) for name, scale in zip(names, scales, strict=False)]
        spline = _matern_spline(self.smoothness) if "matern" in names else np.empty((0, 4))
        return Compiled(np.array(terms, float), spline)

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        correlations = np.empty(np.shape(distances))
        correlate(self.compiled(), np.ravel(distances).astype(float), correlations.reshape(-1))
        return correlations


@lru_cache(maxsize=8)
def _matern_spline(nu: float) -> np.ndarray:
    """Hermite coefficients for each interval between knots."""
    t = (np.arange(_FIRST_KNOT, _LAST_KNOT + 2) << _LOW_BITS).view(np.float64)
    factor = 2 ** (1 - nu) / math.gamma(nu) * t**nu
    value, slope = factor * special.kv(nu, t), -factor * special.kv(nu - 1, t)
    rise, left, right = np.diff(value), slope[:-1] * np.diff(t), slope[1:] * np.diff(t)
    return np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


@jit_inline
def _decay(t: float) -> float:
    """exp(-t) for 0 <= t <= 700. Unlike a call to `exp`, this vectorises."""
    halvings = np.int32(t * 1.4426950408889634 + 0.5)
    remainder = halvings * 0.6931471805599453 - t
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * remainder + coefficient
    return series * np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)


@jit_inline
def _interpolate(spline: np.ndarray, t: float) -> float:
    bits = np.float64(t).view(np.int64)
    if bits >> _LOW_BITS < _FIRST_KNOT:
        return 1.0
    knot = np.uint64((bits >> _LOW_BITS) - _FIRST_KNOT)
    x = (bits & ((1 << _LOW_BITS) - 1)) * 2.0**-_LOW_BITS
    return spline[knot, 0] + x * (spline[knot, 1] + x * (spline[knot, 2] + x * spline[knot, 3]))


@jit_fast
def correlate(kernel: Compiled, distances: np.ndarray, correlations: np.ndarray) -> None:
    """Fill `correlations` (n,) from `distances` (n,)."""
    terms, spline = kernel
    for index in range(len(distances)):
        correlations[index] = 0.0
    for term in range(len(terms)):
        share, phi, family = terms[term, 0], terms[term, 1], terms[term, 2]
        linear, quadratic = terms[term, 3], terms[term, 4]
        if family == _POLYNOMIAL:
            for index in range(len(distances)):
                t = min(phi * distances[index], _FARTHEST)
                correlations[index] += share * (1.0 + t * (linear + t * quadratic)) * _decay(t)
        elif family == _GAUSSIAN:
            for index in range(len(distances)):
                correlations[index] += share * _decay(min((phi * distances[index]) ** 2, _FARTHEST))
        elif family == _SPHERICAL:
            for index in range(len(distances)):
                t = min(phi * distances[index], 1.0)
                correlations[index] += share * (1.0 - t * (1.5 - 0.5 * t * t))
        else:
            for index in range(len(distances)):
                t = min(phi * distances[index], _FARTHEST)
                correlations[index] += share * _interpolate(spline, t)
