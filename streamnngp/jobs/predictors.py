"""Chooses between the two predictors, and readies the one chosen for a stream of targets."""

import logging
from collections.abc import Iterable

import numpy as np

from streamnngp.engine.plan import DRAW_WIDTH, Budget
from streamnngp.engine.runners import Runner
from streamnngp.engine.workspace import Workspace, has_room_for
from streamnngp.errors import InputError
from streamnngp.jobs import choices, contents, steps
from streamnngp.jobs.spool import Spool
from streamnngp.models import joint
from streamnngp.models.prediction import Predictor
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.records import Batch
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf, HeldShelf

logger = logging.getLogger("streamnngp")

_LAST_JOINT = "last joint fit"  # among a session's drafts
_SAMPLE = 2000  # targets that are tested for lying in a gap
_SHARE_IN_GAPS = 0.02
_AFFORDABLE = 2_000_000  # targets as nodes; more only if there are as many observations
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_VALUES = 48, 224, 44_000_000


def check_draws(fit: Fit, draws: int) -> None:
    if (held := model_of(fit).most_draws(fit)) is not None and draws > held:
        raise InputError(
            f"The fit holds {held} draws, not {draws}; ask for fewer, or fit with --draws {draws}."
        )


def prepare(
    session: Session,
    runner: Runner,
    budget: Budget,
    method: str,
    batches: Iterable[Batch],
    draws: int,
    each: int = 1,
) -> tuple[Predictor, Iterable[Batch]]:
    """A predictor, and the same batches to give it. `each` of their rows count as one target."""
    fit, shelf = contents.fitted(session)
    fits_easily = has_room_for(runner, budget, fit.shelf_bytes(fit.locations, fit.draws))
    plain = Predictor(fit, HeldShelf(shelf) if fits_easily else shelf)
    obstacle = None
    if not model_of(fit).is_joint:
        obstacle = f"needs the latent model, not {fit.settings.model}"
    if not contents.is_current(session.manifest, session.manifest.fit):
        logger.warning("The fit predates the store's latest changes; `streamnngp update` renews it")
        obstacle = "needs a fit of the store's present observations"
    if method == "joint" and obstacle:
        raise InputError(f"--method joint {obstacle}; fit again, or use --method neighbors.")
    if contents.is_stepwise(session.manifest):
        spool = Spool.of(DiskShelf(session.folder("targets")), batches)
        return _by_step(session, runner, budget, method, spool, draws, each)
    if method == "neighbors" or obstacle:
        return plain, batches

    spool = Spool.of(DiskShelf(session.folder("targets")), batches)
    if not spool.count or (method == "auto" and not _joint_pays(plain, spool, draws, each)):
        return plain, spool
    rows = fit.locations + spool.count
    made = _draws_to_make(session, fit, rows, draws)
    work = Workspace.in_folder(runner, budget, session.scratch)
    work = work.for_size(fit.shelf_bytes(rows, made.stop), keeps_results=False)
    predictor = joint.joint_predictor(work, plain, spool.readers(), spool.count, made)
    if _LAST_JOINT in session.drafts:
        session.drafts[_LAST_JOINT] = predictor
    return predictor, spool


def keep_joint(session: Session) -> None:
    """Have the next joint fit kept for `take_joint`."""
    session.drafts[_LAST_JOINT] = None


def take_joint(session: Session, pixels: list[Batch]) -> Predictor | None:
    """The kept fit, if each of a raster's pixels has one of its locations within about a pixel."""
    kept: Predictor | None = session.drafts.pop(_LAST_JOINT, None)
    return kept if kept and joint.covers(kept, Batch.joined(pixels)) else None


def _by_step(
    session: Session,
    runner: Runner,
    budget: Budget,
    method: str,
    spool: Spool,
    draws: int,
    each: int,
) -> tuple[Predictor, Iterable[Batch]]:
    """Each step must be solved anyway, so its targets may as well join it."""
    questions, (fit, shelf) = (
        steps.Questions(session, runner, budget, spool),
        contents.fitted(session),
    )
    ways = []
    for observations, targets in questions.sizes():
        is_affordable = _is_affordable(observations, targets // each)
        jointly = method == "joint" or (method == "auto" and is_affordable)
        # A step without observations has no neighbours but its other targets.
        jointly |= not observations
        made = _draws_to_make(session, fit, observations + targets, draws)
        ways.append(steps.Way(jointly, made if jointly else range(fit.draws, fit.draws)))
    jointly = method != "neighbors" and all(way.jointly for way in ways)
    return steps.Answers(fit, shelf, jointly=jointly), questions.answer(ways, draws)


def _is_affordable(locations: int, targets: int) -> bool:
    return targets <= max(_AFFORDABLE, 2 * locations)


def _draws_to_make(session: Session, fit: Fit, locations: int, wanted: int) -> range:
    """The fewest and the most. Under a smooth kernel, the sds in gaps gain from more."""
    if not fit.draws or "draws" in choices.of_fit(session.manifest):
        return range(fit.draws, fit.draws)
    fewest = max(wanted, min(fit.draws, _FEWEST_DRAWS))
    affordable = min(_DRAWN_VALUES // locations, _MOST_DRAWS)
    return range(fewest, max(fewest, affordable - affordable % DRAW_WIDTH))


def _joint_pays(plain: Predictor, spool: Spool, draws: int, each: int) -> bool:
    fit = plain.fit
    in_gaps = joint.in_gaps(plain.shelf, _sample(fit, spool))
    share = in_gaps.sum() / max(len(in_gaps), 1)
    if not _is_affordable(fit.locations, spool.count // each):
        pays, reason = False, f"--method joint would add {spool.count:,} locations to the fit"
    elif draws:
        pays, reason = True, "draws are wanted"
    elif fit.settings.ordering == "x":
        pays, reason = False, "the fit has the paper's ordering"
    elif fit.settings.neighbors >= fit.locations - 1:
        pays, reason = False, "the neighbours are all the data"
    else:
        pays, reason = share >= _SHARE_IN_GAPS, f"{share:.0%} of the targets lie in gaps"
    logger.info("Predicting by --method %s: %s", "joint" if pays else "neighbors", reason)
    return pays


def _sample(fit: Fit, spool: Spool) -> np.ndarray:
    """Points chosen by their own hash, so that the choice ignores the order of rows."""
    chosen = []
    for batch in spool:
        points = joint.located(fit, batch)
        chosen.append(points[uniforms(location_keys(points), 0) * spool.count < _SAMPLE])
    return np.concatenate(chosen)
