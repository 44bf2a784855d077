"""Fits a store's changed granules with its last fit's settings, as cheaply as can be."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.engine.tiling import Rows
from streamnngp.engine.workspace import Workspace, has_room_for
from streamnngp.jobs import choices as kept
from streamnngp.jobs import contents, fit, steps, timeline
from streamnngp.models.calendar import Calendar
from streamnngp.models.fitting import specify
from streamnngp.models.interface import Change
from streamnngp.models.registry import model_of
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.storage.manifest import Granule
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf, HeldShelf, MemoryShelf, Shelf

logger = logging.getLogger("streamnngp")

_DRIFT = 2.0  # a factor in sigma2 that calls for tuning again
_SDS = 4  # by which that factor must also differ from 1, so that it is not chance
_FEWEST, _LEAST_SHARE = 30, 0.01  # new observations, and their share of the old, that can show it


def refit(
    session: Session, runner: Runner, budget: Budget, known: Sequence[Granule], can_tune: bool
) -> str | None:
    """Gives "incremental" or "full", or commits nothing and gives None if tuning is due.

    `known` includes the granules that have just left the window.
    """
    manifest, (old, _), saved = session.manifest, contents.fitted(session), session.manifest.fit
    assert saved is not None
    settings = replace(old.settings, sigma2_prior=None) if saved["default_prior"] else old.settings
    if (span := _shorter_step(session, settings)) is not None:
        fit.fit_afresh(session, runner, budget, settings.changed(time_step=span))
        return "full"
    held, had = {each.id for each in manifest.granules}, set(saved["granule_ids"])
    added = [each for each in manifest.granules if each.id not in had]
    removed = [each for each in (*known, *manifest.withdrawn) if each.id in had - held]
    if steps.timeline_for(session, runner, budget, settings):
        fit.fit_afresh(session, runner, budget, settings, is_same_model=True)
        return "incremental"
    can_patch = not contents.is_stepwise(manifest) and len(manifest.sensors) < 2 and added + removed
    patched = can_patch and _patch(session, runner, budget, settings, added, removed)
    result, shelf = patched or fit.afresh(session, runner, budget, settings)[1:]
    count = sum(each.statistics.count for each in added)
    if not contents.is_stepwise(manifest) and (drift := _drift(old, result, count)):
        if can_tune:
            logger.info("Tuning again, since %s. To avoid that, give --phi and --delta2.", drift)
            return None
        logger.warning("The given parameters are kept, though %s; --retune replaces them", drift)
    fit.save(session, runner, budget, result, shelf, settings, is_same_model=True)
    return "incremental" if patched else "full"


def _shorter_step(session: Session, settings: Settings) -> str | None:
    """The data's own step, if the one that was chosen for it would now pool separate times.

    A day stays a day, since all its passes belong together.
    """
    if settings.time_step in (None, "1d") or "time_step" in kept.of_fit(session.manifest):
        return None
    fitted = Calendar(str(settings.time_step), settings.step_start)
    if (own := timeline.calendar_of(session, fitted)).seconds >= fitted.seconds:
        return None
    logger.info(
        "Chose --time-step %s, since the files now come that often. To undo that, give "
        "--time-step %s.",
        *(own.span, settings.time_step),
    )
    return own.span


def _patch(
    session: Session,
    runner: Runner,
    budget: Budget,
    settings: Settings,
    added: list[Granule],
    removed: list[Granule],
) -> tuple[Fit, DiskShelf] | None:
    """The old fit, solved again near the change. None if a fit from scratch is needed or faster."""
    old, old_shelf = contents.fitted(session)
    spec = specify(contents.observations(session, budget), settings)
    shelf = DiskShelf(session.folder("fit"), lasting=True)
    scratch, staging = (DiskShelf(session.folder(name)) for name in ("work", "staging"))

    def rows(spec: Specification) -> Rows:
        parts = []
        for granules, sign in ((added, 1.0), (removed, -1.0)):
            for chunk in spec.chunks(contents.readers(session, granules, budget)):
                points, weight, columns = chunk()
                parts.append(Rows(points, sign * weight, columns))
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    count = sum(each.statistics.count for each in added + removed)
    work = Workspace(runner, budget, shelf, scratch)
    shelves: tuple[Shelf, Shelf] = (old_shelf, staging)
    if has_room_for(runner, budget, size := spec.shelf_bytes(old.locations, old.draws) // 2):
        work, shelves = (
            work.for_size(size, keeps_results=True),
            (HeldShelf(old_shelf), MemoryShelf()),
        )
    result = model_of(spec).refit_near(work, spec, Change(old, shelves[0], count, rows, shelves[1]))
    return None if result is None else (result, shelf)


def _drift(old: Fit, new: Fit, added: int) -> str | None:
    """In words, if the new observations vary much more or less than the old fit expects.

    Each observation that suits the model adds about sigma2 / 2 to the scale of sigma2's posterior.
    A local variance follows such a change by itself.
    """
    adapts = old.settings.variance == "local" or old.settings.has_family
    if added < max(_FEWEST, _LEAST_SHARE * old.observations) or old.sampling or adapts:
        return None
    if old.design.is_exact:
        return None if new.design.is_exact else "the observations have begun to vary"
    expected = old.posterior.sigma2 * (new.posterior.shape - old.posterior.shape)
    ratio = 1 + (new.posterior.scale - old.posterior.scale - expected) / (
        old.posterior.sigma2 * added / 2
    )
    if 1 / _DRIFT < ratio < _DRIFT or abs(ratio - 1) < _SDS * np.sqrt(2 / added):
        return None
    how, factor = ("rougher", ratio) if ratio > 1 else ("smoother", 1 / max(ratio, 0.01))
    return f"the new observations are {how} than expected, by a factor of {factor:.2g} in variance"
