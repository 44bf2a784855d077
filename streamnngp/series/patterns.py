"""The patterns for one step, from the images of the steps nearest to it, but never its own."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands
import xxhash

from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.combine import seek
from streamnngp.numerics.images.ensemble import Ensemble, sparse_rows
from streamnngp.numerics.kernels import Exponential
from streamnngp.series import forecasts
from streamnngp.series.library import Library
from streamnngp.spatial.search import distinct, fetch
from streamnngp.storage.arrays import POINTS

MOST_IMAGES = 30
_SHARING = 8  # successive steps, that share one model of how their images fill each other's gaps
_ENOUGH_TO_SHARE = 16  # images, among which a step's own has little say in that model
_FEWEST_VALUES = 0.01  # of the fullest image's, for an image to be worth its place
_NODES = 8  # that a point's detail is interpolated from
_RANGE, _FADING = 100.0, 4.0  # spacings: of the kernel that does that, and over which detail fades
_BINNING_NOISE, _UNSEEN = 0.003, 1e3  # as nuggets under that kernel
_FILL_ERROR = 2.0  # times an image's noise: in a gap, its weather is a guess too
_fitted: dict[bytes, "_Shared"] = {}
_fitting = threading.Lock()


class Evaluated(NamedTuple):
    """The patterns at n points."""

    broad: np.ndarray  # (n, m)
    detail: np.ndarray  # (n, m)
    distance: np.ndarray  # (n,), to the nearest place that has a history
    missing: np.ndarray  # (n, m), from 0 to 1: how far each image was filled in rather than seen
    doubt: np.ndarray  # (n,), the variance of what the images share, given those that were seen
    noise_kept: np.ndarray  # (n,), the share of one image's noise variance that their mean has

    @property
    def spread(self) -> np.ndarray:
        """How much the images differ there, but for the leading ways, which a blend captures."""
        trailing = self.detail[:, 1 + self.detail.shape[1] // 4 :]
        return np.asarray(np.einsum("ij,ij->i", trailing, trailing))


class _Nodes(NamedTuple):
    """The m images at k nodes."""

    weights: Any  # sparse (k, c), of the ensemble's basis
    detail: np.ndarray  # (k, m)
    is_missing: np.ndarray  # (k, m)
    doubt: np.ndarray  # (k,)


class _Shared(NamedTuple):
    """What nearby steps have in common, at the library's sample of nodes."""

    ensemble: Ensemble
    weights: Any
    smoother: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Patterns:
    """The first is the best guess at the step, less its level. The rest are how steps differ."""

    library: Library
    steps: tuple[int, ...]
    ensemble: Ensemble
    broad: np.ndarray  # (c, m), of the images, at the centres of the ensemble's basis
    levels: np.ndarray  # (m,), the images' means
    mixing: np.ndarray  # (m, m), from images to patterns
    sample: np.ndarray  # (k, d), places that have a history, in random order
    slopes: np.ndarray  # (m, p), of the covariates, whose effect the images lack
    surprise: float  # the variance of the step about its best guess, over that of an image
    spread: float  # the latter, on average
    smoothed: float  # what the filling of their gaps has taken from that
    known: tuple[np.ndarray, _Nodes]  # the ascending ids of some nodes, and the images there

    @classmethod
    def for_step(cls, library: Library, step: int) -> "Patterns | None":
        """None if no other step has an image."""
        fewest = _FEWEST_VALUES * max(
            (n for x, n in library.counts.items() if x != step), default=0
        )
        usable = [x for x, count in library.counts.items() if count > fewest or x == step]
        if len(usable) < _ENOUGH_TO_SHARE:
            usable = [x for x in usable if x != step]
        middle = step - step % _SHARING + (_SHARING - 1) / 2
        steps = np.sort(
            sorted(usable, key=lambda x: abs(x - middle))[: MOST_IMAGES + _SHARING]
        ).astype(int)
        sample = library.shelf.get("tiles/sample")
        values = library.values(sample["ids"], steps.tolist())
        steps, values = (each[..., np.isfinite(values).any(axis=0)] for each in (steps, values))
        near = np.argsort(np.abs(steps - step), kind="stable")
        if not len(own := np.sort(near[steps[near] != step][:MOST_IMAGES])):
            return None
        shared = _shared(sample["points"], values, sample["order"])
        steps, ensemble, weights = steps[own], shared.ensemble.of_images(own), shared.weights
        values = np.ascontiguousarray(values[:, own])
        filled, doubt = ensemble.filled(weights, values)
        places = sample["order"][np.isfinite(values).any(axis=1)[sample["order"]]]
        levels = filled[places].mean(axis=0)
        broad = levels + shared.smoother(filled - levels)
        nodes = _Nodes(weights, filled - weights @ broad, np.isnan(values), doubt)
        values, filled = values[places], filled[places]
        guess, surprise = forecasts.of_images(steps - step, filled - levels)
        mixing = np.column_stack([guess, _ways_to_differ(nodes.detail[places])])
        spread = float((filled - levels).var(axis=1).mean() * len(steps) / max(len(steps) - 1, 1))
        smoothed = float(_FILL_ERROR * np.mean(np.isnan(values) * ensemble.noise))
        known = (
            broad,
            levels,
            mixing,
            sample["points"][places],
            library.slopes_of(steps.tolist()),
            surprise,
            spread,
            smoothed,
        )
        return cls(library, tuple(steps.tolist()), ensemble, *known, (sample["ids"], nodes))

    def at(self, points: np.ndarray) -> Evaluated:
        """At a few thousand embedded points, which are best kept near each other."""
        mesh, basis = self.library.mesh, self.ensemble.basis
        ids, squares, _ = self.library.nearest(points, 1)
        if squares.max(initial=0) > (1e-3 * mesh.spacing) ** 2:  # not all are nodes
            ids, squares, _ = self.library.nearest(points, _NODES)
        nodes = distinct(ids)
        sets = np.searchsorted(nodes, ids)
        weights, details, is_missing, doubt = self._at_nodes(nodes)
        seen = len(self.steps) - is_missing.sum(axis=1)
        distance = np.sqrt(np.where(seen[sets] > 0, squares, np.inf).min(axis=1))
        if (lost := np.isinf(distance)).any():
            distance[lost] = self._beyond(points[lost])
        A = (seen[sets] > 0).astype(float)
        if ids.shape[1] > 1:
            noise = np.where(
                seen > 0, _BINNING_NOISE * (not mesh.repeats) / np.maximum(seen, 1), _UNSEEN
            )
            kernel = Exponential(phi=1 / (_RANGE * mesh.spacing))
            A = condition(kernel, points, fetch(self.library.shelf, POINTS, nodes), sets, noise)[0]
            A *= np.exp(-((distance / (_FADING * mesh.spacing)) ** 2))[:, None]
            weights = basis.at(points)
        else:
            weights = weights[sets[:, 0]]
        detail = sparse_rows(sets, A, len(nodes)) @ details
        broad = weights @ ((self.broad - self.levels) @ self.mixing)
        # The step's own observations lie between nodes too, so its noise includes that much.
        distance = np.maximum(distance - mesh.cell * (not mesh.repeats), 0)
        squared = sparse_rows(sets, A**2, len(nodes))
        missing = squared @ is_missing.astype(np.float32)
        kept = squared @ (1 / np.maximum(seen, 1))
        return Evaluated(broad, detail @ self.mixing, distance, missing, squared @ doubt, kept)

    def fill_variance(self, found: Evaluated, amounts: np.ndarray) -> np.ndarray:
        """Of a blend with these amounts of the patterns, from the filling of the images' gaps."""
        weights = self.mixing @ amounts
        own = found.missing @ (weights**2 * _FILL_ERROR * self.ensemble.noise)
        return np.asarray(own + (found.missing @ weights) ** 2 * found.doubt)

    def _at_nodes(self, ids: np.ndarray) -> _Nodes:
        if ((rows := seek(self.known[0], ids)) >= 0).all():  # as on a small grid
            return _Nodes._make(each[rows] for each in self.known[1])
        values = self.library.values(ids, self.steps)
        weights = self.ensemble.basis.at(fetch(self.library.shelf, POINTS, ids))
        filled, doubt = self.ensemble.filled(weights, values)
        return _Nodes(weights, filled - weights @ self.broad, np.isnan(values), doubt)

    def _beyond(self, points: np.ndarray) -> np.ndarray:
        """The distance to a history, where the nearest nodes have none."""
        return np.asarray(scipy.spatial.KDTree(self.sample).query(points)[0])


