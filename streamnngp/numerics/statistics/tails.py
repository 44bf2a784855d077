"""The chance that a family's observation is at most y, when eta is normal.

That is P(T > 0), where T is a normal variable plus one log-gamma variable and less another. Either
kind can be far the wider, which defeats any fixed rule of quadrature. But T's cumulant generating
function K is known, so Barndorff-Nielsen's saddlepoint formula applies: with K'(t) = 0,

    P(T <= 0) = Phi(w + log(u / w) / w)      w = sign(t) sqrt(-2 K(t))      u = t sqrt(K''(t))

It is least accurate where a gamma variable of small shape is the wider. Quadrature serves there.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

ABSENT = 1e12  # the shape of a gamma variable that is as good as constant
_MOST_STEPS = 60
_SETTLED = 1e-7  # a step in t, times sqrt(K'')
_CENTRAL, _FAR = 0.02, 40.0  # u, within which the formula cancels; and beyond which Phi is 0 or 1
_SMALL_SHAPE, _NARROW, _NODES = 1.0, 2.0, 15  # and the largest sd, for quadrature on so many nodes


class Threshold(NamedTuple):
    """The event Y <= y, as eta < shift + log(G_above / above) - log(G_below / below).

    Each G is an independent gamma variable of that shape.
    """

    shift: np.ndarray
    above: np.ndarray | float
    below: np.ndarray | float


def probability(event: Threshold, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    given = np.array(np.broadcast_arrays(event.shift - mean, sd, *event[1:]))
    found, rows = np.empty(len(mean)), (given[3] < _SMALL_SHAPE) & (sd < _NARROW)
    found[rows], found[~rows] = _by_quadrature(*given[:, rows]), _by_saddlepoint(*given[:, ~rows])
    return found


def _by_quadrature(shift: np.ndarray, sd: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total, a = np.zeros(len(shift)), np.minimum(a, ABSENT**0.5)
    for node, weight in zip(*scipy.special.roots_hermitenorm(_NODES), strict=True):
        total += weight * scipy.special.betainc(
            b, a, scipy.special.expit(shift + node * sd + np.log(b / a))
        )
    return np.asarray(total / np.sqrt(2 * np.pi))


def _by_saddlepoint(shift: np.ndarray, sd: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    variance = sd**2
    t, rows = np.zeros(len(shift)), np.arange(len(shift))
    for _ in range(_MOST_STEPS):
        now, above, below, normal = t[rows], a[rows], b[rows], variance[rows]
        slope = shift[rows] + normal * now + _slope(above, now) - _slope(below, -now)
        bend = normal + _trigamma(above + now) + _trigamma(below - now)
        # K has poles at -a and b, which a step must not reach.
        step = np.clip(-slope / bend, -0.7 * (above + now), 0.7 * (below - now))
        t[rows] = now + step
        is_moving = (step**2 * bend > _SETTLED**2) & (now**2 * bend < _FAR**2)
        if not len(rows := rows[is_moving]):
            break
    t[t == 0] = 1e-9
    cumulant = shift * t + variance * t**2 / 2 + _cumulant(a, t) + _cumulant(b, -t)
    bend = variance + _trigamma(a + t) + _trigamma(b - t)
    w, u = np.sign(t) * np.sqrt(np.maximum(-2 * cumulant, 1e-300)), t * np.sqrt(bend)
    central = u + np.log(bend / (variance + _trigamma(a) + _trigamma(b))) / (6 * u)
    return np.asarray(
        scipy.special.ndtr(-np.where(np.abs(u) < _CENTRAL, central, w + np.log(u / w) / w))
    )


def _cumulant(shape: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Of log(G / shape), in a form that keeps its digits at large shapes."""
    main = (shape + t - 0.5) * np.log1p(t / shape) - t
    return np.asarray(main + _beyond_stirling(shape + t) - _beyond_stirling(shape))


def _slope(shape: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.special.digamma(shape + t) - np.log(shape))


def _beyond_stirling(x: np.ndarray) -> np.ndarray:
    exact = scipy.special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    return np.where(x < 100, exact, (1 - 1 / (30 * x * x)) / (12 * x))


def _trigamma(x: np.ndarray) -> np.ndarray:
    """To six digits, at a tenth of SciPy's cost."""
    r = 1 / (x + 3)
    series = r * (1 + r * (1 / 2 + r * (1 / 6 - r * r * (1 / 30 - r * r / 42))))
    return np.asarray(series + 1 / x**2 + 1 / (x + 1) ** 2 + 1 / (x + 2) ** 2)
