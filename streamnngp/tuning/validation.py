"""One fold of cross-validation, run whole inside one task."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.engine.system import Piece
from streamnngp.errors import ConvergenceError
from streamnngp.models import joint, latent
from streamnngp.models.layout import Workspace, lay_out
from streamnngp.models.prediction import Forecast, regression
from streamnngp.models.response import fit_response
from streamnngp.models.settings import Settings
from streamnngp.models.specification import specify
from streamnngp.models.stencil import Stencil
from streamnngp.numerics import fronts, scores
from streamnngp.numerics.geometry import embed
from streamnngp.tuning.sample import Sample

_TOLERANCE = 1e-4
_DRAWS = 16


class Fold:
    """Builds neighbour sets once, the factor once for each kernel, and solves for each delta2."""

    def __init__(
        self, sample: Sample, held: np.ndarray, settings: Settings, score: str, as_nodes: bool
    ) -> None:
        train, self.test = sample.batch.take(~held), sample.batch.take(held)
        model = specify(sample.whole, replace(settings, draws=_DRAWS if score == "crps" else 0))
        self.model = model = replace(model, observations=len(train))
        self.score, self.work = score, Workspace.in_memory(sample.size)
        chunks = model.chunks([lambda: train])
        if as_nodes:
            chunks.append(partial(joint.nodes, model, lambda: self.test))
        self.layout = lay_out(self.work, model, chunks, len(self.test) * as_nodes)
        embedded = embed(model.space.geometry, self.test.coordinates)
        size = 1 if as_nodes else min(settings.neighbors, self.layout.locations)
        self.stencil = Stencil.around(
            self.work.shelf, model.space.place(embedded, self.test.time), size
        )
        self.regressors = model.design.regressors(embedded, self.test.covariates)

    @classmethod
    def numbered(
        cls, sample: Sample, number: int, settings: Settings, score: str, as_nodes: bool
    ) -> "Fold":
        """One of the folds on the sample's shelf."""
        return cls(
            sample, sample.shelf.get("sample/folds")["fold"] == number, settings, score, as_nodes
        )

    def appraise(self, phi: float, delta2: float) -> np.ndarray:
        """The held-out rows' squared errors, CRPS, and whether the intervals cover them."""
        (outputs,) = self.predictions(phi, [delta2])
        errors = self.model.design.response(self.test) - outputs["mean"]
        covered = np.abs(errors) <= outputs["upper"] - outputs["mean"]
        return np.array([errors**2, scores.normal_crps(errors, outputs["sd"]), covered])

    def losses(self, phi: float, delta2s: Sequence[float]) -> Iterator[np.ndarray]:
        """For each delta2, the held-out rows' squared errors or CRPS."""
        for outputs in self.predictions(phi, delta2s):
            errors = self.model.design.response(self.test) - outputs["mean"]
            yield errors**2 if self.score == "rmspe" else scores.normal_crps(errors, outputs["sd"])

    def predictions(self, phi: float, delta2s: Sequence[float]) -> Iterator[dict[str, np.ndarray]]:
        work, layout, weights = self.work, self.layout, None
        noise_weight = self.model.design.weight(self.test)
        for delta2 in delta2s:
            model = replace(
                self.model, settings=replace(self.model.settings, phi=phi, delta2=delta2)
            )
            if model.settings.model == "response":
                fit = fit_response(work, model, layout)
                weights = regression(model, self.stencil)
            else:
                if weights is None:
                    latent.factor(work, model.settings, layout)
                    weights = regression(model, self.stencil)
                else:
                    self._set_noise(delta2)
                try:
                    fit = latent.solve_latent(work, model, layout, _TOLERANCE)
                except ConvergenceError:  # then these parameters are no candidate
                    yield dict.fromkeys(("mean", "sd", "upper"), np.full(len(self.test), np.nan))
                    continue
            yield Forecast(fit, self.stencil, *weights, self.regressors).outputs(noise_weight)

    def _set_noise(self, delta2: float) -> None:
        (node,), scratch = self.layout.tree, self.work.scratch
        piece = Piece.on(scratch, node)
        precision = np.empty(piece.entries)
        precision[piece.links[0]] = scratch.get("data/0")["weight"] / delta2
        piece._replace(front=fronts.with_precision(piece.front, precision)).put(scratch, node)
