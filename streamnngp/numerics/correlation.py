"""Evaluates kernels in compiled loops.

The commonest kernels have loops of their own. Any other is tabulated from its formula as a cubic
spline, which is good to about 1e-11 and far quicker than a Bessel function or a power.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics import kernels
from streamnngp.numerics.jit import jit_fast, jit_inline
from streamnngp.numerics.kernels import Kernel, Term
from streamnngp.numerics.lanes import as_exponent, at_most, lanes, load, store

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
# Sums with this are whole numbers, whose lowest bits have the bias of a float's exponent.
_ROUNDER = 1.5 * 2**52 + 1023
WIDTH = 16  # distances that are worked on together
_ZEROS = (0.0,) * WIDTH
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
    count = np.size(distances)
    padded, found = np.zeros((2, count + -count % WIDTH))
    padded[:count] = np.ravel(distances)
    correlate(compiled(kernel), padded, found)
    return found[:count].reshape(np.shape(distances))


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
def _decay(t: Any) -> Any:
    """exp(-t) in each lane, for 0 <= t <= 700."""
    rounded = _ROUNDER - t * 1.4426950408889634
    r = (_ROUNDER - rounded) * 0.6931471805599453 - t
    c, square = _EXP_SERIES, r * r  # in two halves, so that fewer products wait for each other
    even = c[6] + square * (c[8] + square * (c[10] + square * c[12]))
    odd = c[5] + square * (c[7] + square * (c[9] + square * c[11]))
    even = c[0] + square * (c[2] + square * (c[4] + square * even))
    odd = c[1] + square * (c[3] + square * odd)
    return (even + r * odd) * as_exponent(rounded)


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
    """Add to `found` (n,) the correlations at `distances` (n,); n is a multiple of `WIDTH`."""
    (terms, splines), zero = kernel, lanes(_ZEROS)
    for term in range(len(terms)):
        share, phi, loop = terms[term, 0], terms[term, 1], terms[term, 2]
        linear, quadratic = share * terms[term, 3], share * terms[term, 4]
        if loop <= _GAUSSIAN:
            for block in range(len(distances) // WIDTH):
                t = phi * load(distances, block, zero)
                t = at_most(t * t if loop == _GAUSSIAN else t, _FARTHEST)
                value = (share + t * (linear + t * quadratic)) * _decay(t)
                store(found, block, load(found, block, zero) + value)
        elif loop == _SPHERICAL:
            for index in range(len(distances)):
                t = min(phi * distances[index], 1.0)
                found[index] += share * (1.0 - t * (1.5 - 0.5 * t * t))
        else:
            spline, first_knot, intervals = splines[term], int(terms[term, 3]), int(terms[term, 4])
            for index in range(len(distances)):
                t = phi * distances[index]
                found[index] += share * _interpolate(spline, first_knot, intervals, t)
