"""Scores of predictions against held-out values. All but coverage are better when smaller."""

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.statistics.conjugate import LEVEL


def crps(errors: np.ndarray, sd: np.ndarray, degrees: float) -> np.ndarray:
    """The continuous ranked probability score of Student t forecasts with these sds."""
    scale = sd * np.sqrt(1 - 2 / degrees)
    z = errors / scale
    log_beta = scipy.special.betaln(0.5, degrees / 2)
    tail = np.exp((1 - degrees) / 2 * np.log1p(z * z / degrees))
    spread = np.exp(scipy.special.betaln(0.5, degrees - 0.5) - log_beta)
    factor = 2 * np.sqrt(degrees) / (degrees - 1) * np.exp(-log_beta)
    return scale * (z * (2 * scipy.special.stdtr(degrees, z) - 1) + factor * (tail - spread))


def normal_crps(errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The same for normal forecasts, and many times faster."""
    z = errors / sd
    return sd * (
        z * scipy.special.erf(z / np.sqrt(2))
        + (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)
    )


def log_score(errors: np.ndarray, sd: np.ndarray, degrees: float) -> np.ndarray:
    """Minus the logarithm of the same t forecasts' densities."""
    width = sd * np.sqrt(degrees - 2)
    tail = (degrees + 1) / 2 * np.log1p((errors / width) ** 2)
    return np.asarray(tail + np.log(width) + scipy.special.betaln(0.5, degrees / 2))


def interval_score(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The interval's width, plus a penalty for each miss in proportion to its distance."""
    miss = np.maximum(lower - values, 0) + np.maximum(values - upper, 0)
    return upper - lower + 2 / (1 - LEVEL) * miss
