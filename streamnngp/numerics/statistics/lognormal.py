"""From a prediction of the logarithm back to the data's units.

Noise that averages 0 in the logarithm raises the value on average. So where the logarithm's signal
is z and its noise has the variance tau2, the expected value is exp(z + tau2 / 2). That is the
signal in the data's units, which `mean`, `signal_sd` and the draws describe. `median`, `sd`,
`lower` and `upper` describe a new observation, whose mean is the same.

Moments are the lognormal's: the exponential of a t distribution has none, however many degrees of
freedom it has.
"""

import numpy as np
import scipy  # its submodules load on first use, which spares other commands


def outputs(logs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The latent field stays on the scale of the logarithm."""
    found: dict[str, np.ndarray] = {
        name: np.exp(logs[name]) for name in ("lower", "upper") if name in logs
    }
    found["median"] = np.exp(logs["mean"])
    if "sd" in logs:
        found["mean"] = np.exp(logs["mean"] + logs["sd"] ** 2 / 2)
        for name in ("sd", "signal_sd"):
            found[name] = found["mean"] * np.sqrt(np.expm1(logs[name] ** 2))
    if "draws" in logs:
        found["draws"] = np.exp(logs["draws"] + lift(logs)[:, None])
    return found | {name: each for name, each in logs.items() if name.startswith("latent")}


def lift(logs: dict[str, np.ndarray]) -> np.ndarray:
    """tau2 / 2 at each target."""
    return (logs["sd"] ** 2 - logs["signal_sd"] ** 2) / 2


def moment_below(
    mean: np.ndarray, sd: np.ndarray, ceiling: np.ndarray | float, k: float
) -> np.ndarray:
    """The mean of exp(k min(x, ceiling)), for a normal x with this mean and sd."""
    z = (ceiling - mean) / np.maximum(sd, 1e-100)
    below = np.exp(k * mean + (k * sd) ** 2 / 2 + scipy.special.log_ndtr(z - k * sd))
    return np.asarray(below + np.exp(k * ceiling) * scipy.special.ndtr(-z))


def crps(values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, for this mean and sd of the logarithm."""
    with np.errstate(divide="ignore"):
        z = (np.log(np.maximum(values, 0)) - mean) / sd
    tails = scipy.special.ndtr(z - sd) - scipy.special.ndtr(-sd / np.sqrt(2))
    return values * (2 * scipy.special.ndtr(z) - 1) - 2 * np.exp(mean + sd**2 / 2) * tails
