"""Maps for a series of times: one cube, or a file for each step."""

from __future__ import annotations

import math
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamnngp import writers
from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import changes, contents, masks, predict, steps
from streamnngp.jobs.predict import PLACEHOLDER
from streamnngp.jobs.targets import AtTimes, open_targets
from streamnngp.models.prediction import bytes_per_target
from streamnngp.models.steps.timeline import Timeline
from streamnngp.numerics.metric import DAY
from streamnngp.options import instants
from streamnngp.options.instants import Instants
from streamnngp.readers import Reading
from streamnngp.records import Frame, Targets, Variable
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session

if TYPE_CHECKING:
    import xarray as xr

_LABEL = r"\d{4}-\d\d-\d\d(T\d+)?"
_STEPS_EACH = 8  # for each thread, in a group of steps whose answers wait on the disk together
_REFITTED = 20_000_000  # locations in all, up to which one fit of all times is redone for each


def check(manifest: Manifest, reading: Reading, where: Mapping[str, Any], *inputs: Any) -> None:
    """Refuse targets or an output that cannot work, before any long job."""
    if not _is_series(where):
        frame = open_targets(manifest, reading, where, 1).frame
        predict.checked_output(where, frame, *inputs)
        predict.check_convention(manifest, frame, where)
        return
    frame = _places(manifest, reading, where, 1).frame
    predict.check_convention(manifest, frame, where)
    if _has_placeholder(where):
        _checked_file(where, frame, instants.label(0, DAY))
        for file in inputs:
            if isinstance(file, Path) and covers(
                Path(where["out"]).expanduser().resolve(), file.resolve()
            ):
                raise InputError(f"--out could overwrite the input file {file}; name another.")
    else:
        predict.checked_output(where, replace(frame, times=np.zeros(1)), *inputs)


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
    wanted = series.wanted()
    if not _has_placeholder(where):
        return series.cube(wanted.times)
    first, *_ = files = series.files(wanted)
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
    if not _has_placeholder(where):
        make(session, runner, budget, reading, where)
        return [str(where["out"])]
    series = _Series(session, runner, budget, reading, where, "auto", 0)
    series.files(stale := series.stale())
    return [_file(where, label) for label in stale.labels]


def covers(out: Path, path: Path) -> bool:
    """Whether a path is this output or lies within it, where `{time}` stands for any step."""
    pattern = re.escape(str(out)).replace(re.escape(PLACEHOLDER), _LABEL)
    return re.match(f"{pattern}($|{re.escape(os.sep)})", str(path)) is not None


def _has_placeholder(where: Mapping[str, Any]) -> bool:
    return PLACEHOLDER in str(where.get("out", ""))


def _is_series(where: Mapping[str, Any]) -> bool:
    return isinstance(where.get("when"), Instants) or _has_placeholder(where)


def _places(manifest: Manifest, reading: Reading, where: Mapping[str, Any], rows: int) -> Targets:
    return open_targets(manifest, reading, {**where, "when": 0.0}, rows)


def _file(where: Mapping[str, Any], label: str) -> str:
    return str(where["out"]).replace(PLACEHOLDER, label)


