"""Maps for a series of times: one cube, or a file for each step."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamnngp import writers
from streamnngp.errors import InputError
from streamnngp.jobs import contents
from streamnngp.jobs.fitting import changes, steps
from streamnngp.jobs.intake import raster_check, versions
from streamnngp.jobs.job import Job
from streamnngp.jobs.mapping import masks, predict, step_files
from streamnngp.jobs.mapping.step_files import StepFiles
from streamnngp.jobs.mapping.supports import Period, Supports, asked, of_steps
from streamnngp.jobs.mapping.targets import open_targets
from streamnngp.numerics.geometry import DAY
from streamnngp.options.instants import Instants
from streamnngp.readers.options import Reading
from streamnngp.records import Frame, Targets, Variable
from streamnngp.series.timeline import Timeline
from streamnngp.storage.manifest import Manifest
from streamnngp.writers.destination import Destination

if TYPE_CHECKING:
    import xarray as xr

_STEPS_EACH = 8  # for each thread, in a group of steps whose answers wait on the disk together
# For so many times, and locations in all, one fit of all times is redone for each time alone.
_ALONE, _REFITTED = 5, 20_000_000
# The options that shape a map, beside its places and its mask.
_SHAPING = ("max_distance", "dtype", "convention", "attributes", "cell_means")


def check(job: Job, reading: Reading, where: Mapping[str, Any]) -> None:
    """Refuse targets or an output that cannot work, before any long job."""
    manifest, when = job.manifest, where.get("when")
    frame = (_places if _is_series(where) else open_targets)(manifest, reading, where, 1).frame
    predict.check_convention(manifest, frame, where)
    times = when.times if isinstance(when, Instants) else [when] * (when is not None)
    predict.check_size(frame, max(len(times), 1), 0)
    if step_files.are_wanted(where):
        seen = manifest.statistics.time
        assert seen is not None
        first, *_, last = [*times, *times] or (seen.low[0], seen.high[0])
        days = (np.datetime64(int(each // DAY), "D") for each in (first, last))
        StepFiles(job, where, frame).check_between(*days)
    else:
        timed = replace(frame, times=np.c_[times, times]) if _is_series(where) else frame
        predict.checked_output(job, where, timed)


def make(
    job: Job, reading: Reading, where: Mapping[str, Any], method: str = "auto", draws: int = 0
) -> predict.Result:
    """As `predict.predict`, for any `when` and `out`."""
    if not _is_series(where):
        return predict.predict(job, reading, where, method, draws)
    series = _Series(job, reading, where, method, draws)
    if not step_files.are_wanted(where):
        return series.cube(list(series.wanted().values()))
    first, *_ = files = series.files(wanted := series.wanted(), wanted)
    return first._replace(dataset=partial(_joined, files), shape=(len(files), *first.shape[1:]))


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


def refresh(job: Job, reading: Reading, where: Mapping[str, Any]) -> list[str]:
    """Bring the output up to date, and name the files written. Steps that are not stale stay."""
    raster_check.check(job, reading)
    if not step_files.are_wanted(where):
        make(job, reading, where)
        return [str(where["out"])]
    series = _Series(job, reading, where, "auto", 0)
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
    job: Job
    reading: Reading
    where: Mapping[str, Any]
    method: str
    draws: int
    description: tuple[list[Variable], dict[str, Any]] = field(init=False)

    def __post_init__(self) -> None:
        self.fit, _ = contents.fitted(self.job)
        predict.check_outputs(self.fit, self.where, self.draws)
        rows = predict.batch_rows(self.fit, self.job.budget, self.where, self.draws)
        targets = _places(self.job.manifest, self.reading, self.where, rows)
        self.batches, self.frame = targets.batches, targets.frame
        predict.check_convention(self.job.manifest, self.frame, self.where)
        if self.frame.shape is None:
            self.frame = replace(self.frame, length=sum(map(len, self.batches)))
        if not self.frame.size:
            raise InputError("There are no targets to predict at; check the file of targets.")

    @cached_property
    def timeline(self) -> Timeline:
        return steps.as_fitted(self.job)[0]

    @cached_property
    def step_files(self) -> StepFiles:
        return StepFiles(self.job, self.where, self.frame)

    @cached_property
    def digest(self) -> str:
        """Of all that shapes a map, but for its time and the fit."""
        manifest, where = self.job.manifest, self.where
        columns = (np.column_stack([*each.arrays().values()]) for each in self.batches)
        cells = masks.cells(manifest, self.reading, where, 2**16) if "mask" in where else ()
        state = hashlib.sha256()
        for array in (x for part in (columns, map(np.column_stack, cells)) for x in part):
            state.update(array.tobytes())
        options = [masks.over(manifest, self.frame, where), *map(where.get, _SHAPING)]
        return versions.digest(
            [state.hexdigest(), self.frame.shape, self.method, self.draws, options]
        )

    def wanted(self) -> dict[str, Period]:
        """By their labels. By default, the steps that have observations."""
        when, size = self.where.get("when"), self.frame.size or 0
        if when is None:
            predict.check_size(self.frame, len(self.timeline.steps), self.draws)
            return of_steps(self.job.manifest, self.timeline, self.timeline.steps, size)
        predict.check_size(self.frame, len(getattr(when, "times", [when])), self.draws)
        return asked(self.job.manifest, self.timeline, when, size)

    def emptied(self) -> dict[str, Period]:
        """The steps that have a file, which shows observations that have since been dropped."""
        times = [] if "when" in self.where else changes.of_fit(self.job.manifest).emptied
        lost = self.timeline.calendar.step_of(np.array(times))
        found = of_steps(self.job.manifest, self.timeline, lost, self.frame.size or 0)
        return {x: period for x, period in found.items() if Path(self.step_files.path(x)).exists()}

    def stale(self, wanted: Mapping[str, Period]) -> list[str]:
        """Those whose files are not known to be of the present data, model and targets."""
        since = changes.Changes(self.job.manifest, self.timeline, self.fit)

        def is_current(label: str, period: Period) -> bool:
            made = self.step_files.receipts.of(label, self.step_files.path(label))
            if not made or made[0] != self._asked(period):
                return False
            return not any(since.outdate(time, made[1]) for time in period.instants)

        return [label for label, period in wanted.items() if not is_current(label, period)]

    def cube(self, periods: Sequence[Period]) -> predict.Result:
        frame = self._frame_for(periods)
        out = predict.checked_output(self.job, self.where, frame)
        results = self._results(self._groups(periods))
        return self._write(out, (frame, *self.description), results)

    def files(self, wanted: Mapping[str, Period], due: Collection[str]) -> list[predict.Result]:
        """Write those that are `due`, each as it would be if all were."""
        places = {wanted[label]: (self.step_files.checked(label), label) for label in due}
        alone, views = self.job.manifest.is_stepwise and not self.draws, []
        groups = self._groups([*(places if alone else wanted.values())])
        if not (groups := [group for group in groups if places.keys() & group]):
            return []
        results = self._results(groups)
        for period in chain.from_iterable(groups):
            own = _first(results, self.frame.size or 0)
            if period in places:
                views.append(self._write_step(*places[period], period, own))
            else:
                sum(map(len, own))  # passes over them
        next(results, None)  # so that it clears up
        return views

    def _write_step(
        self, out: Destination, label: str, period: Period, results: Iterator[writers.OutputBatch]
    ) -> predict.Result:
        manifest, (variables, attributes) = self.job.manifest, self.description
        out.path.parent.mkdir(parents=True, exist_ok=True)
        if self._is_fitted:
            receipt = label, self._asked(period), changes.of_fit(manifest).latest
            out = replace(out, on_finish=partial(self.step_files.receipts.add, *receipt))
        attributes = attributes | predict.time_attributes([period])
        return self._write(out, (self._frame_for([period]), variables, attributes), results)

    def _frame_for(self, periods: Sequence[Period]) -> Frame:
        return replace(self.frame, times=np.array([each[:2] for each in periods], float))

    def _write(
        self, out: Destination | None, description: Any, results: Iterator[writers.OutputBatch]
    ) -> predict.Result:
        return predict.written(self.job, self.where, out, description, results, self.draws)

    @cached_property
    def _is_fitted(self) -> bool:
        return self.job.manifest.is_fitted

    def _asked(self, period: Period) -> str:
        return f"{self.digest} {period.start!r}/{period.end!r}"

    def _supports(self, periods: Sequence[Period]) -> Supports:
        return Supports.of(periods, self.job.manifest, self.reading, self.frame, self.where)

    def _results(self, groups: Sequence[Sequence[Period]]) -> Iterator[writers.OutputBatch]:
        """The first group of times is solved now, which settles the description."""
        job = self.job
        mask = masks.target_mask(job, self.reading, self.frame, self.where)

        def solved(group: Sequence[Period]) -> Iterator[writers.OutputBatch]:
            own = replace(job, scratch=job.folder("steps"))
            targets = (mask, self.batches, over := self._supports(group), self.method, self.draws)
            posterior, pairs = predict.paired(own, *targets)
            self.description = predict.described(
                job.manifest, posterior, self.frame, over, self.where, self.draws
            )
            count = len(group) * (self.frame.size or 0)
            task = partial(posterior.predict, draws=self.draws)
            return _then_remove(predict.outputs(self.job.runner, count, pairs, task), own.scratch)

        return chain(solved(groups[0]), chain.from_iterable(map(solved, groups[1:])))

    def _groups(self, periods: Sequence[Period]) -> list[Sequence[Period]]:
        """The periods that are solved together."""
        if self.draws:  # which are then joint across the times
            size = len(periods)
        elif self.job.manifest.is_stepwise:
            size = _STEPS_EACH * self.job.budget.threads
        elif len(periods) <= min(_ALONE, _REFITTED / self.fit.locations):
            size = 1  # a time then gets the map that it would get if no other were asked for
        else:  # a refit serves as many points as it has observations, so the cost stays linear
            points = (self.frame.size or 1) * self._supports(periods).most
            size = max(self.fit.locations // points, 1)
        return [periods[start : start + size] for start in range(0, len(periods), size)]


def _then_remove(
    results: Iterator[writers.OutputBatch], folder: Path
) -> Iterator[writers.OutputBatch]:
    yield from results
    shutil.rmtree(folder, ignore_errors=True)


def _first(results: Iterator[writers.OutputBatch], count: int) -> Iterator[writers.OutputBatch]:
    while count > 0:
        yield (batch := next(results))
        count -= len(batch)
