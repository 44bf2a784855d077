"""Compiled Gibbs steps for w, sigma2 and tau2 in the latent NNGP, for a given phi and beta.

Plain Gibbs sampling mixes slowly, because a given w leaves both variances little freedom.
So each variance is also moved together with what it multiplies (tau with the residuals, sigma
with w) while the other is integrated out. That is ancillarity-sufficiency interweaving, and it
costs a few dot products.

B = D^-1/2 (I - A) is held by rows, as `entries` (n, m + 1) in the columns `members` (n, m + 1).
"""

from typing import NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit_fast

_SCALE_STEPS = 24


class Columns(NamedTuple):
    """B by columns."""

    starts: np.ndarray  # (n + 1,)
    rows: np.ndarray
    entries: np.ndarray


class Variance(NamedTuple):
    """An inverse-gamma prior, joined with every term that does not involve w."""

    shape: float
    scale: float


@jit_fast
def whiten(members: np.ndarray, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """B times a vector (n,)."""
    white = np.empty(len(members))
    for row in range(len(members)):
        total = 0.0
        for slot in range(members.shape[1]):
            total += entries[row, slot] * vector[members[row, slot]]
        white[row] = total
    return white


@jit_fast
def resample(
    factor: Columns,
    weight: np.ndarray,
    residual: np.ndarray,
    white_residual: np.ndarray,
    field: Variance,
    noise: Variance,
    w: np.ndarray,
    white: np.ndarray,
    sigma2: float,
    tau2: float,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Redraw w and `white` = B w in place, and return sigma2 and tau2. `residual` is y - X beta."""
    half = len(w) / 2
    for _ in range(sweeps):
        _sweep(factor, weight, residual, w, white, sigma2, tau2, rng)
        tau2 = (noise.scale + _misfit(weight, residual, w) / 2) / rng.gamma(noise.shape + half)

        errors = white_residual - white
        t = _rescaling(noise, tau2, field, _products(white_residual, errors, None), half, rng)
        for i in range(len(w)):
            w[i] = residual[i] - t * (residual[i] - w[i])
            white[i] = white_residual[i] - t * errors[i]
        squares = _products(white, white, None)[2]
        sigma2 = (field.scale + squares / 2) / rng.gamma(field.shape + half)

        t = _rescaling(field, sigma2, noise, _products(residual, w, weight), half, rng)
        for i in range(len(w)):
            w[i] *= t
            white[i] *= t
        sigma2 *= t * t
        tau2 = (noise.scale + _misfit(weight, residual, w) / 2) / rng.gamma(noise.shape + half)
    return sigma2, tau2


@jit_fast
def _sweep(
    factor: Columns,
    weight: np.ndarray,
    residual: np.ndarray,
    w: np.ndarray,
    white: np.ndarray,
    sigma2: float,
    tau2: float,
    rng: np.random.Generator,
) -> None:
    """Draw each w[i] given all the rest."""
    starts, rows, entries = factor
    for i in range(len(w)):
        curvature, slope = 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            curvature += entries[k] * entries[k]
            slope += entries[k] * white[rows[k]]
        variance = 1 / (curvature / sigma2 + weight[i] / tau2)
        pull = weight[i] * (residual[i] - w[i]) / tau2 - slope / sigma2
        step = variance * pull + np.sqrt(variance) * rng.standard_normal()
        w[i] += step
        for k in range(starts[i], starts[i + 1]):
            white[rows[k]] += step * entries[k]


@jit_fast
def _misfit(weight: np.ndarray, residual: np.ndarray, w: np.ndarray) -> float:
    total = 0.0
    for i in range(len(w)):
        total += weight[i] * (residual[i] - w[i]) ** 2
    return total


@jit_fast
def _products(
    u: np.ndarray, v: np.ndarray, weight: np.ndarray | None
) -> tuple[float, float, float]:
    """e'e, e'v and v'v for e = u - v. From these, |u - t v|^2 loses nothing to cancellation."""
    left, cross, squares = 0.0, 0.0, 0.0
    for i in range(len(u)):
        share = 1.0 if weight is None else weight[i]
        left += share * (u[i] - v[i]) ** 2
        cross += share * (u[i] - v[i]) * v[i]
        squares += share * v[i] * v[i]
    return left, cross, squares


@jit_fast
def _rescaling(
    own: Variance,
    variance: float,
    other: Variance,
    products: tuple[float, float, float],
    half: float,
    rng: np.random.Generator,
) -> float:
    """Sample a factor t that multiplies both v and its sd.

    The other variance, that of u - t v, is integrated out. `products` come from `_products`.
    """
    left, cross, squares = products
    log_t, height = 0.0, -np.inf
    for step in range(_SCALE_STEPS):
        # Steps of every size from 1 to 1 / sqrt(n), so that none needs tuning.
        trial = log_t + rng.standard_normal() * (2 * half) ** (-0.5 * rng.random()) if step else 0.0
        change = np.expm1(trial)
        misfit = left - 2 * change * cross + change * change * squares
        new = -2 * own.shape * trial - own.scale / variance * np.exp(-2 * trial)
        new -= (other.shape + half) * np.log(other.scale + misfit / 2)
        if new - height > -rng.standard_exponential():
            log_t, height = trial, new
    return np.exp(log_t)
