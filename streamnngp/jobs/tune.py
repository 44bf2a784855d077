"""Tunes a store's model."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import barrier_files, contents, library, sensors
from streamnngp.jobs import choices as kept
from streamnngp.jobs.timeline import timeline_of
from streamnngp.models.choices import Choices
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.tuning.method import Method, Tuning

logger = logging.getLogger("streamnngp")


def tune(
    session: Session, runner: Runner, budget: Budget, choices: Choices, how: Mapping[str, Any]
) -> None:
    """Tune because the user asked, with the tuning options `how`, and commit the result."""
    tuned = estimate(session, runner, budget, choices, Method.of(how), True)
    session.commit(kept.as_tuned(tuned, kept.of_tune(tuned), how))


def estimate(
    session: Session, runner: Runner, budget: Budget, choices: Choices, method: Method, asked: bool
) -> Manifest:
    """The manifest with new estimates, not yet committed. `asked` is false if a fit needs them."""
    tuning = _tuning(session, runner, budget, choices, method)
    for warning in tuning.warnings:
        logger.warning("%s", warning)
    findings = {"sigma2": tuning.sigma2, "reasons": tuning.reasons, "warnings": tuning.warnings}
    saved = {
        "granules": contents.fingerprint(session.manifest),
        "asked": asked,
        "basis": dict(choices.given),
        "estimates": tuning.estimates(choices).values,
        "report": {"method": method.name} | findings | tuning.details,
    }
    return replace(session.manifest, tuning=kept.plain(saved))


def _tuning(
    session: Session, runner: Runner, budget: Budget, choices: Choices, method: Method
) -> Tuning:
    from streamnngp.tuning import tune as methods  # most fits need none of SciPy's optimisers
    from streamnngp.tuning.steps.choosing import Chooser

    library.check(session)
    barrier_files.prepare(session, runner, budget, choices)
    transform, spare = choices.get("transform"), library.spare_shelves(session, "tune")
    data = sensors.calibrated(session, runner, budget, transform, choices.get("family"))
    if not data.has_time:
        return methods.tune(runner, budget, data, choices, method, spare())
    timeline = timeline_of(session, runner, budget, choices)
    learn = cache(partial(library.refreshed, session, runner, budget, data, timeline, transform))
    steps = library.steps_known(session, timeline)
    return Chooser(runner, budget, data, timeline, learn, steps, choices, method, spare).tuning()
