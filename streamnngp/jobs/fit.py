"""Fits a model to the store's observations, and commits it."""

import json
import logging
import uuid
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamnngp.engine.cluster import for_long_job
from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import contents, tune
from streamnngp.models.fitting import fit_model
from streamnngp.models.layout import Workspace
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, specify
from streamnngp.storage.repository import FITS, Session
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning.request import Request

logger = logging.getLogger("streamnngp")


def fit(session: Session, runner: Runner, budget: Budget, given: Mapping[str, Any]) -> None:
    """Tunes first if the given options and the store's tuning leave something open."""
    if (settings := tune.settings_for(session.manifest, given)) is None:
        retune(session, runner, budget, Request(given), asked=False)
        settings = tune.settings_for(session.manifest, given)
        assert settings is not None
    fit_afresh(session, runner, budget, settings, given)


def retune(session: Session, runner: Runner, budget: Budget, request: Request, asked: bool) -> None:
    """Tune for a fit that follows. The tuning is committed with that fit."""
    session.manifest = tune.tune(session, for_long_job(runner), budget, request, asked)
    assert session.manifest.tuning is not None
    for reason in session.manifest.tuning["report"]["reasons"]:
        logger.info("%s", reason)


def fit_afresh(
    session: Session, runner: Runner, budget: Budget, settings: Settings, given: Mapping[str, Any]
) -> None:
    """Takes up the finished stages of the same fit, if that was killed."""
    data = contents.observations(session, budget)
    job = json.dumps([contents.fingerprint(session.manifest), settings.to_json(), vars(budget)])
    results, rest = session.resumable(job, "fit", "work")
    shelf, scratch = DiskShelf(results, lasting=True), DiskShelf(rest)
    work = Workspace(for_long_job(runner), budget, shelf, scratch, resumable=True)
    save(session, runner, fit_model(work, specify(data, settings), data), shelf, settings, given)


def save(
    session: Session,
    runner: Runner,
    result: Fit,
    shelf: DiskShelf,
    settings: Settings,
    given: Mapping[str, Any],
) -> None:
    """`settings` and `given` are kept for updates: the former before defaults were filled in."""
    saved = {
        "folder": (folder := uuid.uuid4().hex),
        "granules": contents.fingerprint(session.manifest),
        "granule_ids": sorted(granule.id for granule in session.manifest.granules),
        "given": dict(given),
        "default_prior": settings.sigma2_prior is None,
        "result": result.to_json(),
        "peak_bytes": dict(runner.progress.peak_bytes),
        "seconds": dict(runner.progress.seconds),
    }
    with runner.progress.stage("save"):
        session.commit(replace(session.manifest, fit=saved), {shelf.root: Path(FITS, folder)})
