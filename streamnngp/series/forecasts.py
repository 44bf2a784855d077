"""What other steps, at some lags from this one, say of it."""

from itertools import product

import numpy as np

_MOST_PERSISTENCE, _FICKLE = 0.95, 0.1
# What is tried for a single series: its correlation from step to step, the share of it that is
# fickle, and the share that alternates, as day does with night.
_TRIED = ((0, 0.4, 0.7, 0.85, 0.93, 0.97, 0.99), (0.002, 0.03, 0.15, 0.4), (0, 0.7, 0.97))
_ALTERNATING, _PERSISTING = 3.0, 1.8  # their costs in log likelihood; the last evens the odds
_FEWEST = 4  # steps, for any persistence to show


def of_images(lags: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that predict lag 0 from the images (n, lags), as far as their anomalies persist.

    Also gives the variance of that prediction's error, over that among the images.
    """
    anomalies, persistence = images - images.mean(axis=1, keepdims=True), 0.0
    if len(lags) >= _FEWEST and (variance := np.mean(anomalies**2)) > 0:
        pauses = np.diff(lags)
        close = pauses == pauses.min()
        correlation = np.mean((anomalies[:, 1:] * anomalies[:, :-1])[:, close]) / variance
        persistence = np.clip(correlation, 0, _MOST_PERSISTENCE) ** (1 / pauses.min())
    weights, share = _kriged(
        every := _correlations(lags, persistence, _FICKLE / (1 + _FICKLE), 0.0)
    )
    # Images that persist differ less among themselves than images do in the long run.
    count = len(lags)
    seen = (1 - every[1:, 1:].mean()) * count / (count - 1) if count > 1 else 1.0
    return weights, min(share / seen, 1 + 1 / count)


def of_series(lags: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The mean and the variance at lag 0. Far from the lags, they are those of the values."""
    usual = float(values.var() * (len(lags) + 1) / max(len(lags) - 1, 1))
    if len(lags) < _FEWEST or not usual:
        return float(values.mean()), usual
    found = []
    for persistence, fickle, alternating in product(*_TRIED):
        every = _correlations(lags / np.diff(lags).min(), persistence, fickle, alternating)
        inverse = np.linalg.inv(among := every[1:, 1:])
        anomalies = values - inverse.sum(axis=0) @ values / inverse.sum()
        variance = anomalies @ inverse @ anomalies / (len(lags) - 1)
        spread = (len(lags) - 1) * np.log(variance) + np.linalg.slogdet(among)[1]
        cost = _ALTERNATING * bool(alternating) + _PERSISTING * bool(persistence)
        weights, share = _kriged(every)
        found.append(
            ((spread + np.log(inverse.sum())) / 2 + cost, weights @ values, share * variance)
        )
    # A few steps can seem to persist by chance, so the forecasts are averaged by their likelihood.
    losses, means, variances = np.transpose(found)
    mean = np.average(means, weights=(odds := np.exp(losses.min() - losses)))
    return float(mean), min(float(np.average(variances + (means - mean) ** 2, weights=odds)), usual)


def _correlations(
    lags: np.ndarray, persistence: float, fickle: float, alternating: float
) -> np.ndarray:
    """Among lag 0, which comes first, and these lags."""
    apart = np.abs(np.r_[0, lags][:, None] - np.r_[0, lags])
    passing = (1 - fickle) * persistence**apart + fickle * (apart == 0)
    return np.asarray((1 - alternating) * passing + alternating * np.cos(np.pi * apart))


def _kriged(every: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the variance of their error."""
    towards, mean = np.linalg.solve(every[1:, 1:], np.c_[every[1:, 0], np.ones(len(every) - 1)]).T
    weights = towards + mean * (1 - towards.sum()) / mean.sum()
    return weights, float(np.r_[-1, weights] @ every @ np.r_[-1, weights])
