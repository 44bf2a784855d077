"""Predictions for a quantity that cannot pass some limits, such as rain or a fraction.

The model itself knows nothing of the limits. Whatever it puts beyond one is moved onto it.
"""

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

Limits = tuple[float, float]  # either may be infinite


def held_within(
    outputs: dict[str, np.ndarray], limits: Limits, normal: bool
) -> dict[str, np.ndarray]:
    """If the outputs describe `normal` distributions, the sds become those of the moved ones."""
    held: dict[str, np.ndarray] = {
        name: np.clip(outputs[name], *limits)
        for name in ("mean", "median", "lower", "upper", "draws")
        if name in outputs
    }
    for name in ("sd", "signal_sd") if normal and "sd" in outputs else ():
        sd = np.maximum(outputs[name], 1e-300)
        low, high = (np.clip((end - outputs["mean"]) / sd, -30, 30) for end in limits)
        held[name] = sd * _sd_between(low, high)
    return outputs | held


def crps_beyond(mean: np.ndarray, sd: np.ndarray, limits: Limits) -> np.ndarray:
    """By how much the limits lower a normal forecast's CRPS, for any value within them."""
    saved = np.zeros(len(mean))
    for end, sign in zip(limits, (1, -1), strict=True):
        if np.isfinite(end):
            z = sign * (end - mean) / sd
            below = scipy.special.ndtr(z)
            saved += (
                z * below**2 + 2 * _density(z) * below - scipy.special.ndtr(z * 2**0.5) / np.pi**0.5
            )
    return sd * saved


def _density(z: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _sd_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of a standard normal that is moved into [low, high]."""
    # Mirrored so that the lower end is the nearer, and measured from a point inside, the moments
    # lose nothing to cancellation when nearly all lies beyond that end.
    low, high = np.where(low + high < 0, (-high, -low), (low, high))
    center = np.maximum(low, 0)
    below, above = scipy.special.ndtr(low), scipy.special.ndtr(-high)
    inside, first = scipy.special.ndtr(-low) - above, _density(low) - _density(high)
    second = inside + low * _density(low) - high * _density(high)
    mean = first - center * inside + below * (low - center) + above * (high - center)
    square = second - 2 * center * first + center**2 * inside
    square += below * (low - center) ** 2 + above * (high - center) ** 2
    return np.sqrt(np.maximum(square - mean**2, 0))
