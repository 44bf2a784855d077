"""Scores of a fit on held-out observations, in the data's units, summed batch by batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamnngp.models import support
from streamnngp.models.observation_models import FamilyNoise
from streamnngp.models.outputs import Outputs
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
    support.check_values(fit.settings.family, batch)
    response = predictor.of_response(replace(batch, value=None))
    predicted = predictor.limited(predictor.untransformed(response, batch))
    errors = values - predicted["mean" if "mean" in predicted else "median"]
    terms = {"mae": np.abs(errors), "rmse": errors**2}
    if "sd" in predicted:
        lower, upper = predicted["lower"], predicted["upper"]
        terms["interval_score"] = scores.interval_score(values, lower, upper)
        terms["coverage"] = (lower <= values) & (values <= upper)
        terms |= _of_distribution(fit, batch, values, response)
        if fit.settings.family == "binomial" and (
            batch.trials is None or np.all(batch.trials == 1)
        ):
            terms["brier"] = errors**2
    return {"n": len(batch)} | {name: float(np.sum(each)) for name, each in terms.items()}


def _of_distribution(fit: Fit, batch: Batch, values: np.ndarray, response: Outputs) -> Outputs:
    if isinstance(fit.observation_model, FamilyNoise):
        forecast = fit.observation_model.forecast(response, batch)
        return {"crps": forecast.crps(values), "log_score": -forecast.log_density(values)}
    mean, sd, degrees = response["mean"], response["sd"], 2 * fit.posterior.shape
    if not fit.logarithmic:
        log_score = scores.log_score(values - mean, sd, degrees)
        return {"crps": _crps(fit, values, mean, sd), "log_score": log_score}
    logs = np.log(np.where(values > 0, values, np.nan))
    log_score = scores.log_score(logs - mean, sd, degrees) + logs
    return {"crps": lognormal.crps(values, mean, sd), "log_score": log_score}


def _crps(fit: Fit, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    if fit.limits is None:
        return scores.crps(values - mean, sd, 2 * fit.posterior.shape)
    inside = np.clip(values, *fit.limits)
    within = scores.normal_crps(inside - mean, sd) - limits.crps_beyond(mean, sd, fit.limits)
    return np.asarray(within + np.abs(values - inside))


def summarize(sums: Sequence[dict[str, float]]) -> dict[str, Any]:
    """The means. None stands for one that needs draws, or that an impossible value spoils."""
    count = sum(each["n"] for each in sums)
    names = ["mae", "rmse", "crps", "interval_score", "coverage", "log_score"]
    names += ["brier"] * all("brier" in each for each in sums)
    means = {name: sum(each.get(name, np.nan) for each in sums) / count for name in names}
    means["rmse"] **= 0.5
    return {"n": count} | {name: x if np.isfinite(x) else None for name, x in means.items()}
