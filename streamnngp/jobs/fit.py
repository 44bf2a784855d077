"""Fits a model to the store's observations, and commits it."""

import json
import logging
import uuid
from dataclasses import replace
from pathlib import Path

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.engine.workspace import Workspace
from streamnngp.jobs import (
    barrier_files,
    changes,
    contents,
    library,
    provisional,
    sensors,
    steps,
    summaries,
    tune,
)
from streamnngp.jobs import choices as kept
from streamnngp.jobs.timeline import to_keep
from streamnngp.models.choices import Choices
from streamnngp.models.fitting import fit_model, specify
from streamnngp.models.registry import model_of
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit
from streamnngp.storage.repository import FITS, Session
from streamnngp.storage.shelves import DiskShelf

logger = logging.getLogger("streamnngp")


def fit(session: Session, runner: Runner, budget: Budget, choices: Choices) -> None:
    """Tunes first if the choices and the store's estimates leave something open."""
    library.check(session)
    barrier_files.prepare(session, runner, budget, choices)
    if (settings := kept.settings_for(session.manifest, choices)) is None:
        retune(session, runner, budget, choices, asked=False)
        settings = kept.settings_for(session.manifest, choices)
        assert settings is not None
    fit_afresh(session, runner, budget, settings)


def retune(session: Session, runner: Runner, budget: Budget, choices: Choices, asked: bool) -> None:
    """Tune for a fit that follows. The estimates are committed with that fit."""
    method = kept.method_for(session.manifest, choices)
    session.manifest = tune.estimate(session, runner, budget, choices, method, asked)
    assert session.manifest.tuning is not None
    for reason in session.manifest.tuning["report"]["reasons"]:
        logger.info("%s", reason)


def fit_afresh(
    session: Session,
    runner: Runner,
    budget: Budget,
    settings: Settings,
    is_same_model: bool = False,
) -> None:
    """`is_same_model` is as for `save`."""
    settings, result, shelf = afresh(session, runner, budget, settings)
    save(session, runner, budget, result, shelf, settings, is_same_model)


def afresh(
    session: Session, runner: Runner, budget: Budget, settings: Settings
) -> tuple[Settings, Fit, DiskShelf]:
    """Fit from scratch. If the same fit was killed earlier, its finished stages are reused."""
    data = sensors.calibrated(session, runner, budget, settings.transform, settings.family)
    spec = specify(data, settings)  # refuses what cannot be fitted
    if timeline := steps.timeline_for(session, runner, budget, settings):
        settings = settings.changed(time_step=timeline.calendar.span)
        spec, shelf = specify(data, settings), DiskShelf(session.folder("fit"))
        result = steps.fit_latest(session, runner, budget, spec, data, timeline, shelf)
    else:
        job = [
            contents.fingerprint(session.manifest),
            settings.options(),
            vars(budget),
            data.calibration,
            spec.barrier and spec.barrier.load().ends.sum(),  # its file may have changed
        ]
        results, rest = session.resumable(json.dumps(job), "fit", "work")
        shelf, scratch = DiskShelf(results, lasting=True), DiskShelf(rest)
        work = Workspace(runner, budget, shelf, scratch, resumable=True)
        if not model_of(spec).task_bytes(spec):
            work = work.for_size(
                spec.shelf_bytes(spec.observations, spec.draws // 8), keeps_results=True
            )
        result = fit_model(work, spec, data)
    for warning in result.warnings:
        logger.warning("%s", warning)
    return settings, result, shelf


def save(
    session: Session,
    runner: Runner,
    budget: Budget,
    result: Fit,
    shelf: DiskShelf,
    settings: Settings,
    is_same_model: bool,
) -> None:
    """Commit the fit. `settings` are those from before the defaults were filled in.

    If it `is_same_model` as the last fit, only the maps near changed observations are outdated.
    """
    timeline = steps.timeline_for(session, runner, budget, settings)
    barrier_files.keep(session, settings, shelf)
    saved = {
        "folder": (folder := uuid.uuid4().hex),
        "granules": contents.fingerprint(session.manifest),
        "granule_ids": sorted(granule.id for granule in session.manifest.granules),
        "default_prior": settings.sigma2_prior is None,
        "result": result.to_json(),
        "summary": summaries.of_result(result),
        "sensors": sensors.summary(session, result),
        "steps": timeline and len(timeline.steps),
        "timeline": to_keep(session, timeline.calendar) if timeline else {},
        "changes": changes.recorded(session, runner, budget, settings, is_same_model),
    }
    if recalls := _may_yet_need_retired(session, runner, budget, settings):
        library.learn(session, runner, budget, settings.transform, settings.options())
    saved |= library.move_into(session, shelf.root, settings.has_patterns or recalls)
    saved |= {
        "peak_bytes": dict(runner.progress.peak_bytes),
        "seconds": dict(runner.progress.seconds),
    }
    with runner.progress.stage("save"):
        manifest = replace(session.manifest, fit=saved, withdrawn=())
        session.commit(manifest, {shelf.root: Path(FITS, folder)})


def _may_yet_need_retired(
    session: Session, runner: Runner, budget: Budget, settings: Settings
) -> bool:
    manifest = session.manifest
    if settings.has_patterns or not manifest.retired:
        return False
    if provisional.is_provisional(session, runner, budget, kept.of_fit(manifest)):
        return True
    if manifest.fit and contents.fitted(session)[0].settings.has_patterns:
        library.warn_of_forgetting("Without patterns")
    return False
