"""From a prediction of the logarithm back to the data's units.

Quantiles and draws carry over exactly. Moments are the lognormal's: the exponential of a t
distribution has none, however many degrees of freedom it has.
"""

import numpy as np
import scipy  # its submodules load on first use, which spares other commands


def outputs(logs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The latent field stays on the scale of the logarithm."""
    found: dict[str, np.ndarray] = {
        name: np.exp(logs[name]) for name in ("lower", "upper", "draws") if name in logs
    }
    found["median"] = np.exp(logs["mean"])
    if "sd" in logs:
        found["mean"] = np.exp(logs["mean"] + logs["signal_sd"] ** 2 / 2)
        for name in ("sd", "signal_sd"):
            variance = logs[name] ** 2
            found[name] = np.exp(logs["mean"] + variance / 2) * np.sqrt(np.expm1(variance))
    return found | {name: each for name, each in logs.items() if name.startswith("latent")}


def crps(values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, for this mean and sd of the logarithm."""
    with np.errstate(divide="ignore"):
        z = (np.log(np.maximum(values, 0)) - mean) / sd
    tails = scipy.special.ndtr(z - sd) - scipy.special.ndtr(-sd / np.sqrt(2))
    return values * (2 * scipy.special.ndtr(z) - 1) - 2 * np.exp(mean + sd**2 / 2) * tails
