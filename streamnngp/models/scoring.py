"""Scores of a fit on held-out observations, in the data's units, summed batch by batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamnngp.models.prediction import Predictor
from streamnngp.models.specification import Fit
from streamnngp.numerics import limits, lognormal, scores
from streamnngp.records import Batch


def score_batch(predictor: Predictor, batch: Batch) -> dict[str, float]:
    """Each score's sum over the batch."""
    values, fit = batch.value, predictor.fit
    assert values is not None
    if batch.sensor is not None and (biases := fit.observation_model.calibration.biases):
        bias = np.take(biases, batch.sensor)
        values = values / np.exp(bias) if fit.logarithmic else values - bias
    response = predictor.of_response(replace(batch, value=None))
    predicted = predictor.limited(predictor.untransformed(response))
    errors = values - predicted["mean" if "mean" in predicted else "median"]
    terms = {"mae": np.abs(errors), "rmse": errors**2}
    if "sd" in predicted:
        lower, upper = predicted["lower"], predicted["upper"]
        terms["interval_score"] = scores.interval_score(values, lower, upper)
        terms["coverage"] = (lower <= values) & (values <= upper)
        if fit.logarithmic:
            terms["crps"] = lognormal.crps(values, response["mean"], response["sd"])
        else:
            terms["crps"] = _crps(fit, values, response["mean"], response["sd"])
    return {"n": len(batch)} | {name: float(np.sum(each)) for name, each in terms.items()}


def _crps(fit: Fit, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    if fit.limits is None:
        return scores.crps(values - mean, sd, 2 * fit.posterior.shape)
    inside = np.clip(values, *fit.limits)
    within = scores.normal_crps(inside - mean, sd) - limits.crps_beyond(mean, sd, fit.limits)
    return np.asarray(within + np.abs(values - inside))


def summarize(sums: Sequence[dict[str, float]]) -> dict[str, Any]:
    """The means. Those that need an sd are None for a fit without draws."""
    count = sum(each["n"] for each in sums)
    means: dict[str, Any] = {
        name: sum(each[name] for each in sums) / count if name in sums[0] else None
        for name in ("mae", "rmse", "crps", "interval_score", "coverage")
    }
    return {"n": count} | means | {"rmse": means["rmse"] ** 0.5}
