"""Tunes a store's model, and decides when a fit can use an earlier tuning."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import contents
from streamnngp.models import settings
from streamnngp.models.settings import Settings, parameters_of
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning import tune as methods
from streamnngp.tuning.request import NUMBERS, STRUCTURE, Request

logger = logging.getLogger("streamnngp")


def tune(
    session: Session, runner: Runner, budget: Budget, request: Request, asked: bool
) -> Manifest:
    """The manifest with a new tuning, not yet committed. `asked` is false when a fit needs it."""
    data, scratch = contents.observations(session, budget), DiskShelf(session.folder("tune"))
    tuning = methods.tune(runner, budget, data, request, scratch)
    for warning in tuning.warnings:
        logger.warning("%s", warning)
    saved = {
        "granules": contents.fingerprint(session.manifest),
        "asked": asked,
        "fixed": dict(request.fixed),
        "chosen": tuning.chosen(),
        "report": {
            "method": request.method,
            "sigma2": tuning.sigma2,
            "reasons": tuning.reasons,
            "warnings": tuning.warnings,
        }
        | tuning.details,
    }
    return replace(session.manifest, tuning=json.loads(json.dumps(saved)))


def settings_for(manifest: Manifest, given: Mapping[str, Any]) -> Settings | None:
    """The given options, completed by the store's tuning. None if that needs a new one."""
    given, tuning = json.loads(json.dumps(given)), manifest.tuning
    complete = set(
        parameters_of(given.get("kernel", "exponential"), contents.columns(manifest).has_time)
    ) <= set(given)
    complete &= given.get("anisotropy") != "auto"
    if tuning is None or not _applies(manifest, tuning, given, complete):
        return Settings.checked(**given) if complete else None
    inherited = tuning["fixed"] if tuning["asked"] else {}
    chosen = dict(tuning["chosen"])
    if any(given[name] != chosen[name] for name in NUMBERS if name in given):
        chosen["sigma2_prior"] = inherited.get("sigma2_prior")  # sigma2 moves with the others
    fixed = {name: each for name, each in given.items() if each != "auto"}
    return Settings(**settings.check(**inherited | chosen | fixed))


def _applies(
    manifest: Manifest, tuning: Mapping[str, Any], given: Mapping[str, Any], complete: bool
) -> bool:
    chosen, fixed = tuning["chosen"], tuning["fixed"]
    if any(
        given[name] not in (chosen[name], fixed.get(name)) for name in STRUCTURE if name in given
    ):
        return False
    if tuning["asked"]:
        return complete or contents.is_current(manifest, tuning)
    # A tuning that an earlier fit ran for itself serves only a fit that would run the same one.
    same = all(given.get(name) == fixed.get(name) for name in STRUCTURE + NUMBERS)
    return same and contents.is_current(manifest, tuning)
