"""Fits a model to the store's observations, and commits it."""

import logging
import uuid
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import contents, tune
from streamnngp.models.fitting import fit_model
from streamnngp.models.layout import Workspace
from streamnngp.models.specification import specify
from streamnngp.storage.repository import FITS, Session
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning.request import Request

logger = logging.getLogger("streamnngp")


def fit(session: Session, runner: Runner, budget: Budget, given: Mapping[str, Any]) -> None:
    """Tunes first if the given options and the store's tuning leave something open."""
    manifest = session.manifest
    if (settings := tune.settings_for(manifest, given)) is None:
        manifest = tune.tune(session, runner, budget, Request(given), asked=False)
        settings = tune.settings_for(manifest, given)
        assert settings is not None and manifest.tuning is not None
        for reason in manifest.tuning["report"]["reasons"]:
            logger.info("%s", reason)
    data = contents.observations(session, budget)
    shelf, scratch = DiskShelf(session.folder("fit")), DiskShelf(session.folder("work"))
    result = fit_model(Workspace(runner, budget, shelf, scratch), specify(data, settings), data)
    saved = {
        "folder": (folder := uuid.uuid4().hex),
        "granules": contents.fingerprint(session.manifest),
        "result": result.to_json(),
        "peak_bytes": dict(runner.progress.peak_bytes),
        "seconds": dict(runner.progress.seconds),
    }
    with runner.progress.stage("save"):
        session.commit(replace(manifest, fit=saved), {shelf.root: Path(FITS, folder)})
