"""Maps for a series of times: one cube, or a file for each step."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from streamnngp import writers
from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import (
    changes,
    contents,
    masks,
    predict,
    raster_check,
    step_files,
    steps,
    versions,
)
from streamnngp.jobs.step_files import StepFiles
from streamnngp.jobs.targets import AtTimes, open_targets
from streamnngp.models.prediction import bytes_per_target
from streamnngp.models.steps.timeline import Timeline
from streamnngp.numerics.metric import DAY
from streamnngp.options import instants
from streamnngp.options.instants import Instants
from streamnngp.readers import Reading
from streamnngp.records import Targets, Variable
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.writers.destination import Destination

if TYPE_CHECKING:
    import xarray as xr

T = TypeVar("T")

_STEPS_EACH = 8  # for each thread, in a group of steps whose answers wait on the disk together
# For so many times, and locations in all, one fit of all times is redone for each time alone.
_ALONE, _REFITTED = 5, 20_000_000
_SHAPING = ("max_distance", "dtype", "convention", "attributes")  # beside the places and the mask


def check(session: Session, reading: Reading, where: Mapping[str, Any]) -> None:
    """Refuse targets or an output that cannot work, before any long job."""
    manifest, when = session.manifest, where.get("when")
    opened = _places if _is_series(where) else open_targets
    frame = opened(manifest, reading, where, 1).frame
    predict.check_convention(manifest, frame, where)
    times = when.times if isinstance(when, Instants) else [when] * (when is not None)
    predict.check_size(frame, max(len(times), 1), 0)
    if step_files.are_wanted(where):
        seen = manifest.statistics.time
        assert seen is not None
        first, *_, last = [*times, *times] or (seen.low[0], seen.high[0])
        days = (np.datetime64(int(each // DAY), "D") for each in (first, last))
        StepFiles(session, where, frame).check_between(*days)
    else:
        timed = replace(frame, times=np.array(times)) if _is_series(where) else frame
        predict.checked_output(session, where, timed)


def make(
    session: Session,
    runner: Runner,
    budget: Budget,
    reading: Reading,
    where: Mapping[str, Any],
    method: str = "auto",
    draws: int = 0,
) -> predict.Result:
    """As `predict.predict`, for any `when` and `out`."""
    if not _is_series(where):
        return predict.predict(session, runner, budget, reading, where, method, draws)
    series = _Series(session, runner, budget, reading, where, method, draws)
    if not step_files.are_wanted(where):
        return series.cube(where["when"].times)
    first, *_ = files = series.files(wanted := series.wanted(), wanted)
    return first._replace(dataset=partial(_joined, files), shape=(len(files), *first.shape))


def _joined(files: Sequence[predict.Result]) -> xr.Dataset:
    import xarray as xr

    return xr.concat(
        [each.dataset().chunk() for each in files],
        "time",
        "all",
        "minimal",
        "override",
        join="override",
        combine_attrs="drop_conflicts",
    )


def refresh(
    session: Session, runner: Runner, budget: Budget, reading: Reading, where: Mapping[str, Any]
) -> list[str]:
    """Bring the output up to date, and name the files written. Steps that are not stale stay."""
    raster_check.check(session, reading)
    if not step_files.are_wanted(where):
        make(session, runner, budget, reading, where)
        return [str(where["out"])]
    series = _Series(session, runner, budget, reading, where, "auto", 0)
    series.step_files.receipts.tidy()
    wanted = series.wanted() | series.emptied()
    wanted = dict(sorted(wanted.items(), key=lambda item: item[1]))
    series.files(wanted, stale := series.stale(wanted))
    return [series.step_files.name(label) for label in stale]


def _is_series(where: Mapping[str, Any]) -> bool:
    return isinstance(where.get("when"), Instants) or step_files.are_wanted(where)


def _places(manifest: Manifest, reading: Reading, where: Mapping[str, Any], rows: int) -> Targets:
    return open_targets(manifest, reading, {**where, "when": 0.0}, rows)


@dataclass
class _Series:
    session: Session
    runner: Runner
    budget: Budget
    reading: Reading
    where: Mapping[str, Any]
    method: str
    draws: int
    description: tuple[list[Variable], dict[str, Any]] = field(init=False)

    def __post_init__(self) -> None:
        self.fit, _ = contents.fitted(self.session)
        predict.check_outputs(self.fit, self.where, self.draws)
        rows = self.budget.rows(bytes_per_target(self.fit, self.draws), predict.LARGEST_BATCH)
        targets = _places(self.session.manifest, self.reading, self.where, rows)
        self.batches, self.frame = targets.batches, targets.frame
        predict.check_convention(self.session.manifest, self.frame, self.where)
        if self.frame.shape is None:
            self.frame = replace(self.frame, length=sum(map(len, self.batches)))
        if not self.frame.size:
            raise InputError("There are no targets to predict at; check the file of targets.")

    @cached_property
    def timeline(self) -> Timeline:
        return steps.as_fitted(self.session, self.runner, self.budget)[0]

    @cached_property
    def step_files(self) -> StepFiles:
        return StepFiles(self.session, self.where, self.frame)

    @cached_property
    def digest(self) -> str:
        """Of all that shapes a map, but for its time and the fit."""
        manifest, where = self.session.manifest, self.where
        columns = (np.column_stack([*each.arrays().values()]) for each in self.batches)
        cells = masks.cells(manifest, self.reading, where, 2**16) if "mask" in where else ()
        state = hashlib.sha256()
        for array in (x for part in (columns, map(np.column_stack, cells)) for x in part):
            state.update(array.tobytes())
        options = [masks.over(manifest, self.frame, where), *map(where.get, _SHAPING)]
        return versions.digest(
            [state.hexdigest(), self.frame.shape, self.method, self.draws, options]
        )

    def wanted(self) -> dict[str, float]:
        """Times by their labels. By default, each observed step's, at the middle of its data."""
        if isinstance(when := self.where.get("when"), Instants):
            predict.check_size(self.frame, len(when.times), self.draws)
            return dict(zip(when.labels, when.times, strict=True))
        if when is not None:
            return {instants.label(when, self.timeline.calendar.seconds): when}
        predict.check_size(self.frame, len(self.timeline.steps), self.draws)
        return self._labelled([step.instant for step in self.timeline.steps.values()])

    def emptied(self) -> dict[str, float]:
        """The steps that have a file, which shows observations that have since been dropped."""
        times = [] if "when" in self.where else changes.emptied(self.session.manifest)
        return {x: t for x, t in self._labelled(times).items() if self.step_files.path(x).exists()}

    def stale(self, wanted: Mapping[str, float]) -> list[str]:
        """Those whose files are not known to be of the present data, model and targets."""
        since = changes.Changes(self.session.manifest, self.timeline, self.fit.settings)

        def is_current(label: str, time: float) -> bool:
            made = self.step_files.receipts.of(label, self.step_files.path(label))
            return bool(made and made[0] == self._asked(time) and not since.outdate(time, made[1]))

        return [label for label, time in wanted.items() if not is_current(label, time)]

    def cube(self, times: Sequence[float]) -> predict.Result:
        predict.check_size(self.frame, len(times), self.draws)
        frame = replace(self.frame, times=np.array(times))
        out = predict.checked_output(self.session, self.where, frame)
        results = self._results(self._groups(times))
        return self._write(out, (frame, *self.description), results)

    def files(self, wanted: Mapping[str, float], due: Collection[str]) -> list[predict.Result]:
        """Write those that are `due`, each as it would be if all were."""
        places, views = {label: self.step_files.checked(label) for label in due}, []
        alone = contents.is_stepwise(self.session.manifest)
        groups = [x for x in self._groups([*(due if alone else wanted)]) if places.keys() & x]
        if not groups:
            return []
        results = self._results([[wanted[label] for label in group] for group in groups])
        for label in (label for group in groups for label in group):
            own = _first(results, self.frame.size or 0)
            if label in places:
                views.append(self._write_step(places[label], label, wanted[label], own))
            else:
                sum(map(len, own))  # passes over them
        next(results, None)  # so that it clears up
        return views

    def _write_step(
        self, out: Destination, label: str, time: float, results: Iterator[writers.OutputBatch]
    ) -> predict.Result:
        manifest, (variables, attributes) = self.session.manifest, self.description
        out.path.parent.mkdir(parents=True, exist_ok=True)
        if self._is_fitted:
            receipt = label, self._asked(time), changes.number_of_fit(manifest)
            out = replace(out, on_finish=partial(self.step_files.receipts.add, *receipt))
        stamp = {"time": datetime.fromtimestamp(time, UTC).isoformat()}
        frame = replace(self.frame, times=np.array(time))
        return self._write(out, (frame, variables, attributes | stamp), results)

    def _write(
        self, out: Destination | None, description: Any, results: Iterator[writers.OutputBatch]
    ) -> predict.Result:
        job = (self.session, self.runner, self.budget)
        return predict.written(*job, self.where, out, description, results, self.draws)

    @cached_property
    def _is_fitted(self) -> bool:
        return contents.is_current(self.session.manifest, self.session.manifest.fit)

    def _asked(self, time: float) -> str:
        return f"{self.digest} {time!r}" if "when" in self.where else self.digest

    def _labelled(self, times: Sequence[float]) -> dict[str, float]:
        calendar = self.timeline.calendar
        starts = map(calendar.start_of, calendar.step_of(np.array(times)).tolist())
        return {instants.label(x, calendar.seconds): t for x, t in zip(starts, times, strict=True)}

    def _results(self, groups: Sequence[Sequence[float]]) -> Iterator[writers.OutputBatch]:
        """The first group of times is solved now, which settles the description."""
        session = self.session
        mask = masks.target_mask(
            session, self.runner, self.budget, self.reading, self.frame, self.where
        )

        def solved(group: Sequence[float]) -> Iterator[writers.OutputBatch]:
            own = replace(session, scratch=session.folder("steps"))
            targets = (mask, AtTimes(self.batches, group), self.method, self.draws)
            predictor, pairs = predict.paired(own, self.runner, self.budget, *targets)
            self.description = predict.described(
                session.manifest, predictor, self.frame, self.where, self.draws
            )
            count, task = len(group) * (self.frame.size or 0), partial(predictor, draws=self.draws)
            return _then_remove(predict.outputs(self.runner, count, pairs, task), own.scratch)

        return chain(solved(groups[0]), chain.from_iterable(map(solved, groups[1:])))

    def _groups(self, times: Sequence[T]) -> list[Sequence[T]]:
        """The times that are solved together."""
        if contents.is_stepwise(self.session.manifest):
            size = _STEPS_EACH * self.budget.threads
        elif self.draws:  # which are then joint across the times
            size = len(times)
        elif len(times) <= min(_ALONE, _REFITTED / self.fit.locations):
            size = 1  # a time then gets the map that it would get if no other were asked for
        else:  # a refit serves as many targets as it has observations, so the cost stays linear
            size = max(self.fit.locations // (self.frame.size or 1), 1)
        return [times[start : start + size] for start in range(0, len(times), size)]


def _then_remove(
    results: Iterator[writers.OutputBatch], folder: Path
) -> Iterator[writers.OutputBatch]:
    yield from results
    shutil.rmtree(folder, ignore_errors=True)


def _first(results: Iterator[writers.OutputBatch], count: int) -> Iterator[writers.OutputBatch]:
    while count > 0:
        yield (batch := next(results))
        count -= len(batch)
