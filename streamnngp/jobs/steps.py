"""Fits and predictions for a store that maps each step on its own."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.survey import OUTLIERS
from streamnngp.engine.threads import idle_threads
from streamnngp.engine.workspace import Workspace
from streamnngp.jobs import contents, library
from streamnngp.jobs.spool import Spool
from streamnngp.jobs.timeline import timeline_of
from streamnngp.models.calendar import Calendar
from streamnngp.models.observations import Observations
from streamnngp.models.outputs import Outputs
from streamnngp.models.prediction import Predictor, output_names
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.models.steps.library import Library
from streamnngp.models.steps.solving import Problem, StepPredictor
from streamnngp.models.steps.timeline import Timeline
from streamnngp.records import Batch
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf, MemoryShelf, Shelf

_BYTES_IN_MEMORY = 5000  # for each row of a step that is solved without the disk, with few draws
_TILES_IN_A_TASK = 64  # a larger step is spread over all the workers


def timeline_for(
    session: Session, runner: Runner, budget: Budget, settings: Settings
) -> Timeline | None:
    """None unless these settings make the store's fit stepwise."""
    if not settings.has_patterns and settings.nearby_steps is None:
        return None
    timeline = timeline_of(session, runner, budget, settings.options())
    return timeline if timeline.is_stepwise(settings) else None


def fit_latest(
    session: Session,
    runner: Runner,
    budget: Budget,
    spec: Specification,
    data: Observations,
    timeline: Timeline,
    shelf: Shelf,
) -> Fit:
    """Refresh any patterns, and solve the latest step, whose posterior the fit reports.

    Of its arrays, `shelf` gets only the outliers.
    """
    settings, images = spec.settings, None
    if settings.has_patterns:
        images = library.refreshed(session, runner, budget, data, timeline, settings.transform)
    problem = Problem.of(spec, timeline, images, timeline.numbers[-1])
    solved = problem.solve(
        partial(Workspace.in_folder, runner, budget, session.folder("step")), [], 0, range(0)
    )
    if solved.predictor.shelf.has(OUTLIERS):
        shelf.adopt(OUTLIERS, solved.predictor.shelf, OUTLIERS)
    return replace(solved.predictor.fit, settings=settings, observations=spec.observations)


def as_fitted(session: Session, runner: Runner, budget: Budget) -> tuple[Timeline, Library | None]:
    """The steps and the patterns that the store's fit has."""
    manifest, (fit, _), held = session.manifest, contents.fitted(session), library.of_fit(session)
    timeline = timeline_of(session, runner, budget, fit.settings.options(), fitted(manifest))
    return timeline, held and held.library


def fitted(manifest: Manifest) -> list[Granule]:
    """The granules that the fit has seen."""
    ids = set((manifest.fit or {})["granule_ids"])
    return [granule for granule in manifest.granules + manifest.withdrawn if granule.id in ids]


class Way(NamedTuple):
    """How to predict for one step."""

    jointly: bool
    made: range  # the fewest draws to make, and the most


@dataclass(frozen=True)
class Answered(Batch):
    """Targets, with the keys under which a shelf has what their steps' fits say of them."""

    results: Shelf | None = None
    keys: tuple[str, ...] = ()


@dataclass(frozen=True)
class Answers(Predictor):
    """The predictor for `Answered` batches."""

    jointly: bool = False

    @property
    def joint(self) -> bool:
        return self.jointly

    def of_response(self, batch: Batch, draws: int = 0) -> Outputs:
        assert isinstance(batch, Answered) and batch.results is not None
        names = {*output_names(self.fit), "mean"} - {"median"}
        outputs = {name: np.full(len(batch), np.nan) for name in sorted(names)}
        outputs |= {"draws": np.full((len(batch), draws), np.nan)} if draws else {}
        for found in map(batch.results.get, batch.keys):
            for name, each in outputs.items():
                each[found["rows"]] = found[name]
        return outputs


