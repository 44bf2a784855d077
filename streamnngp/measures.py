"""Measures for comparing fits with each other, and with the truth behind simulated data.

Arrays of draws have a row for each location and a column for each draw.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from streamnngp.errors import InputError
from streamnngp.numerics.statistics.conjugate import LEVEL

__all__ = ["Normal", "Waic", "field_coverage", "field_error", "kl_divergence", "waic"]


class Normal(NamedTuple):
    mean: ArrayLike  # (n,)
    covariance: ArrayLike  # (n, n)


class Waic(NamedTuple):
    waic: float  # on the scale of the deviance: smaller is better
    standard_error: float
    parameters: float  # their effective number


def kl_divergence(truth: Normal, fitted: Normal) -> float:
    """KL(truth || fitted). For Q the truth and P the fit, with covariances S and means m:

    (tr(S_P^-1 S_Q) - log |S_P^-1 S_Q| + (m_P - m_Q)' S_P^-1 (m_P - m_Q) - n) / 2
    """
    try:
        true_root, root = (linalg.cholesky(each[1], lower=True) for each in (truth, fitted))
        shift = np.subtract(fitted[0], truth[0])
        white = linalg.solve_triangular(root, np.column_stack([true_root, shift]), lower=True)
    except ValueError as error:
        raise InputError(
            "These are not two normal distributions of one size; give each a mean (n,) and a "
            "positive definite covariance (n, n)."
        ) from error
    return float((np.sum(white**2) - len(root)) / 2 - np.log(white.diagonal()).sum())


def field_error(truth: ArrayLike, draws: ArrayLike) -> np.ndarray:
    """Each draw's squared error, summed over the locations. The paper's MSE(w) is their mean."""
    return np.sum(_errors(truth, draws) ** 2, axis=0)


def field_coverage(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> int:
    """How many of the normal 95% intervals hold the true value."""
    half = special.ndtri((1 + LEVEL) / 2) * np.asarray(sd)
    return int(np.sum(np.abs(np.asarray(truth) - np.asarray(mean)) <= half))


def waic(values: ArrayLike, signal: ArrayLike, noise_variance: ArrayLike) -> Waic:
    """The widely applicable information criterion, conditional on the latent field.

    Args:
        values: The fitted observations (n,).
        signal: Draws (n, draws) of x'beta + w at their locations.
        noise_variance: The tau2 of each draw (draws,), or of each observation and draw.
    """
    errors, variance = _errors(values, signal), np.asarray(noise_variance)
    if errors.shape[1] < 2:
        raise InputError("WAIC needs the spread of the draws; give at least two.")
    log_densities = -(errors**2 / variance + np.log(2 * np.pi * variance)) / 2
    fits = special.logsumexp(log_densities, axis=1) - np.log(errors.shape[1])
    penalties = log_densities.var(axis=1, ddof=1)
    terms = -2 * (fits - penalties)
    return Waic(*map(float, (terms.sum(), np.sqrt(len(terms) * terms.var()), penalties.sum())))


def _errors(values: ArrayLike, draws: ArrayLike) -> np.ndarray:
    values, draws = np.asarray(values, float), np.asarray(draws, float)
    if draws.ndim != 2 or values.shape != draws.shape[:1]:
        raise InputError(
            f"Draws of shape {draws.shape} do not match values of shape {values.shape}; give a "
            "row for each value and a column for each draw."
        )
    return draws - values[:, None]
