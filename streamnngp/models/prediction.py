"""Predicts for batches of targets as files give them, in the data's units, with any model."""

from dataclasses import dataclass

import numpy as np

from streamnngp.models.outputs import Outputs, Sites
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.cells import sort_by_cell
from streamnngp.numerics.limits import held_within
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf


def has_variances(spec: Specification) -> bool:
    return model_of(spec).has_variances(spec)


def output_names(spec: Specification) -> tuple[str, ...]:
    if not has_variances(spec):
        return ("median" if spec.observation_model.link else "mean", "latent_mean")
    names = ("mean", "sd", "lower", "upper", "signal_sd", "latent_mean", "latent_sd")
    bounds = ("signal_lower", "signal_upper") * spec.settings.has_family
    return names + bounds + ("median",) * spec.logarithmic


def bytes_per_target(spec: Specification, draws: int) -> int:
    """Counts the copies of a result that wait to be written."""
    columns = len(spec.design.trend_axes) + len(spec.design.names)
    return 700 + 100 * spec.settings.neighbors + 50 * columns + 48 * draws


@dataclass(frozen=True)
class Predictor:
    """A fit and its arrays."""

    fit: Fit
    shelf: Shelf
    # For a joint fit, which has every target among its locations: the beta of the fit that the
    # user has seen. At long ranges the two betas can differ, with w making up the difference.
    stated_beta: np.ndarray | None = None

    @property
    def joint(self) -> bool:
        return self.stated_beta is not None

    def __call__(self, batch: Batch, draws: int = 0) -> Outputs:
        """The outputs, with `draws` draws of the signal. A row without a location is NaN."""
        return self.limited(self.untransformed(self.of_response(batch, draws), batch))

    def untransformed(self, outputs: Outputs, batch: Batch) -> Outputs:
        return self.fit.observation_model.reported(outputs, batch)

    def limited(self, outputs: Outputs) -> Outputs:
        limits = self.fit.limits
        return held_within(outputs, limits, not self.fit.logarithmic) if limits else outputs

    def of_response(self, batch: Batch, draws: int = 0) -> Outputs:
        """The same as the model has them: without limits, and on the scale of any link."""
        fit, rows = self.fit, np.flatnonzero(batch.located())
        sites = Sites.of(fit, batch if len(rows) == len(batch) else batch.take(rows), self.joint)
        order = sort_by_cell(sites.points)[0]  # near targets then read the same pages
        sites, rows, outputs = sites.take(order), rows[order], {}
        located = model_of(fit).predict(fit, self.shelf, sites, draws)
        if self.stated_beta is not None:
            located["latent_mean"] += sites.regressors @ (fit.posterior.beta - self.stated_beta)
        for name, found in located.items():
            outputs[name] = np.full((len(batch), *found.shape[1:]), np.nan)
            outputs[name][rows] = found
        return outputs
