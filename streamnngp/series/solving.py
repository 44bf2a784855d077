"""Fits one step, and predicts for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamnngp.inference import adapting
from streamnngp.inference.posterior import Posterior
from streamnngp.inference.problem import Nodes, prepare
from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Fit, Model
from streamnngp.numerics.geometry import Metric, embed
from streamnngp.records import Batch, Reader
from streamnngp.runtime.runners import run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.series import forecasts
from streamnngp.series.background import Background
from streamnngp.series.library import Library
from streamnngp.series.patterns import Patterns
from streamnngp.series.timeline import Step, Timeline
from streamnngp.spatial.search import nearest_to_targets
from streamnngp.storage.shelves import Shelf

_ENOUGH_TO_ADAPT = 50  # observations
_VAGUE = 1e4  # times a variance, for a prior that any data overrules
_UNUSUAL, _FEWEST_SLOPES = 9.0, 5  # times the variance of at least so many other steps' slopes
_SURE = 15.0  # the shape of the prior on sigma2 for a step without observations


@dataclass(frozen=True)
class StepPosterior:
    posterior: Posterior
    background: Background | None
    observed: Shelf | None  # tiles of the places that the step observed, if the sds need them

    def of_response(self, batch: Batch, draws: int) -> Outputs:
        """As `Posterior.of_response` gives them, for targets that all have a place."""
        outputs = self.posterior.of_response(batch, draws)
        if self.background is None:
            return outputs
        fit, apart = self.posterior.fit, np.full(len(batch), np.inf)
        if self.observed:
            points = embed(fit.field.metric.geometry, batch.coordinates)
            apart = np.sqrt(nearest_to_targets(self.observed, points, 1).squares[:, 0])
        return self.background.added_to(outputs, batch, fit, apart)


@dataclass(frozen=True)
class StepModel:
    """All that a task needs to solve one step."""

    model: Model  # the archive's, but for the count of these observations
    number: int
    readers: Sequence[Reader]
    library: Library | None
    own: Step | None = None  # its own observations, which its background is fitted to

    @classmethod
    def of(
        cls, model: Model, timeline: Timeline, library: Library | None, number: int
    ) -> "StepModel":
        steps = [timeline.steps[each] for each in timeline.informing(number, model)]
        model = replace(
            model if steps else model.at_one_time(), observations=sum(step.count for step in steps)
        )
        readers = [read for step in steps for read in step.readers]
        library = library if model.steps.has_patterns else None
        return cls(model, number, readers, library, timeline.steps.get(number))

    def background(self, work: Workspace) -> Background | None:
        with work.runner.progress.stage("patterns"):
            if not (patterns := self.library and Patterns.for_step(self.library, self.number)):
                return None
            readers, count = self.own[:2] if self.own else ((), 0)
            model = replace(self.model.at_one_time(), observations=count)
            return Background.fit(work, model, patterns, readers)

    def posed(self, work: Workspace) -> tuple["StepModel", Background | None]:
        """The ordinary problem that is left once any background is taken from the observations."""
        model, background = self.model, self.background(work)
        if model.observations < _ENOUGH_TO_ADAPT:
            model = model.changed(variance="constant", noise="gaussian")
        run_each(work.runner, "read", _keep, enumerate(self.readers), background, work.scratch)
        readers = [partial(_kept, work.scratch, number) for number in range(len(self.readers))]
        model = self._with_priors(model, background) if background else model
        return StepModel(model, self.number, readers, None), background

    def condition(self, work: Workspace, targets: Nodes | None = None) -> StepPosterior:
        """Jointly with any targets."""
        plain, background = self.posed(work.aside())
        posterior = prepare(work, model := plain.model, plain.readers, targets).condition()
        if not (background and background.size):
            return StepPosterior(posterior, background, None)
        fit, aside = _for_fewer_rows(posterior.fit, background.blend.freedom), work.aside()
        if fit.draws:
            plainly = model.with_metric(Metric(model.field.metric.geometry))
            adapting.tile(aside, plainly, plainly.chunks(plain.readers))
        return StepPosterior(
            replace(posterior, fit=fit), background, aside.shelf if fit.draws else None
        )

    def _with_priors(self, model: Model, background: Background) -> Model:
        """The other steps say what to expect of this one's level and slopes, and of its spread."""
        seed = np.random.SeedSequence([model.seed, self.number % 2**64]).generate_state(1)
        model, patterns = model.changed(seed=int(seed[0])), background.patterns
        if not model.observations and (spread := background.field_variance):
            sigma2 = spread / (1 + model.likelihood.delta2)
            model = model.changed(sigma2_prior=(_SURE, (_SURE - 1) * sigma2))
        if model.mean.beta_prior is not None:
            return model
        design, (shape, scale) = model.mean, model.field.prior
        count = patterns.slopes.shape[1]
        series = np.zeros((len(design.names), len(patterns.steps)))  # as the solver's coefficients
        series[0] = patterns.levels + patterns.slopes @ design.center[:count] - design.offset
        series[1 : 1 + count] = (patterns.slopes * design.spread[:count]).T
        lags = np.array(patterns.steps) - self.number
        if model.observations:  # The prior only keeps its slopes from running wild if they are few.
            means = series @ forecasts.of_images(lags, series[:1])[0]
            usual = _UNUSUAL * np.r_[0, series[1:].var(axis=1)] * (len(lags) >= _FEWEST_SLOPES)
            vague = _VAGUE * design.residual_variance * shape / max(shape - 1, 1)
            variances = np.where(usual, usual, vague)
        else:
            means, variances = np.transpose([forecasts.of_series(lags, each) for each in series])
        variances = variances * max(shape - 1, 1) / scale + 1e-6
        matrix, offset = design.to_users_units()
        return model.changed(beta_prior=(matrix @ means + offset, (matrix * variances) @ matrix.T))


def _keep(numbered: tuple[int, Reader], background: Background | None, scratch: Shelf) -> None:
    """A fit passes over its rows several times, and a step's are costly to pick out."""
    number, batch = numbered[0], numbered[1]()
    batch = batch.with_offset(background.mean(batch)) if background else batch
    scratch.put(f"rows/{number}", batch.arrays())


def _kept(scratch: Shelf, number: int) -> Batch:
    return Batch(**scratch.get(f"rows/{number}"))


def _for_fewer_rows(fit: Fit, spent: float) -> Fit:
    """The background has used up some degrees of freedom, which sigma2 must allow for."""
    shape = max(fit.regression.shape - spent / 2, fit.field.prior[0] + 0.5)
    return replace(fit, regression=replace(fit.regression, shape=min(shape, fit.regression.shape)))
