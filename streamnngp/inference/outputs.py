"""Targets as a model sees them, and the outputs of a conjugate model there.

Take a target with regressors x and smoothed columns [r_x r_y]. Let v be the variance of its w
given beta, for sigma = 1, and let h = x - r_x. Then

    mean = x beta + r_y - r_x beta
    Var(x beta + w) = E[sigma2] (v + h G_xx^-1 h')
"""

from dataclasses import dataclass, field, replace

import numpy as np

from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Fit, Model
from streamnngp.numerics import randomness
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.search.barriers import Barrier
from streamnngp.records import Batch
from streamnngp.spatial.stencil import Stencil
from streamnngp.storage.shelves import Shelf

_TARGET_SALT = 0x5DEECE66D1234567  # parts a target's normals from a location's there


@dataclass(frozen=True)
class Sites:
    """Targets of one fit that all have a location."""

    points: np.ndarray  # (n, d)
    regressors: np.ndarray  # (n, p)
    weight: np.ndarray  # (n,), of a new observation at each
    in_graph: bool = False  # whether each is, or may stand for, the nearest of the fit's locations
    barrier: Barrier | None = None
    surveyed: Shelf | None = None  # where any local variance is, if not on the fit's own shelf
    _stencils: dict[int, Stencil] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, batch: Batch, in_graph: bool = False) -> "Sites":
        embedded = embed(model.field.metric.geometry, batch.coordinates)
        regressors = model.mean.regressors(embedded, batch.covariates)
        weight = model.likelihood.weight(batch)
        return cls(
            model.field.metric.place(embedded, batch.time),
            regressors,
            weight,
            in_graph,
            model.field.walls,
        )

    def take(self, rows: np.ndarray) -> "Sites":
        arrays = (np.take(each, rows, 0) for each in (self.points, self.regressors, self.weight))
        points, regressors, weight = arrays
        return Sites(points, regressors, weight, self.in_graph, self.barrier)

    def stencil(self, shelf: Shelf, neighbors: int) -> Stencil:
        """Their nearest locations, which are searched for only once."""
        size, barrier = (1, None) if self.in_graph else (neighbors, self.barrier)
        if size not in self._stencils:
            self._stencils[size] = Stencil.around(shelf, self.points, size, barrier)
        return replace(self._stencils[size], shelf=shelf)  # Members of a mixture share tiles.

    def normals(self, seed: int, draws: range) -> np.ndarray:
        """Standard normals (n, draws) that depend on a target's place, and not on its batch."""
        return randomness.place_normals(self.points, _TARGET_SALT, seed, draws)


def means(fit: Fit, sites: Sites, smoothed: np.ndarray) -> Outputs:
    beta = fit.regression.beta
    latent = smoothed[:, -1] - smoothed[:, :-1] @ beta
    return {"mean": fit.mean.offset + sites.regressors @ beta + latent, "latent_mean": latent}


def conjugate_outputs(
    fit: Fit, sites: Sites, smoothed: np.ndarray, variances: np.ndarray, deviations: np.ndarray
) -> Outputs:
    """`deviations` (n, draws) are draws of w about its mean given beta, for sigma = 1."""
    regression, outputs = fit.regression, means(fit, sites, smoothed)
    loadings = (sites.regressors - smoothed[:, :-1]) @ regression.root
    signal = variances + squared_norms(loadings)
    latent = variances + squared_norms(smoothed[:, :-1] @ regression.root)
    noise = fit.likelihood.delta2 / sites.weight
    outputs |= {
        "sd": np.sqrt(regression.sigma2 * (signal + noise) + fit.pass_error**2),
        "signal_sd": np.sqrt(regression.sigma2 * signal),
        "latent_sd": np.sqrt(regression.sigma2 * latent),
    }
    if draws := deviations.shape[1]:
        sigma, normals = regression.draw(fit.seed, draws)
        outputs["draws"] = outputs["mean"][:, None] + sigma * (loadings @ normals + deviations)
    return with_interval(fit, outputs)


def with_interval(fit: Fit, outputs: Outputs) -> Outputs:
    half = fit.regression.interval_sds * outputs["sd"]
    return outputs | {"lower": outputs["mean"] - half, "upper": outputs["mean"] + half}


def squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
