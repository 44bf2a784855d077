"""Scores of a fit on held-out observations, summed batch by batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamnngp.models.fitted import Fit
from streamnngp.models.prediction import predict_batch
from streamnngp.numerics import scores
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf


def score_batch(fit: Fit, shelf: Shelf, batch: Batch) -> dict[str, float]:
    """Each score's sum over the batch."""
    assert batch.value is not None
    predicted = predict_batch(fit, shelf, 0, batch)
    errors = batch.value - predicted["mean"]
    terms = {"mae": np.abs(errors), "rmse": errors**2}
    if "sd" in predicted:
        lower, upper = predicted["lower"], predicted["upper"]
        terms["crps"] = scores.crps(errors, predicted["sd"], 2 * fit.posterior.shape)
        terms["interval_score"] = scores.interval_score(batch.value, lower, upper)
        terms["coverage"] = (lower <= batch.value) & (batch.value <= upper)
    return {"n": len(batch)} | {name: float(np.sum(each)) for name, each in terms.items()}


def summarize(sums: Sequence[dict[str, float]]) -> dict[str, Any]:
    """The means. Those that need an sd are None for a fit without draws."""
    count = sum(each["n"] for each in sums)
    means: dict[str, Any] = {
        name: sum(each[name] for each in sums) / count if name in sums[0] else None
        for name in ("mae", "rmse", "crps", "interval_score", "coverage")
    }
    return {"n": count} | means | {"rmse": means["rmse"] ** 0.5}
