"""The lasting layer's unknowns: its values at some places, its *knots*.

The knots are the places that were observed, or an even choice of them if they are many. A few
*spare* knots lie between and around those. No observation sees them, but they let the draws in a
gap vary together. Any other place is regressed on its nearest knots.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from streamnngp.model.model import Model
from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.correlation import correlations
from streamnngp.numerics.geometry import EARTH_RADIUS, Metric, embed
from streamnngp.numerics.images.ensemble import sparse_rows, spread_out
from streamnngp.numerics.kernels import Kernel, Layered
from streamnngp.numerics.randomness import location_keys
from streamnngp.records import Batch

MOST_KNOTS = 1500
_SPARE, _PROBES = 400, 4000
_BEYOND = 0.25  # of the way between two observed places, by which spare knots may lie outside them
_NEAREST = 16
_NEGLIGIBLE = 1e-6  # an entry of A, as at a place that is a knot but for rounding


class Regressed(NamedTuple):
    A: Any  # sparse (n, knots)
    D: np.ndarray  # (n,)


class Knots(NamedTuple):
    """Places are as `places_of` gives them."""

    places: np.ndarray  # (k, d), with the spare ones last
    seen: int  # how many are not spare
    unresolved: float  # D at a typical observation. The first layer takes that much as its own.

    @classmethod
    def of(cls, model: Model, batch: Batch) -> "Knots":
        metric = model.field.metric
        embedded = np.unique(embed(metric.geometry, batch.coordinates), axis=0)
        if len(embedded) > MOST_KNOTS:
            every = metric.place(embedded, None)
            knots = cls(every[spread_out(every, MOST_KNOTS)], MOST_KNOTS, 0.0)
            D = knots.regress(model, every[:: len(every) // _PROBES + 1]).D
            return knots._replace(unresolved=float(np.quantile(D, 0.9)))
        rng = np.random.default_rng(0)
        first, second = rng.choice(embedded, (2, _PROBES))
        probes = first + rng.uniform(-_BEYOND, 1 + _BEYOND, (_PROBES, 1)) * (second - first)
        if metric.geometry == "sphere":
            probes[:, :3] *= EARTH_RADIUS / np.linalg.norm(probes[:, :3], axis=1, keepdims=True)
        spare = probes[spread_out(probes, _SPARE)]
        return cls(metric.place(np.vstack([embedded, spare]), None), len(embedded), 0.0)

    def root(self, model: Model) -> np.ndarray:
        """The lower Cholesky factor of the layer's covariance at the knots, for sigma = 1."""
        distances = scipy.spatial.distance.cdist(self.places, self.places)
        covariance = correlations(_kernel(model), distances) + 1e-9 * np.eye(len(distances))
        return np.asarray(np.linalg.cholesky(model.lasting * covariance))

    def loadings(self, model: Model, batch: Batch) -> Any:
        """Sparse (n, seen), for observations."""
        places = model.field.metric.points(batch.coordinates, None)
        return self._replace(places=self.places[: self.seen]).regress(model, places).A

    def regress(self, model: Model, places: np.ndarray) -> Regressed:
        """Each distinct place is regressed once, however many times it has."""
        _, first, copies = np.unique(location_keys(places), return_index=True, return_inverse=True)
        nearest = np.arange(min(_NEAREST, len(self.places))) + 1
        sets = scipy.spatial.KDTree(self.places).query(places[first], nearest)[1]
        A, D = condition(_kernel(model), places[first], self.places, sets)
        (
            rows := sparse_rows(sets, A * (np.abs(A) > _NEGLIGIBLE), len(self.places))
        ).eliminate_zeros()
        return Regressed(rows[copies], model.lasting * np.maximum(D - self.unresolved, 0)[copies])


def places_of(metric: Metric, points: np.ndarray) -> np.ndarray:
    """Under a drift they are rounded, or a place's times would differ in their last digits."""
    places = metric.at_rest(points)
    if metric.velocity:
        grain = 2.0 ** (np.ceil(np.log2(np.linalg.norm(metric.velocity))) - 24)
        places = np.round(places / grain) * grain
    return np.ascontiguousarray(places + 0.0)


def _kernel(model: Model) -> Kernel:
    covariance = model.covariance
    assert isinstance(covariance, Layered)
    return covariance.lasting
