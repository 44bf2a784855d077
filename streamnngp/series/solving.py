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
from streamnngp.series.background import Background
from streamnngp.series.library import Library
from streamnngp.series.patterns import Patterns
from streamnngp.series.timeline import Timeline
from streamnngp.spatial.search import nearest_to_targets
from streamnngp.storage.shelves import Shelf

_ENOUGH_TO_ADAPT = 50  # observations
_VAGUE = 1e4  # times a variance, for a prior that any data overrules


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

    @classmethod
    def of(
        cls, model: Model, timeline: Timeline, library: Library | None, number: int
    ) -> "StepModel":
        steps = [timeline.steps[each] for each in timeline.informing(number, model)]
        model = replace(model, observations=sum(step.count for step in steps))
        readers = [read for step in steps for read in step.readers]
        return cls(model, number, readers, library if model.steps.has_patterns else None)

    def background(self, work: Workspace) -> Background | None:
        with work.runner.progress.stage("patterns"):
            patterns = Patterns.for_step(self.library, self.number) if self.library else None
            return Background.fit(work, self.model, patterns, self.readers) if patterns else None

    def posed(self, work: Workspace) -> tuple["StepModel", Background | None]:
        """The ordinary problem that is left once any background is taken from the observations."""
        model, background = self.model, self.background(work)
        if model.observations < _ENOUGH_TO_ADAPT:
            model = model.changed(variance="constant", noise="gaussian")
        run_each(work.runner, "read", _keep, enumerate(self.readers), background, work.scratch)
        readers = [partial(_kept, work.scratch, number) for number in range(len(self.readers))]
        model = self._with_level(model, background) if background else model
        return StepModel(model, self.number, readers, None), background

    def condition(self, work: Workspace, targets: Nodes | None = None) -> StepPosterior:
        """Jointly with any targets."""
        plain, background = self.posed(work.aside())
        posterior = prepare(work, model := plain.model, plain.readers, targets).condition()
        if not (background and background.size):
            return StepPosterior(posterior, background, None)
        fit, aside = _for_fewer_rows(posterior.fit, background.blend.freedom), work.aside()
        if fit.draws:
            plainly = replace(
                model, layers=(replace(model.field, metric=Metric(model.field.metric.geometry)),)
            )
            adapting.tile(aside, plainly, plainly.chunks(plain.readers))
        return StepPosterior(
            replace(posterior, fit=fit), background, aside.shelf if fit.draws else None
        )

    def _with_level(self, model: Model, background: Background) -> Model:
        """Without observations, a step has the level of its neighbours, and draws of its own."""
        seed = np.random.SeedSequence([model.seed, self.number % 2**64]).generate_state(1)
        model = model.changed(seed=int(seed[0]))
        if model.mean.beta_prior is not None:
            return model
        design, (shape, scale) = model.mean, model.field.prior
        level, variance = background.patterns.level(self.number)
        # The patterns already hold what the covariates did at other times.
        variances = np.r_[variance, np.zeros(len(design.spread))] * max(shape - 1, 1) / scale + 1e-6
        if model.observations:
            variances += _VAGUE * design.residual_variance * shape / scale
        matrix, offset = design.to_users_units()
        mean = np.r_[level, offset[1:]]
        return model.changed(beta_prior=(mean, (matrix * variances) @ matrix.T))


def _keep(numbered: tuple[int, Reader], background: Background | None, scratch: Shelf) -> None:
    """A fit passes over its rows several times, and a step's are costly to pick out."""
    number, batch = numbered[0], numbered[1]()
    offset = background.mean(batch) if background else batch.offset
    scratch.put(f"rows/{number}", replace(batch, offset=offset).arrays())


def _kept(scratch: Shelf, number: int) -> Batch:
    return Batch(**scratch.get(f"rows/{number}"))


def _for_fewer_rows(fit: Fit, spent: float) -> Fit:
    """The background has used up some degrees of freedom, which sigma2 must allow for."""
    shape = max(fit.regression.shape - spent / 2, fit.field.prior[0] + 0.5)
    return replace(fit, regression=replace(fit.regression, shape=min(shape, fit.regression.shape)))
