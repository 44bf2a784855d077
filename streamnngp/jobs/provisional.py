"""A tuning that saw too few steps to judge patterns is done again as the store grows."""

import logging

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import choices as kept
from streamnngp.jobs import library
from streamnngp.jobs.timeline import timeline_of
from streamnngp.models.choices import Choices
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")

_ENOUGH_STEPS = 8


def is_provisional(session: Session, runner: Runner, budget: Budget, choices: Choices) -> bool:
    if _steps_seen(session) >= _ENOUGH_STEPS:
        return False
    from streamnngp.tuning.steps.choosing import is_open  # slow to import

    if choices.get("patterns") == "auto":  # what they leave to the kernel still changes
        choices = choices.without("patterns")
    timeline = timeline_of(session, runner, budget, choices)
    return is_open(choices, kept.method_for(session.manifest, choices), timeline)


def is_outgrown(session: Session, runner: Runner, budget: Budget, choices: Choices) -> bool:
    """Whether the tuning is provisional, and the steps have since doubled."""
    if not is_provisional(session, runner, budget, choices):
        return False
    from streamnngp.tuning.steps.choosing import FEWEST_STEPS

    timeline = timeline_of(session, runner, budget, choices)
    before, now = _steps_seen(session), library.steps_known(session, timeline)
    if now < max(2 * before, FEWEST_STEPS):
        return False
    logger.info(
        "Tuning again, since the store has grown from %d step(s) to %d. To keep its parameters "
        "instead, run `streamnngp tune` yourself once.",
        *(before, now),
    )
    return True


def _steps_seen(session: Session) -> int:
    """A tuning that the user asked for, or that had no times, counts as having seen enough."""
    saved = session.manifest.tuning
    if not saved or saved["asked"]:
        return _ENOUGH_STEPS
    return int(saved["report"].get("steps", _ENOUGH_STEPS))
