"""Fits one step, and predicts for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamnngp.engine.runners import run_each
from streamnngp.engine.search import nearest_to_targets
from streamnngp.engine.system import System
from streamnngp.engine.workspace import Workspace
from streamnngp.models import adapting, joint
from streamnngp.models.fitting import fit_rows
from streamnngp.models.latent import algorithm_1
from streamnngp.models.outputs import Outputs
from streamnngp.models.prediction import Predictor
from streamnngp.models.specification import Fit, Reader, Specification
from streamnngp.models.steps.background import Background
from streamnngp.models.steps.library import Library
from streamnngp.models.steps.patterns import Patterns
from streamnngp.models.steps.timeline import Timeline
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.metric import Metric
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf

_ENOUGH_TO_ADAPT = 50  # observations
_VAGUE = 1e4  # times a variance, for a prior that any data overrules

Workspaces = Callable[[], Workspace]  # gives one with empty shelves


@dataclass(frozen=True)
class StepPredictor:
    predictor: Predictor
    background: Background | None
    observed: Shelf | None  # tiles of the places that the step observed, if the sds need them

    def __call__(self, batch: Batch, draws: int) -> Outputs:
        """As `Predictor.of_response` gives them, for targets that all have a place."""
        outputs = self.predictor.of_response(batch, draws)
        if self.background is None:
            return outputs
        fit, apart = self.predictor.fit, np.full(len(batch), np.inf)
        if self.observed:
            points = embed(fit.metric.geometry, batch.coordinates)
            apart = np.sqrt(nearest_to_targets(self.observed, points, 1).squares[:, 0])
        return self.background.added_to(outputs, batch, fit, apart)


@dataclass(frozen=True)
class Problem:
    """All that a task needs to solve one step."""

    spec: Specification  # the archive's, but for the count of these observations
    number: int
    readers: Sequence[Reader]
    library: Library | None

    @classmethod
    def of(
        cls, spec: Specification, timeline: Timeline, library: Library | None, number: int
    ) -> "Problem":
        steps = [timeline.steps[each] for each in timeline.informing(number, spec.settings)]
        spec = replace(spec, observations=sum(step.count for step in steps))
        readers = [read for step in steps for read in step.readers]
        return cls(spec, number, readers, library if spec.settings.has_patterns else None)

    def background(self, work: Workspace) -> Background | None:
        with work.runner.progress.stage("patterns"):
            patterns = Patterns.for_step(self.library, self.number) if self.library else None
            return Background.fit(work, self.spec, patterns, self.readers) if patterns else None

    def posed(self, work: Workspace) -> tuple["Problem", Background | None]:
        """The ordinary problem that is left once any background is taken from the observations."""
        spec, background = self.spec, self.background(work)
        if spec.observations < _ENOUGH_TO_ADAPT:
            spec = spec.changed(variance="constant", noise="gaussian")
        run_each(work.runner, "read", _keep, enumerate(self.readers), background, work.scratch)
        readers = [partial(_kept, work.scratch, number) for number in range(len(self.readers))]
        spec = self._with_level(spec, background) if background else spec
        return Problem(spec, self.number, readers, None), background

    def solve(
        self, fresh: Workspaces, targets: Sequence[Reader], count: int, draws: range
    ) -> StepPredictor:
        """Jointly with `count` targets, if there are any. `draws` is as for `joint_predictor`."""
        plain, background = self.posed(fresh())
        spec, work = plain.spec.changed(draws=draws.stop), fresh()
        chunks = spec.chunks(plain.readers)
        if count:
            graph = joint.graph_of_rows(work, fresh(), spec, chunks, targets, count)
            fit = algorithm_1(system := System(work, graph), spec.changed(draws=0))
            fit = joint.with_draws(system, fit, draws)
        else:
            fit = fit_rows(work, spec, chunks)
        if background and background.size:
            fit = _for_fewer_rows(fit, background.blend.freedom)
        stated, observed = fit.posterior.beta if count else None, None
        if background and background.size and fit.draws:
            plainly = replace(spec, metric=Metric(spec.metric.geometry))
            adapting.tile(aside := fresh(), plainly, plainly.chunks(plain.readers))
            observed = aside.shelf
        return StepPredictor(Predictor(fit, work.shelf, stated), background, observed)

    def _with_level(self, spec: Specification, background: Background) -> Specification:
        """Without observations, a step has the level of its neighbours, and draws of its own."""
        seed = np.random.SeedSequence([spec.settings.seed, self.number % 2**64]).generate_state(1)
        spec = spec.changed(seed=int(seed[0]))
        if spec.settings.beta_prior is not None:
            return spec
        design, (shape, scale) = spec.design, spec.sigma2_prior
        level, variance = background.patterns.level(self.number)
        # The patterns already hold what the covariates did at other times.
        variances = np.r_[variance, np.zeros(len(design.spread))] * max(shape - 1, 1) / scale + 1e-6
        if spec.observations:
            variances += _VAGUE * design.residual_variance * shape / scale
        matrix, offset = design.to_users_units()
        mean = np.r_[level, offset[1:]]
        return spec.changed(beta_prior=(mean, (matrix * variances) @ matrix.T))


def _keep(numbered: tuple[int, Reader], background: Background | None, scratch: Shelf) -> None:
    """A fit passes over its rows several times, and a step's are costly to pick out."""
    number, batch = numbered[0], numbered[1]()
    offset = background.mean(batch) if background else None
    scratch.put(f"rows/{number}", replace(batch, offset=offset).arrays())


def _kept(scratch: Shelf, number: int) -> Batch:
    return Batch(**scratch.get(f"rows/{number}"))


def _for_fewer_rows(fit: Fit, spent: float) -> Fit:
    """The background has used up some degrees of freedom, which sigma2 must allow for."""
    shape = max(fit.posterior.shape - spent / 2, fit.sigma2_prior[0] + 0.5)
    return replace(fit, posterior=fit.posterior._replace(shape=min(shape, fit.posterior.shape)))