class Questions:
    """A spool's targets, by step."""

    def __init__(self, session: Session, runner: Runner, budget: Budget, spool: Spool) -> None:
        self.session, self.runner, self.budget, self.spool = session, runner, budget, spool
        self.fit, self.results = contents.fitted(session)[0], DiskShelf(session.folder("answers"))
        timeline, images = as_fitted(session, runner, budget)
        self.calendar = timeline.calendar
        self.counts: dict[int, dict[str, int]] = defaultdict(dict)  # by step, and then by batch
        self.steps: dict[str, list[int]] = {}  # by batch
        for key, batch in zip(spool.counts, spool, strict=True):
            assert batch.time is not None
            steps, counts = np.unique(
                self.calendar.step_of(batch.time[batch.located()]), return_counts=True
            )
            self.steps[key] = steps.tolist()
            for step, count in zip(self.steps[key], counts.tolist(), strict=True):
                self.counts[step][key] = count
        self.problems = [
            Problem.of(self.fit, timeline, images, step) for step in sorted(self.counts)
        ]

    def sizes(self) -> list[tuple[int, int]]:
        """Each problem's observations and targets."""
        return [
            (each.spec.observations, sum(self.counts[each.number].values()))
            for each in self.problems
        ]

    def answer(self, ways: list[Way], draws: int) -> Iterator[Batch]:
        """Solve the steps now. If there are several, each is one task, unless they are huge."""
        shared = _Shared(
            self.spool.shelf, self.results, self.calendar, self.budget, self.session.scratch, draws
        )
        jobs = [
            (each, self.counts[each.number], way)
            for each, way in zip(self.problems, ways, strict=True)
        ]
        largest = max(map(sum, self.sizes()), default=0)
        with self.runner.progress.stage("steps"):
            if len(jobs) > 1 and largest <= _TILES_IN_A_TASK * self.budget.rows(2000, 2**17):
                run_each(self.runner, "step", _answer, jobs, shared)
            else:
                for job in jobs:
                    _answer(job, shared, self.runner)
        return map(self._answered, self.spool.counts)

    def _answered(self, key: str) -> Answered:
        keys = tuple(f"{key}.{step}" for step in self.steps[key])
        return Answered(**self.spool.read(key).arrays(), results=self.results, keys=keys)


class _Shared(NamedTuple):
    targets: Shelf
    results: Shelf
    calendar: Calendar
    budget: Budget
    scratch: Path
    draws: int


def _answer(
    job: tuple[Problem, Mapping[str, int], Way], shared: _Shared, runner: Runner | None = None
) -> None:
    (problem, counts, way), budget = job, shared.budget if runner else shared.budget.for_one_task()
    folder, count = Path(tempfile.mkdtemp(prefix="step-", dir=shared.scratch)), sum(counts.values())
    fresh = partial(Workspace.in_folder, runner or idle_threads(), budget, folder)
    if (problem.spec.observations + count) * (_BYTES_IN_MEMORY + 8 * way.made.stop) <= budget.share:
        fresh, runner = partial(_in_memory, budget), None
    targets = (
        [partial(_targets, shared, problem.number, key) for key in counts] if way.jointly else []
    )
    try:
        predictor = problem.solve(fresh, targets, count * way.jointly, way.made)
        run_each(
            runner or idle_threads(), "predict", _keep, counts, predictor, problem.number, shared
        )
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _rows(batch: Batch, calendar: Calendar, step: int) -> np.ndarray:
    assert batch.time is not None
    located = np.flatnonzero(batch.located())
    return np.asarray(located[calendar.step_of(batch.time[located]) == step])


def _targets(shared: _Shared, step: int, key: str) -> Batch:
    batch = Batch(**shared.targets.get(key))
    return batch.take(_rows(batch, shared.calendar, step))


def _keep(key: str, predictor: StepPredictor, step: int, shared: _Shared) -> None:
    rows = _rows(batch := Batch(**shared.targets.get(key)), shared.calendar, step)
    outputs = predictor(replace(batch.take(rows), value=None), shared.draws)
    shared.results.put(f"{key}.{step}", outputs | {"rows": rows})


def _in_memory(budget: Budget) -> Workspace:
    return Workspace(idle_threads(), budget, MemoryShelf(), MemoryShelf())
