"""The posterior at targets, each conditioned on its nearest observed locations.

With the target's weights a and conditional variance D, its regressors x, and h = x - a R_x:

    mean = x beta + a (R_y - R_x beta)
    Var(x beta + w) = E[sigma2] (D + a H^-1 a' + h G_xx^-1 h')

Only a H^-1 a' comes from the draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamnngp.engine.search import ROW_MASK, find_neighbors
from streamnngp.engine.tiling import ROW_BITS
from streamnngp.models.draws import blocks_of
from streamnngp.models.fitted import Fit
from streamnngp.numerics import noise
from streamnngp.numerics.cells import sort_by_cell
from streamnngp.numerics.combine import add_rows
from streamnngp.numerics.factor import condition
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.ordering import LAST
from streamnngp.numerics.partition import group
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf

MEANS = ("mean", "latent_mean")
OUTPUTS = ("mean", "sd", "lower", "upper", "signal_sd", "latent_mean", "latent_sd")
_TARGET_SALT = np.uint64(0x5DEECE66D1234567)  # a target's noise is not its location's in the fit


def bytes_per_target(fit: Fit, draws: int) -> int:
    """Counts the copies of a result that wait to be written."""
    columns = len(fit.design.trend_axes) + len(fit.design.names)
    return 700 + 100 * fit.settings.neighbors + 50 * columns + 48 * draws


def predict_batch(fit: Fit, shelf: Shelf, draws: int, batch: Batch) -> dict[str, np.ndarray]:
    """The outputs for each target, and `draws` draws of x beta + w. NaN where there is none."""
    rows = np.flatnonzero(np.isfinite(batch.coordinates).all(axis=1))
    embedded = embed(fit.space.geometry, np.take(batch.coordinates, rows, axis=0))
    points = fit.space.stretched(embedded)
    order = sort_by_cell(points)[0]  # near targets then read the same pages
    rows, embedded, points = (np.take(each, order, axis=0) for each in (rows, embedded, points))
    regressors = fit.design.regressors(embedded, batch.covariates[rows])
    noise_ratio = fit.settings.delta2 / fit.design.weight(batch)[rows]
    outputs = {}
    for name, found in _posterior(fit, shelf, draws, points, regressors, noise_ratio).items():
        outputs[name] = np.full((len(batch), *found.shape[1:]), np.nan)
        outputs[name][rows] = found
    return outputs


def _posterior(
    fit: Fit,
    shelf: Shelf,
    draws: int,
    points: np.ndarray,
    regressors: np.ndarray,
    noise_ratio: np.ndarray,
) -> dict[str, np.ndarray]:
    posterior = fit.posterior
    stencil = Stencil.around(fit, shelf, points)
    smoothed = stencil.apply("field", "columns", len(posterior.beta) + 1)
    latent = smoothed[:, -1] - smoothed[:, :-1] @ posterior.beta
    mean = fit.design.offset + regressors @ posterior.beta + latent
    if not fit.draws:
        return {"mean": mean, "latent_mean": latent}

    field_variance = stencil.variances + stencil.variance_of_draws(fit.draws)
    loadings = (regressors - smoothed[:, :-1]) @ posterior.root
    signal_variance = field_variance + _squared_norms(loadings)
    latent_variance = field_variance + _squared_norms(smoothed[:, :-1] @ posterior.root)
    sd = np.sqrt(posterior.sigma2 * (signal_variance + noise_ratio))
    outputs = {
        "mean": mean,
        "sd": sd,
        "lower": mean - posterior.interval_sds * sd,
        "upper": mean + posterior.interval_sds * sd,
        "signal_sd": np.sqrt(posterior.sigma2 * signal_variance),
        "latent_mean": latent,
        "latent_sd": np.sqrt(posterior.sigma2 * latent_variance),
    }
    if draws:
        sigma, normals = posterior.draw(fit.settings.seed, draws)
        keys = noise.location_keys(points) ^ _TARGET_SALT
        own = noise.normal_pairs(keys, noise.streams(fit.settings.seed, range(draws)))[0]
        deviations = loadings @ normals + np.sqrt(stencil.variances)[:, None] * own
        for block in blocks_of(fit.draws)[: len(blocks_of(draws))]:
            wanted = deviations[:, block.start : block.stop]
            wanted += stencil.apply_to_draws(block)[:, : wanted.shape[1]]
        outputs["draws"] = mean[:, None] + sigma * deviations
    return outputs


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


@dataclass
class Stencil:
    """Targets' weights on their neighbours, as k terms grouped by the neighbour's tile."""

    shelf: Shelf
    starts: np.ndarray  # (tiles + 1,)
    targets: np.ndarray  # (k,)
    rows: np.ndarray  # (k,), in the tile
    weights: np.ndarray  # (k,)
    variances: np.ndarray  # (n,), D

    @classmethod
    def around(cls, fit: Fit, shelf: Shelf, points: np.ndarray) -> "Stencil":
        size = min(fit.settings.neighbors, fit.locations)
        ids = find_neighbors(shelf, points, np.full(len(points), LAST, np.uint64), size).ravel()
        order, starts = group(ids >> ROW_BITS, fit.tiles)
        stencil = cls(shelf, starts, order // size, ids[order] & ROW_MASK, np.empty(0), np.empty(0))
        terms = np.empty(len(order), np.int32)
        terms[order] = np.arange(len(order))
        sources = stencil.gather("tiles", "points", (points.shape[1],))
        weights, stencil.variances = condition(
            fit.settings.correlation, points, sources, terms.reshape(-1, size)
        )
        stencil.weights = weights.ravel()[order]
        return stencil

    def _arrays(self, folder: str, name: str) -> Iterator[tuple[np.ndarray, slice]]:
        for tile in np.flatnonzero(np.diff(self.starts)):
            yield self.shelf.get(f"{folder}/{tile}")[name], slice(*self.starts[tile : tile + 2])

    def gather(self, folder: str, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Each term's row of an array that has a bundle for each tile."""
        gathered = np.empty((len(self.rows), *shape))
        for array, terms in self._arrays(folder, name):
            gathered[terms] = np.take(array, self.rows[terms], axis=0)
        return gathered

    def apply(
        self, folder: str, name: str, width: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Each target's weighted sum (n, width) of its neighbours' rows."""
        weights = self.weights if weights is None else weights
        total = np.zeros((len(self.variances), width))
        for array, terms in self._arrays(folder, name):
            add_rows(total, self.targets[terms], weights[terms], array, self.rows[terms])
        return total

    def apply_to_draws(self, block: range, weights: np.ndarray | None = None) -> np.ndarray:
        return self.apply(f"draws{block.start}", "deviations", len(block), weights)

    def variance_of_draws(self, draws: int) -> np.ndarray:
        """The estimate of a H^-1 a'."""
        weights = self.weights * self.gather("gains", "gains")
        squares = (_squared_norms(self.apply_to_draws(each, weights)) for each in blocks_of(draws))
        return sum(squares, np.zeros(len(self.variances))) / draws
