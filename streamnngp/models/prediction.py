"""The posterior at targets, each conditioned on its nearest locations in the fit.

With the target's weights a and conditional variance D, its smoothed columns are a R, and the
variance of w given beta is D + a H^-1 a'. Only the last term comes from the draws. The response
model has no such term, and R is Z itself. The other models have predictors of their own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamnngp.models.draws import blocks_of
from streamnngp.models.gp import predict_gp
from streamnngp.models.linear import predict_linear
from streamnngp.models.outputs import (
    Outputs,
    conjugate_outputs,
    means,
    squared_norms,
    target_normals,
)
from streamnngp.models.sampled import mixture
from streamnngp.models.specification import Fit, Specification
from streamnngp.models.stencil import Stencil
from streamnngp.numerics import lognormal
from streamnngp.numerics.cells import sort_by_cell
from streamnngp.numerics.geometry import embed
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf


def has_variances(model: Specification) -> bool:
    return model.settings.model != "latent" or model.draws > 0


def output_names(model: Specification) -> tuple[str, ...]:
    log = model.design.logarithmic
    if not has_variances(model):
        return ("median" if log else "mean", "latent_mean")
    names = ("mean", "sd", "lower", "upper", "signal_sd", "latent_mean", "latent_sd")
    return names + ("median",) * log


def bytes_per_target(model: Specification, draws: int) -> int:
    """Counts the copies of a result that wait to be written."""
    columns = len(model.design.trend_axes) + len(model.design.names)
    return 700 + 100 * model.settings.neighbors + 50 * columns + 48 * draws


@dataclass(frozen=True)
class Predictor:
    """A fit and its arrays."""

    fit: Fit
    shelf: Shelf
    # Of the fit that the user has seen, where this is a joint one with every target among its
    # locations. At long ranges the two can part, with w making up the difference.
    stated_beta: np.ndarray | None = None

    @property
    def joint(self) -> bool:
        return self.stated_beta is not None

    def __call__(self, batch: Batch, draws: int = 0) -> Outputs:
        """The outputs in the data's units, with `draws` draws of the signal. NaN where none."""
        outputs = self.of_response(batch, draws)
        return lognormal.outputs(outputs) if self.fit.design.logarithmic else outputs

    def of_response(self, batch: Batch, draws: int = 0) -> Outputs:
        """The same on the model's scale, which differs under a transform."""
        fit = self.fit
        rows = np.flatnonzero(batch.located())
        coordinates = np.take(batch.coordinates, rows, axis=0)
        embedded = embed(fit.space.geometry, coordinates)
        points = fit.space.place(embedded, None if batch.time is None else batch.time[rows])
        order = sort_by_cell(points)[0]  # near targets then read the same pages
        rows, embedded, points = (np.take(each, order, axis=0) for each in (rows, embedded, points))
        regressors = fit.design.regressors(embedded, batch.covariates[rows])
        located, outputs = self._at(points, regressors, fit.design.weight(batch)[rows], draws), {}
        if self.stated_beta is not None:
            located["latent_mean"] += regressors @ (fit.posterior.beta - self.stated_beta)
        for name, found in located.items():
            outputs[name] = np.full((len(batch), *found.shape[1:]), np.nan)
            outputs[name][rows] = found
        return outputs

    def _at(
        self, points: np.ndarray, regressors: np.ndarray, weight: np.ndarray, draws: int
    ) -> Outputs:
        fit, shelf, name = self.fit, self.shelf, self.fit.settings.model
        if name == "linear":
            return predict_linear(fit, regressors, weight, draws)
        size = 1 if self.joint else min(fit.settings.neighbors, fit.locations)
        stencil = None if name in ("gp", "gp-mcmc") else Stencil.around(shelf, points, size)

        def conjugate(fit: Fit, draws: int) -> Outputs:
            if stencil is None:
                return predict_gp(fit, shelf, points, regressors, weight, draws)
            forecast = Forecast(fit, stencil, *regression(fit, stencil), regressors)
            return forecast.outputs(weight, draws)

        if fit.sampling is None:
            return conjugate(fit, draws)
        if stencil is not None and name in mixture.WITH_FIELD:
            members = mixture.state_outputs(fit, shelf, stencil, regressors, weight, draws)
        else:
            members = (conjugate(*each) for each in mixture.components(fit, shelf, draws))
        return mixture.mix(fit, members)


def regression(model: Specification, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    settings = model.settings
    noisy = settings.model == "response"
    return stencil.regress(settings.correlation, settings.delta2 if noisy else None)


@dataclass(frozen=True)
class Forecast:
    """The posterior at a stencil's targets."""

    fit: Fit
    stencil: Stencil
    weights: np.ndarray  # a, for each pair
    variances: np.ndarray  # D
    regressors: np.ndarray  # x

    @cached_property
    def _smoothed(self) -> np.ndarray:
        return self.stencil.apply(self.weights, "field", "columns", self.regressors.shape[1] + 1)

    def outputs(self, noise_weight: np.ndarray, draws: int = 0) -> Outputs:
        known = (self.fit, self.regressors, self._smoothed)
        if not has_variances(self.fit):
            return means(*known)
        variances = self.variances + self._variance_of_draws()
        return conjugate_outputs(*known, variances, self._deviations(draws), noise_weight)

    @property
    def _blocks(self) -> list[range]:
        return blocks_of(self.fit.draws) if self.fit.settings.model == "latent" else []

    def _apply_to_draws(self, weights: np.ndarray, block: range) -> np.ndarray:
        return self.stencil.apply(weights, f"draws{block.start}", "deviations", len(block))

    def _variance_of_draws(self) -> np.ndarray | float:
        """The estimate of a H^-1 a'."""
        if not self._blocks:
            return 0.0
        weights = self.weights * self.stencil.gather("gains", "gains")
        squares = sum(squared_norms(self._apply_to_draws(weights, each)) for each in self._blocks)
        return squares / self.fit.draws

    def _deviations(self, draws: int) -> np.ndarray:
        """Draws of w about its mean given beta, for sigma = 1."""
        own = target_normals(self.stencil.points, self.fit.settings.seed, range(draws))
        deviations = np.sqrt(self.variances)[:, None] * own
        for block in self._blocks[: len(blocks_of(draws))]:
            wanted = deviations[:, block.start : block.stop]
            wanted += self._apply_to_draws(self.weights, block)[:, : wanted.shape[1]]
        return deviations
