"""A step's *background*: the blend of patterns that its observations suggest.

The blend comes from the Vecchia likelihood of a bounded sample of the step's observations. The step
is then fitted to all of them, less the background. With the coefficients' posterior N(mean, R R'),
a target's variance gains |h R|^2, where h is the part of its regressors that nearby observations do
not account for. It also gains what the patterns cannot know, where their images were filled in or
there are none; but no more than the background varies between there and the nearest observation.
Lastly, the variance is raised where the images differ more than where the step was observed.

The images' noise does not wholly average out of the background. The step's fit takes what remains
for noise of its own, but it is an error of the map, so it is moved to the signal's variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.inference.direct import neighborhoods
from streamnngp.inference.outputs import squared_norms, with_interval
from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Fit, Model
from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.images import blending
from streamnngp.numerics.images.ensemble import Basis, sparse_rows, spread_out
from streamnngp.numerics.randomness import location_keys, place_normals, shared_normals, uniforms
from streamnngp.numerics.search.cells import sort_by_cell
from streamnngp.records import Batch, Reader
from streamnngp.runtime.runners import run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.series.patterns import Evaluated, Patterns
from streamnngp.solver.graph import Sizes, build_graph
from streamnngp.spatial.stencil import Stencil
from streamnngp.spatial.tiling import Order, Rows
from streamnngp.storage.arrays import FIELD_WEIGHT, Array, put
from streamnngp.storage.shelves import Shelf

SAMPLE = 12_000  # observations
_CENTERS, _PLACES_EACH = 20, 100  # between which the coefficients vary
_NEIGHBORS, _TARGET_NEIGHBORS = 10, 6
_WIDE = 0.25  # the share of the sample whose neighbours are far enough to stand for gaps
_MOST_EXCESS = 10.0  # of the images' spread over the usual, that is believed
_FEW_IMAGES = 4
_BATCH = 8192
_NOISE_SALT = 0x2545F4914F6CDD1D  # parts the draws of the images' noise from those of the field
_LOADINGS = Array(FIELD_WEIGHT.folder, "loadings")


@dataclass(frozen=True)
class Background:
    model: Model
    patterns: Patterns
    local: Basis
    blend: blending.Blend
    shelf: Shelf  # the sample's tile, and its regressors times the blend's root
    size: int  # of the sample, in locations
    usual_fill_variance: float  # where the step was observed, so that its own fit includes it
    usual_spread: float  # there too
    spread_share: float  # of the step's variance, that follows the images' spread
    images_noise: float  # the variance that remains of it in the background, over sigma2

    @classmethod
    def fit(
        cls, work: Workspace, model: Model, patterns: Patterns, readers: Sequence[Reader]
    ) -> "Background":
        """To the `model.observations` rows of the readers. It keeps some arrays on `work.shelf`."""
        places = patterns.sample
        local = Basis(places[spread_out(places, np.clip(len(places) // _PLACES_EACH, 1, _CENTERS))])
        rate, flat = min(SAMPLE / max(model.observations, 1), 1.0), len(model.mean.names)
        parts = run_each(work.runner, "sample", partial(thinned, rate), readers)
        sizes = (
            len(patterns.steps),
            len(local.centers),
            model.field.prior[1] / model.field.prior[0],
        )
        if not sum(map(len, parts)):
            width = _regressors(patterns.at(places[:1]), local, places[:1]).shape[1]
            count = len(patterns.steps)
            variance = (
                (1 - _kernels_share(patterns)) * patterns.surprise * count / max(count - 1, 1)
            )
            blend = blending.unseen(width, count, variance, sizes[-1])
            return cls(model, patterns, local, blend, work.shelf, 0, 0.0, np.inf, 0.0, 0.0)
        batch = Batch.joined(parts)
        embedded, (points, weight, columns) = _embedded(model, batch), model.rows(lambda: batch)
        found = patterns.at(embedded)
        response = columns[:, -1] - found.broad[:, 0] - found.detail[:, 0]
        regressors, spread = _regressors(found, local, embedded), found.spread
        columns = np.column_stack([columns[:, :-1], regressors, response, spread])
        small = replace(Workspace.in_memory(len(batch)), shelf=work.shelf)
        shape = Sizes(len(batch), points.shape[1], columns.shape[1], 0)
        chunk = [lambda: Rows(points, weight, columns)]
        size = build_graph(
            small, chunk, shape, _NEIGHBORS, Order(barrier=model.field.walls), "exact"
        ).locations
        data = neighborhoods(0, small.shelf, small.scratch)
        nuggets, columns = model.likelihood.delta2 / data.weight, data.columns[:, :-1]
        A, D = condition(model.field.kernel, data.points, data.points, data.neighbors, nuggets)
        white = columns - sparse_rows(np.maximum(data.neighbors, 0), A, size) @ columns
        white /= np.sqrt(D + nuggets)[:, None]
        blend, wide = blending.blend(white, flat, *sizes), np.quantile(D, 1 - _WIDE) <= D
        share = blending.share_following(white[wide], flat, blend, data.columns[wide, -1])
        loadings = (columns[:, flat:-1] @ blend.root).astype(np.float32)
        put(work.shelf, 0, {FIELD_WEIGHT: data.weight, _LOADINGS: loadings})
        amounts = blend.amounts(len(patterns.steps))
        usual = patterns.fill_variance(found, amounts).mean(), spread.mean()
        kept = found.noise_kept.mean()
        noise = nuggets.mean() * kept / (1 + kept)  # The nugget holds the step's own noise too.
        return cls(model, patterns, local, blend, work.shelf, size, *usual, share, noise)

    @property
    def field_variance(self) -> float:
        """For a step without observations: the part of its doubt that the blend leaves."""
        patterns = self.patterns
        return patterns.surprise * (_kernels_share(patterns) * patterns.spread + patterns.smoothed)

    def mean(self, batch: Batch) -> np.ndarray:
        embedded = _embedded(self.model, batch)
        mean = np.empty(len(batch))
        for rows, found in self._in_parts(embedded):
            mean[rows] = self._mean(found, embedded[rows])
        return mean

    def added_to(self, outputs: Outputs, batch: Batch, fit: Fit, apart: np.ndarray) -> Outputs:
        """From the outputs of the step's fit at targets that are so far `apart` from its data."""
        embedded, draws = _embedded(self.model, batch), outputs.get("draws")
        mean, blended, unknown = np.zeros((3, len(batch)))
        shifts = np.zeros((len(batch), 0 if draws is None else draws.shape[1]))
        normals = shared_normals(fit.seed, 2, len(self.blend.mean), shifts.shape[1])
        amounts = self.blend.amounts(len(self.patterns.steps))
        for rows, found in self._in_parts(embedded):
            mean[rows] = self._mean(found, embedded[rows])
            if "sd" in outputs:
                loadings = self._loadings(found, embedded[rows])
                blended[rows], shifts[rows] = squared_norms(loadings), loadings @ normals
                filling = self.patterns.fill_variance(found, amounts) - self.usual_fill_variance
                lacking = np.maximum(filling, 0) + np.interp(found.distance, *self.variogram)
                unknown[rows] = np.minimum(lacking, np.interp(apart[rows], *self.variogram))
                excess = np.clip(found.spread / max(self.usual_spread, 1e-300) - 1, 0, _MOST_EXCESS)
                unknown[rows] += self.spread_share * excess * outputs["signal_sd"][rows] ** 2
        result = {name: outputs[name] + mean for name in ("mean", "latent_mean")}
        if "sd" not in outputs:
            return result
        noise = np.maximum(outputs["sd"] ** 2 - outputs["signal_sd"] ** 2, 0)
        moved = np.minimum(self.images_noise * fit.regression.sigma2, noise)
        if draws is not None:  # what is unknown is taken to vary in space as the field does
            stretch = np.sqrt(1 + unknown / np.maximum(outputs["signal_sd"] ** 2, 1e-300))
            deviations = stretch[:, None] * (draws - outputs["mean"][:, None])
            own = place_normals(embedded, _NOISE_SALT, fit.seed, range(draws.shape[1]))
            deviations += np.sqrt(moved)[:, None] * own
            result["draws"] = result["mean"][:, None] + deviations + shifts
        for name, more in (("sd", 0.0), ("signal_sd", moved), ("latent_sd", moved)):
            result[name] = np.sqrt(outputs[name] ** 2 + blended + unknown + more)
        return with_interval(fit, result)

    def _in_parts(self, embedded: np.ndarray) -> Iterator[tuple[np.ndarray, Evaluated]]:
        order = sort_by_cell(embedded)[0]
        for start in range(0, len(order), _BATCH):
            yield (rows := order[start : start + _BATCH]), self.patterns.at(embedded[rows])

    def _mean(self, found: Evaluated, embedded: np.ndarray) -> np.ndarray:
        return blending.combined(
            found.broad, found.detail, self.local.at(embedded), self.blend.mean
        )

    def _loadings(self, found: Evaluated, embedded: np.ndarray) -> np.ndarray:
        """h R (n, p)."""
        regressors = _regressors(found, self.local, embedded).astype(np.float32)
        loadings = regressors @ self.blend.root.astype(np.float32)
        if not self.size:
            return np.asarray(loadings)
        points, model = self.model.field.metric.place(embedded, None), self.model
        stencil = Stencil.around(
            self.shelf, points, min(_TARGET_NEIGHBORS, self.size), self.model.field.walls
        )
        A, _ = stencil.regress(model.field.kernel, model.likelihood.delta2)
        return np.asarray(loadings - stencil.apply(A, _LOADINGS, loadings.shape[1]))

    @cached_property
    def variogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances, and half the mean squared difference of the background over each."""
        places = self.patterns.sample[:_BATCH]
        mean, distances, halves = self._mean(self.patterns.at(places), places), [0.0], [0.0]
        for size in len(places) // 4 ** np.arange(8):
            if size > 1:
                apart, partner = scipy.spatial.KDTree(places[:size]).query(places[-1000:], 2)
                pairs = np.arange(len(apart)), (apart[:, 0] == 0).astype(int)
                distances.append(float(np.mean(apart[pairs])))
                halves.append(float(np.mean((mean[-1000:] - mean[partner[pairs]]) ** 2) / 2))
        return np.maximum.accumulate(distances), np.maximum.accumulate(halves)


def _kernels_share(patterns: Patterns) -> float:
    """A few images say little of how much each place varies, so the kernel spreads some evenly."""
    return _FEW_IMAGES / (len(patterns.steps) + _FEW_IMAGES - 1)


def _embedded(model: Model, batch: Batch) -> np.ndarray:
    return embed(model.field.metric.geometry, batch.coordinates)


def _regressors(found: Evaluated, local: Basis, embedded: np.ndarray) -> np.ndarray:
    return blending.regressors(found.broad, found.detail, local.at(embedded).toarray())


def thinned(rate: float, read: Reader) -> Batch:
    """The rows at this share of the places, which are the same at every step."""
    return (batch := read()).take(lots_of(batch) < rate)


def lots_of(batch: Batch) -> np.ndarray:
    return uniforms(location_keys(batch.coordinates + 0.0), 0)