def _checked_file(where: Mapping[str, Any], frame: Frame, label: str) -> Path:
    """A step's file. If its folder has yet to be made, the place for that is checked instead."""
    path = Path(_file(where, label)).expanduser()
    folder = next(each for each in path.absolute().parents if each.exists())
    tried = path if path.parent.exists() else folder / f"{uuid.uuid4().hex}{path.suffix}"
    predict.checked_output({**where, "out": tried}, frame)
    return path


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

    def wanted(self) -> Instants:
        """Without `when`, the steps that have observations, each at the middle of those."""
        if isinstance(when := self.where.get("when"), Instants):
            return when
        timeline = self.timeline
        if when is not None:
            return Instants((when,), (instants.label(when, timeline.calendar.seconds),))
        return self._of_steps({number: step.instant for number, step in timeline.steps.items()})

    def stale(self) -> Instants:
        """Those that are wanted, and whose files are missing or older than a change near them."""
        manifest, timeline = self.session.manifest, self.timeline
        wanted = list(zip(*self.wanted(), strict=True))
        if "when" not in self.where:
            emptied = zip(*self._of_steps(changes.emptied(manifest, timeline)), strict=True)
            wanted += [(time, label) for time, label in emptied if self._written(label) > -math.inf]
        is_stale = partial(changes.is_stale, manifest, timeline, self.fit.settings)
        stale = [
            (time, label) for time, label in sorted(wanted) if is_stale(time, self._written(label))
        ]
        return Instants(tuple(time for time, _ in stale), tuple(label for _, label in stale))

    def cube(self, times: Sequence[float]) -> predict.Result:
        frame = replace(self.frame, times=np.array(times))
        out, results = predict.checked_output(self.where, frame), self._results(times)
        return self._write(out, (frame, *self.description), results)

    def files(self, wanted: Instants) -> list[predict.Result]:
        paths = [_checked_file(self.where, self.frame, label) for label in wanted.labels]
        results, views = self._results(wanted.times) if paths else iter(()), []
        for time, path in zip(wanted.times, paths, strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            variables, attributes = self.description
            stamp = {"time": datetime.fromtimestamp(time, UTC).isoformat()}
            described = (replace(self.frame, times=np.array(time)), variables, attributes | stamp)
            own = _first(results, self.frame.size or 0)
            views.append(self._write(path, described, own))
        next(results, None)  # so that it clears up
        return views

    def _write(
        self, out: Path | None, description: Any, results: Iterator[writers.OutputBatch]
    ) -> predict.Result:
        job = (self.session, self.runner, self.budget)
        return predict.written(*job, self.where, out, description, results, self.draws)

    def _of_steps(self, times: Mapping[int, float]) -> Instants:
        calendar = self.timeline.calendar
        labels = (instants.label(calendar.start_of(step), calendar.seconds) for step in times)
        return Instants(tuple(times.values()), tuple(labels))

    def _written(self, label: str) -> float:
        path = Path(_file(self.where, label)).expanduser()
        return path.stat().st_mtime if path.exists() else -math.inf

    def _results(self, times: Sequence[float]) -> Iterator[writers.OutputBatch]:
        """The first group of times is solved now, which settles the description."""
        session, size = self.session, self._group_size(len(times))
        mask = masks.target_mask(
            session, self.runner, self.budget, self.reading, self.frame, self.where
        )

        def solved(start: int) -> Iterator[writers.OutputBatch]:
            own, group = replace(session, scratch=session.folder("steps")), times[start:][:size]
            targets = (mask, AtTimes(self.batches, group), self.method, self.draws)
            predictor, pairs = predict.paired(own, self.runner, self.budget, *targets)
            self.description = predict.described(
                session.manifest, predictor, self.frame, self.where, self.draws
            )
            count, task = len(group) * (self.frame.size or 0), partial(predictor, draws=self.draws)
            return _then_remove(predict.outputs(self.runner, count, pairs, task), own.scratch)

        def every(first: Iterator[writers.OutputBatch]) -> Iterator[writers.OutputBatch]:
            yield from first
            for start in range(size, len(times), size):
                yield from solved(start)

        return every(solved(0))

    def _group_size(self, count: int) -> int:
        if contents.is_stepwise(self.session.manifest):
            return _STEPS_EACH * self.budget.threads
        # Alone, a time gets the map that it would get if no other were asked for. Together, the
        # times share one refit, and their draws are joint.
        return count if self.draws or count * self.fit.locations > _REFITTED else 1


def _then_remove(
    results: Iterator[writers.OutputBatch], folder: Path
) -> Iterator[writers.OutputBatch]:
    yield from results
    shutil.rmtree(folder, ignore_errors=True)


def _first(results: Iterator[writers.OutputBatch], count: int) -> Iterator[writers.OutputBatch]:
    while count > 0:
        yield (batch := next(results))
        count -= len(batch)
