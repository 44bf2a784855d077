"""Each command, from a store's path and the options as the user gave them to its result.

Options are checked here, once. `Store` and the command line both call these functions. Most return
plain summaries, for xarray takes half a second to make its first Dataset.

Each imports its job only when it is called, so that no command waits for another's libraries.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamnngp import notices
from streamnngp.errors import InputError
from streamnngp.jobs import choices as kept
from streamnngp.jobs import contents, provenance, summaries
from streamnngp.models.choices import Choices
from streamnngp.options import (
    checked,
    commands,
    declared,
    pick,
    warn_of_no_effect,
)
from streamnngp.options.model import ModelOptions
from streamnngp.options.reading import ReadingOptions
from streamnngp.options.running import RunningOptions
from streamnngp.options.targets import PredictorOptions, TargetOptions
from streamnngp.options.tuning import TuningOptions
from streamnngp.readers import Reading
from streamnngp.storage import repository
from streamnngp.storage.repository import Call, Session
from streamnngp.tuning.method import Method

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from streamnngp.engine.plan import Budget
    from streamnngp.engine.runners import Runner
    from streamnngp.jobs.predict import Result

Options = Mapping[str, Any]
Summary = dict[str, Any]


def run(path: Path, files: Sequence[Any], options: Options) -> Summary:
    from streamnngp.jobs.run import Job
    from streamnngp.report.painter import painting

    given = checked(options, commands.RunOptions)
    job = Job.of(files, given)
    called = provenance.command("run", path, files, options, commands.RunOptions)
    call = _call(called, {**given, **job.reading}, job.files)
    opened = _opened(repository.writing(path, create=True), given, call)
    with opened as (session, runner, budget), painting(budget) as painter:
        return job.run(session, runner, budget, painter)


def ingest(path: Path, files: Sequence[Any], options: Options) -> Summary:
    from streamnngp.jobs import ingest as ingesting
    from streamnngp.jobs import sources
    from streamnngp.jobs.intake import Intake

    given = checked(options, commands.IngestOptions)
    found, reading = sources.resolve(files, pick(given, ReadingOptions))
    with _opened(repository.writing(path, create=True), given) as (session, runner, budget):
        intake = Intake(session, session.manifest)
        ingesting.read(
            intake, runner, budget, found, reading | pick(given, commands.VersionOptions)
        )
        session.commit(intake.manifest, intake.moves())
        changes = {"files": intake.reports, "removed": intake.replaced}
        return summaries.of_observations(session.manifest) | changes


def tune(path: Path, options: Options) -> Summary:
    from streamnngp.jobs import tune as tuning
    from streamnngp.jobs.deciding import decide

    given = checked(options, commands.TuneOptions)
    Choices().then(model := pick(given, ModelOptions))  # refuses what does not go together
    Method.of(how := pick(given, TuningOptions))
    with _opened(repository.writing(path), given) as (session, runner, budget):
        before = kept.of_tune(session.manifest)
        tuning.tune(session, runner, budget, decide(session, runner, budget, "tune", model), how)
        kept.warn_of_dropped("tune", before, kept.of_tune(session.manifest))
        return summaries.of_tuning(session.manifest)


def fit(path: Path, options: Options, needs_draws: bool = True) -> Summary:
    """Unless it `needs_draws`, it makes none where the mean does not depend on them."""
    from streamnngp.jobs import fit as fitting
    from streamnngp.jobs.deciding import decide

    given = checked(options, commands.FitOptions)
    with _opened(repository.writing(path), given) as (session, runner, budget):
        before = kept.of_fit(session.manifest)
        choices = decide(session, runner, budget, "fit", pick(given, ModelOptions))
        if not (needs_draws or choices.mean_needs_draws or choices.model.is_sampled):
            idle = ["draws"] * bool(given.get("draws"))
            warn_of_no_effect(given, idle, "only return_std needs draws")
            choices = choices.then({"draws": 0})
        fitting.fit(session, runner, budget, choices)
        kept.warn_of_ignored(choices, given)
        kept.warn_of_dropped("fit", before, kept.of_fit(session.manifest))
        return summaries.of_fit(session.manifest)


def update(path: Path, files: Sequence[Any], options: Options) -> Summary:
    from streamnngp.jobs import publishing, sources
    from streamnngp.jobs.update import Update

    given = checked(options, commands.UpdateOptions)
    changes = pick(given, commands.ChangeOptions)
    versioning = {name: changes.pop(name) for name in ("replace", "replace_key") if name in changes}
    job = Update(pick(given, ModelOptions), given.get("over"), **changes)
    publishing.check_complete(where := publishing.wanted(given))
    found, reading = sources.resolve(files, pick(given, ReadingOptions))
    if not found:
        Reading().changed(reading)  # refuses invalid options
        idle = [name for name in declared(ReadingOptions) if name != "storage_option"]
        idle += [name for name, each in versioning.items() if each]
        warn_of_no_effect(given, idle, "there are no files to read")
    called = provenance.command("update", path, files, options, commands.UpdateOptions)
    call = _call(called, given | reading, found)
    with _opened(repository.writing(path, create=bool(found)), given, call) as store:
        return job.with_files(*store, found, reading | versioning, where)


def watch(path: Path, folder: Path, options: Options) -> Summary:
    from streamnngp.engine.cluster import Resources
    from streamnngp.jobs import publishing
    from streamnngp.jobs.update import Update
    from streamnngp.jobs.watch import Watch

    given = checked(options, commands.WatchOptions)
    changes = Update(pick(given, ModelOptions), given.get("over"), window=given.get("window"))
    reading = pick(given, ReadingOptions) | pick(given, commands.VersionOptions)
    where = publishing.wanted(given)
    called = provenance.command("watch", path, [folder], options, commands.WatchOptions)
    polling = pick(given, commands.PollingOptions)
    job = Watch.checked(path, folder, changes, reading, where, _call(called, given), **polling)
    with Resources(**pick(given, RunningOptions)).start() as cluster:
        return job.follow(*cluster)


def predict(path: Path, options: Options) -> Result:
    from streamnngp.jobs import publishing, series

    given = checked(options, commands.PredictOptions)
    how = {name: given[name] for name in ("method", "draws") if name in given}
    where = publishing.wanted(given)
    called = provenance.command("predict", path, (), options, commands.PredictOptions)
    with _for_targets(path, given, called) as store:
        return series.make(*store, where, **how)


def score(path: Path, file: Any, options: Options) -> Summary:
    from streamnngp.jobs import raster_check, sources
    from streamnngp.jobs import score as scoring

    given = checked(options, commands.ScoreOptions)
    with _opened(repository.reading(path), given) as (session, runner, budget):
        reading = sources.reading_with(session.manifest, pick(given, ReadingOptions))
        sensor, how = sources.known_sensor(session.manifest, given), pick(given, PredictorOptions)
        raster_check.check(session, reading)
        return scoring.score(session, runner, budget, reading, file, sensor, **how)


def average(path: Path, options: Options) -> Summary:
    from streamnngp.jobs import regions

    given = checked(options, commands.AverageOptions)
    with _for_targets(path, given) as store:
        return regions.average(*store, pick(given, TargetOptions))


def exceed(path: Path, threshold: Any, options: Options) -> xr.Dataset:
    from streamnngp.jobs import publishing, regions

    given = checked(options, commands.ExceedOptions)
    if given.get("convention", "cf") != "cf":
        raise InputError("A Level 4 file holds temperatures, not probabilities; use `predict`.")
    where, options = publishing.wanted(given), {"threshold": threshold, **options}
    called = provenance.command("exceed", path, (), options, commands.ExceedOptions)
    with _for_targets(path, given, called) as store:
        return regions.exceed(*store, where, threshold)


def residuals(path: Path, options: Options) -> xr.Dataset:
    from streamnngp.jobs import publishing
    from streamnngp.jobs import residuals as leaving_out

    given = checked(options, commands.ResidualOptions)
    called = provenance.command("residuals", path, (), options, commands.ResidualOptions)
    with _opened(repository.reading(path), given, _call(called, given)) as store:
        return leaving_out.residuals(*store, publishing.wanted(given))


def report(path: Path, options: Options) -> Summary:
    from streamnngp.jobs import report as reporting
    from streamnngp.report.painter import painting

    given = checked(options, commands.ReportOptions)
    page = Path(given["out"]) if "out" in given else None
    called = provenance.command("report", path, (), options, commands.ReportOptions)
    opened = _opened(repository.reading(path), given, _call(called, given))
    with opened as (session, runner, budget), painting(budget) as painter:
        return reporting.report(session, runner, budget, painter, page)


def figures(path: Path, options: Options) -> dict[str, Figure]:
    from streamnngp.jobs import report as reporting

    with _opened(repository.reading(path), checked(options, RunningOptions)) as store:
        return reporting.figures(*store)


def info(path: Path) -> Summary:
    with repository.reading(path) as session:
        contents.require_observations(session)
        return summaries.of_store(session.manifest)


def verify(path: Path) -> Summary:
    from streamnngp.jobs import verify as verifying

    with repository.reading(path) as session:
        return verifying.verify(session)


def _call(text: str, given: Options, files: Sequence[Any] = ()) -> Call:
    from streamnngp.jobs import destinations

    reads = destinations.real_paths([*files, *destinations.files_in(given)])
    return Call(text, reads, given.get("overwrite", False))


@contextmanager
def _opened(
    store: AbstractContextManager[Session], given: Options, call: Call | None = None
) -> Iterator[tuple[Session, Runner, Budget]]:
    from streamnngp.engine.cluster import Resources
    from streamnngp.engine.runners import run_each

    notices.forget()
    resources = Resources(**pick(given, RunningOptions))
    with store as session, resources.start() as (runner, budget):
        session.each, session.call = partial(run_each, runner, "save"), call or Call()
        yield session, runner, budget
        session.tidy()


@contextmanager
def _for_targets(
    path: Path, given: Options, called: str = ""
) -> Iterator[tuple[Session, Runner, Budget, Reading]]:
    """The store, and how to read the files of targets."""
    from streamnngp.jobs import raster_check, sources

    with _opened(repository.reading(path), given, _call(called, given)) as (
        session,
        runner,
        budget,
    ):
        reading = sources.reading_with(session.manifest, pick(given, ReadingOptions))
        sources.known_sensor(session.manifest, given)
        raster_check.check(session, reading)
        if not given.keys() & {"at", "like", "mask"}:
            used = ("covariate_raster", "storage_option")
            idle = [name for name in declared(ReadingOptions) if name not in used]
            warn_of_no_effect(given, idle, "there is no file to read")
        yield session, runner, budget, reading
