"""Bayesian regression without a spatial field: y = X beta + noise.

It is the conjugate model whose covariance is the noise alone, with delta2 = 1. The variance in
its `Posterior` is therefore tau2.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.runners import run_each
from streamnngp.engine.workspace import Workspace
from streamnngp.models.design import Design
from streamnngp.models.interface import Chunks, Model, labelled
from streamnngp.models.outputs import Outputs, Sites, conjugate_outputs
from streamnngp.models.response import conjugate_fit
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.options.model import PARAMETERS
from streamnngp.storage.shelves import Shelf


class Linear(Model):
    name, stand_in = "linear", "response"
    has_field = has_neighbors = False
    ignores = ("kernel", *PARAMETERS, "neighbors", "ordering", "search")
    ignores_because = "the linear model has no spatial field"

    def fit(
        self, work: Workspace, spec: Specification, graph: NeighborGraph, chunks: Chunks
    ) -> Fit:
        with work.runner.progress.stage("solve"):
            grams = run_each(work.runner, "gram", _gram, graph.tiles, work.scratch)
        return conjugate_fit(spec, graph, sum(grams) + graph.totals.scatter, 0.0)

    def predict(self, fit: Fit, shelf: Shelf, sites: Sites, draws: int) -> Outputs:
        count, coefficients = sites.regressors.shape
        no_field = np.zeros((count, coefficients + 1)), np.zeros(count), np.zeros((count, draws))
        return conjugate_outputs(fit, sites, *no_field)

    def takes(self, option: str, value: Any) -> bool:
        return option == "tau2_prior" or super().takes(option, value)

    def completed(self, settings: Settings, design: Design) -> Settings:
        variance = design.prior_variance(settings.transform == "log")
        prior = settings.tau2_prior or settings.sigma2_prior or (2.0, variance)
        return replace(settings, delta2=1.0, neighbors=1, sigma2_prior=prior)

    def estimates(self, fit: Fit) -> dict[str, float | None]:
        return {"phi": None, "delta2": None, "sigma2": 0.0, "tau2": fit.posterior.sigma2}

    def summary(self, fit: Fit) -> dict[str, Any]:
        absent = dict.fromkeys(("kernel", "phi", "delta2", "neighbors", "sigma2_prior"))
        variances = {"sigma2": labelled([0] * 4), "tau2_prior": fit.sigma2_prior}
        return super().summary(fit) | absent | variances


def _gram(tile: int, scratch: Shelf) -> np.ndarray:
    data = scratch.get(f"data/{tile}")
    return (data["columns"].T * data["weight"]) @ data["columns"]
