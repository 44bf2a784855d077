"""Fits a model to the store's observations, and commits it."""

import uuid
from dataclasses import replace
from pathlib import Path

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import contents
from streamnngp.models.latent import fit_latent
from streamnngp.models.settings import Settings
from streamnngp.storage.repository import FITS, Session
from streamnngp.storage.shelves import DiskShelf


def fit(session: Session, runner: Runner, budget: Budget, settings: Settings) -> None:
    data = contents.observations(session, budget)
    shelf, scratch = DiskShelf(session.folder("fit")), DiskShelf(session.folder("work"))
    result = fit_latent(runner, budget, data, settings, shelf, scratch)
    saved = {
        "folder": (folder := uuid.uuid4().hex),
        "granules": contents.fingerprint(session.manifest),
        "result": result.to_json(),
        "seconds": dict(runner.progress.seconds),
    }
    with runner.progress.stage("save"):
        session.commit(replace(session.manifest, fit=saved), {shelf.root: Path(FITS, folder)})