def _shared(points: np.ndarray, values: np.ndarray, order: np.ndarray) -> _Shared:
    """Fitting it is half of a step's work, so a process keeps the last few."""
    values = np.ascontiguousarray(values)
    key = xxhash.xxh3_128_digest(points.tobytes() + values.tobytes())
    with _fitting:
        if key not in _fitted:
            for old in list(_fitted)[:-3]:
                del _fitted[old]
            places = order[(has_history := np.isfinite(values).any(axis=1))[order]]
            weights = (ensemble := Ensemble.fit(points[places], values[places])).basis.at(points)
            smoother = ensemble.smoother(scipy.sparse.diags_array(1.0 * has_history) @ weights)
            _fitted[key] = _Shared(ensemble, weights, smoother)
        return _fitted[key]


def _ways_to_differ(details: np.ndarray) -> np.ndarray:
    """Weights for the images' anomalies, along the axes of their details' variance."""
    count = details.shape[1]
    anomalies = np.linalg.svd(np.ones((1, count)))[2][1:].T  # the contrasts among the images
    axes = np.linalg.eigh((turned := details @ anomalies).T @ turned)[1][:, ::-1]
    axes *= np.sign(np.sum((anomalies @ axes) ** 3, axis=0) + 1e-9)  # so that draws can be repeated
    return np.asarray(anomalies @ axes / np.sqrt(count))
