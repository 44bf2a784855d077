"""Bayesian regression without a spatial field: y = X beta + noise.

It is the conjugate model whose K is the noise alone, with delta2 = 1. The variance in its
`Posterior` is therefore tau2.
"""

import numpy as np

from streamnngp.engine.runners import run_each
from streamnngp.models.layout import Layout, Workspace
from streamnngp.models.outputs import Outputs, conjugate_outputs
from streamnngp.models.response import conjugate_fit
from streamnngp.models.specification import Fit, Specification
from streamnngp.storage.shelves import Shelf


def fit_linear(work: Workspace, model: Specification, layout: Layout) -> Fit:
    with work.runner.progress.stage("solve"):
        grams = run_each(work.runner, "gram", _gram, layout.tiles, work.scratch)
    return conjugate_fit(model, layout, sum(grams) + layout.totals.scatter, 0.0)


def predict_linear(
    fit: Fit, regressors: np.ndarray, noise_weight: np.ndarray, draws: int
) -> Outputs:
    count, coefficients = regressors.shape
    no_field = np.zeros((count, coefficients + 1)), np.zeros(count), np.zeros((count, draws))
    return conjugate_outputs(fit, regressors, *no_field, noise_weight)


def _gram(tile: int, scratch: Shelf) -> np.ndarray:
    data = scratch.get(f"data/{tile}")
    return (data["columns"].T * data["weight"]) @ data["columns"]
