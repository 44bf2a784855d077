"""The empirical variogram of the least-squares residuals, and a kernel's fit to it."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.inference.registry import specify
from streamnngp.model.model import Model
from streamnngp.numerics.correlation import correlations
from streamnngp.tuning.parameters import Parameters
from streamnngp.tuning.sample import Sample

_BINS = 24
_ANCHORS, _PARTNERS, _THINNING = 1500, 12, 8
_ENOUGH_PAIRS = 1000  # pairs share points, so more in a bin add little


class Variogram(NamedTuple):
    """For each bin of distance that has pairs."""

    distance: np.ndarray
    semivariance: np.ndarray
    pairs: np.ndarray

    def to_json(self, model: Model, sigma2: float) -> dict[str, Any]:
        fitted = sigma2 * _shape(model, self.distance)
        return {name: each.tolist() for name, each in (self._asdict() | {"fitted": fitted}).items()}


def empirical(sample: Sample, model: Model) -> Variogram:
    """Bins are even in log distance, measured after the settings' anisotropy."""
    model = specify(sample.whole, model)
    points, _, columns = model.rows(lambda: sample.batch)
    residuals = (
        columns[:, -1] - columns[:, :-1] @ np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    )
    first, second = _pairs(points)
    distances = np.linalg.norm(points[first] - points[second], axis=1)
    halves = (residuals[first] - residuals[second]) ** 2 / 2
    apart = distances[distances > 0]
    least, most = np.quantile(apart, 0.002), max(apart.max() / 2, np.median(apart))
    if (model.field.time_scale or 0) >= sample.extent:  # beyond that, pairs are of different days
        most = max(min(most, sample.extent / 2), 2 * least)
    bins = np.searchsorted(np.geomspace(least, most, _BINS), distances)
    counts, *totals = (np.bincount(bins, each, _BINS)[:_BINS] for each in (None, distances, halves))
    full = counts > 0
    return Variogram(totals[0][full] / counts[full], totals[1][full] / counts[full], counts[full])


def _pairs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs among a few points, and their near partners in ever denser subsets.

    The sample's rows are shuffled, so any prefix is a random subset.
    """
    anchors = min(len(points), _ANCHORS)
    pairs = [np.triu_indices(min(anchors, _ANCHORS // 2), 1)]
    size = len(points)
    while size > _ANCHORS // 2:
        tree = scipy.spatial.KDTree(points[:size], balanced_tree=False)
        partners = tree.query(points[: min(anchors, size)], np.arange(2, _PARTNERS + 2))[1]
        pairs.append((np.repeat(np.arange(len(partners)), _PARTNERS), partners.ravel()))
        size //= _THINNING
    first, second = np.hstack(pairs)
    return first, second


def _shape(model: Model, distances: np.ndarray) -> np.ndarray:
    return model.likelihood.delta2 + 1 - correlations(model.field.kernel, distances)


def fit(variogram: Variogram, parameters: Parameters) -> tuple[Model, float]:
    """The settings and sigma2 with the least weighted squares of relative error."""
    importance = np.minimum(variogram.pairs, _ENOUGH_PAIRS)
    observed = np.maximum(variogram.semivariance, 1e-12 * variogram.semivariance.max() + 1e-200)

    def ratios(vector: np.ndarray) -> tuple[np.ndarray, float]:
        ratio = observed / _shape(parameters.model(vector), variogram.distance)
        return ratio, float(np.average(ratio, weights=importance))

    def deviances(vector: np.ndarray) -> np.ndarray:
        ratio, sigma2 = ratios(vector)
        return np.sign(ratio - sigma2) * np.sqrt(
            importance * np.abs(ratio / sigma2 - 1 - np.log(ratio / sigma2))
        )

    vector = parameters.initial()
    if len(vector):
        vector = scipy.optimize.least_squares(
            deviances, vector, bounds=parameters.box(), ftol=1e-4
        ).x
    return parameters.model(vector), ratios(vector)[1]
