"""Evaluates kernels in compiled loops.

The commonest kernels have loops of their own. Any other is tabulated from its formula as a cubic
spline, which is good to about 1e-11 and far quicker than a Bessel function or a power.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamnngp.numerics import kernels
from streamnngp.numerics.jit import jit_fast, jit_inline
from streamnngp.numerics.kernels import Kernel, Term

_POLYNOMIAL, _GAUSSIAN, _SPHERICAL, _TABLE = range(4)
# Each loop's number and, for (1 + a t + b t^2) exp(-t), its a and b.
_LOOPS = {
    kernels.Exponential: (_POLYNOMIAL, 0.0, 0.0),
    kernels.Matern32: (_POLYNOMIAL, 1.0, 0.0),
    kernels.Matern52: (_POLYNOMIAL, 1.0, 1 / 3),
    kernels.Gaussian: (_GAUSSIAN, 0.0, 0.0),
    kernels.Spherical: (_SPHERICAL, 0.0, 0.0),
}

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13))
_FARTHEST = 100.0  # in t; beyond it products would turn subnormal, and slow
# A spline's knots are the floats whose low bits are zero: 256 an octave, found with a shift
# rather than a logarithm. It spans the octaves in which the correlation is neither 1 nor nothing.
_LOW_BITS = 44
_OCTAVES = 2.0 ** np.arange(-60, 61)
_NEARLY_ONE, _NOTHING = 1 - 1e-12, 1e-40
_SLOPE_STEP = 2e-5  # relative


class Compiled(NamedTuple):
    """A kernel in the form that `correlate` takes."""

    terms: np.ndarray  # (terms, 5): share, phi, the loop, and the loop's two numbers
    splines: np.ndarray  # (terms or 0, intervals, 4)


def compiled(kernel: Kernel) -> Compiled:
    terms, splines = [], {}
    for number, (share, term) in enumerate(kernel.terms):
        if (loop := _LOOPS.get(type(term))) is None:
            first_knot, splines[number] = _tabulate(term.with_phi(1.0))
            loop = (_TABLE, first_knot, len(splines[number]))
        terms.append((share, term.phi, *loop))
    tables = np.zeros((len(terms) * bool(splines), max(map(len, splines.values()), default=0), 4))
    for number, spline in splines.items():
        tables[number, : len(spline)] = spline
    return Compiled(np.array(terms, float), tables)


def correlations(kernel: Kernel, distances: np.ndarray) -> np.ndarray:
    found = np.empty(np.shape(distances))
    correlate(compiled(kernel), np.ravel(distances).astype(float), found.reshape(-1))
    return found


@lru_cache(maxsize=8)
def _tabulate(term: Term) -> tuple[int, np.ndarray]:
    """The number of the first knot, and Hermite coefficients for each interval from there."""
    with np.errstate(all="ignore"):
        coarse = term.formula(_OCTAVES)
    varying = np.flatnonzero((coarse < _NEARLY_ONE) & (coarse > _NOTHING))
    ends = np.array([_OCTAVES[varying[0]] / 2, _OCTAVES[varying[-1]] * 2])
    first, last = (ends.view(np.int64) >> _LOW_BITS).tolist()
    t = (np.arange(first, last + 1) << _LOW_BITS).view(np.float64)
    value, before, after = (term.formula(t * (1 + step * _SLOPE_STEP)) for step in (0, -1, 1))
    slope = (after - before) / (2 * _SLOPE_STEP * t)
    rise, left, right = np.diff(value), slope[:-1] * np.diff(t), slope[1:] * np.diff(t)
    spline = np.column_stack(
        [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )
    spline[value[:-1] < _NOTHING] = 0.0
    return first, spline


@jit_inline
def _decay(t: float) -> float:
    """exp(-t) for 0 <= t <= 700. Unlike a call to `exp`, this vectorises."""
    halvings = np.int32(t * 1.4426950408889634 + 0.5)
    remainder = halvings * 0.6931471805599453 - t
    # Estrin's scheme. In Horner's, each product would wait for the last.
    c, r, r2 = _EXP_SERIES, remainder, remainder * remainder
    low = c[0] + c[1] * r + r2 * (c[2] + c[3] * r)
    middle = c[4] + c[5] * r + r2 * (c[6] + c[7] * r)
    high = c[8] + c[9] * r + r2 * (c[10] + c[11] * r + r2 * c[12])
    series = low + r2 * r2 * (middle + r2 * r2 * high)
    return series * np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)


@jit_inline
def _interpolate(spline: np.ndarray, first_knot: int, intervals: int, t: float) -> float:
    bits = np.float64(t).view(np.int64)
    place = (bits >> _LOW_BITS) - first_knot
    if not 0 <= place < intervals:
        return 1.0 if place < 0 else 0.0
    knot = np.uint64(place)
    x = (bits & ((1 << _LOW_BITS) - 1)) * 2.0**-_LOW_BITS
    return spline[knot, 0] + x * (spline[knot, 1] + x * (spline[knot, 2] + x * spline[knot, 3]))


@jit_fast
def correlate(kernel: Compiled, distances: np.ndarray, found: np.ndarray) -> None:
    """Fill `found` (n,) from `distances` (n,)."""
    terms, splines = kernel
    for index in range(len(distances)):
        found[index] = 0.0
    for term in range(len(terms)):
        share, phi, loop = terms[term, 0], terms[term, 1], terms[term, 2]
        linear, quadratic = terms[term, 3], terms[term, 4]
        if loop == _POLYNOMIAL:
            for index in range(len(distances)):
                t = min(phi * distances[index], _FARTHEST)
                found[index] += share * (1.0 + t * (linear + t * quadratic)) * _decay(t)
        elif loop == _GAUSSIAN:
            for index in range(len(distances)):
                found[index] += share * _decay(min((phi * distances[index]) ** 2, _FARTHEST))
        elif loop == _SPHERICAL:
            for index in range(len(distances)):
                t = min(phi * distances[index], 1.0)
                found[index] += share * (1.0 - t * (1.5 - 0.5 * t * t))
        else:
            spline, first_knot, intervals = splines[term], int(terms[term, 3]), int(terms[term, 4])
            for index in range(len(distances)):
                t = phi * distances[index]
                found[index] += share * _interpolate(spline, first_knot, intervals, t)
