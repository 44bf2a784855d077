"""Adds and removes granules and refreshes the fit, in one commit."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.engine.tiling import Rows
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import InputError
from streamnngp.jobs import (
    automatic,
    contents,
    fit,
    ingest,
    retention,
    series,
    steps,
    summaries,
    tune,
)
from streamnngp.jobs import choices as kept
from streamnngp.models.choices import ADVISED, Choices
from streamnngp.models.fitting import specify
from streamnngp.models.interface import Change
from streamnngp.models.registry import model_of
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.options import flag_of
from streamnngp.readers import Reading
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf

logger = logging.getLogger("streamnngp")

_DRIFT = 2.0  # a factor in sigma2, beyond what chance explains, that is worth a warning


@dataclass(frozen=True)
class Update:
    model: Mapping[str, Any] = field(default_factory=dict)  # the options given
    remove: Sequence[str] = ()
    replace: bool = False
    window: float | None = None  # seconds
    retune: bool = False
    advises: bool = False  # whether a new store gets a transform and limits chosen for it

    def choices(self, manifest: Manifest) -> Choices:
        """The store's choices with this update's. Options that contradict them are refused."""
        return kept.for_update(manifest, self._given(manifest), *kept.RETUNED * self.retune)

    def _given(self, manifest: Manifest) -> dict[str, Any]:
        """Once a fit has settled an `auto`, that stands."""
        settled = [name for name in ADVISED if name in kept.of_fit(manifest)]
        return {k: v for k, v in self.model.items() if not (k in settled and v == "auto")}

    def with_files(
        self,
        session: Session,
        runner: Runner,
        budget: Budget,
        files: Sequence[Any],
        options: Mapping[str, Any],
        where: Mapping[str, Any],
    ) -> dict[str, Any]:
        """Apply the change, and then bring any map up to date."""
        retention.named(session.manifest, self.remove)
        kept.warn_of_ignored(self.choices(session.manifest), self.model)
        read: tuple[Manifest, dict[Path, Path], list[dict[str, Any]]] = (session.manifest, {}, [])
        if files:
            prepared = ingest.prepare(session.manifest, files, options)
            read = ingest.read(session, runner, budget, *prepared, files)
        reading = Reading.from_json(read[0].reading)
        if where and read[0].granules:
            series.check(read[0], reading, where, *files)
        summary = self.apply(session, runner, budget, *read)
        written = series.refresh(session, runner, budget, reading, where) if where else []
        return summary | {"written": written}

    def apply(
        self,
        session: Session,
        runner: Runner,
        budget: Budget,
        manifest: Manifest,
        moves: dict[Path, Path],
        reports: list[dict[str, Any]],
    ) -> dict[str, Any]:
        """Commit the change. The last three arguments are what `ingest.read` returns."""
        held = session.manifest
        unwanted, expired = self._dropped(held, manifest, reports)
        dropped = unwanted | expired
        if not any(each.id not in dropped for each in manifest.granules):
            raise InputError("That would leave the store with no observations; add a file too.")
        # What is about to leave the window may first teach the tuning and the patterns.
        teaching = expired if contents.columns(manifest).has_time else set()
        gone = dropped - teaching
        session.place({source: place for source, place in moves.items() if place.name not in gone})
        session.manifest = replace(
            manifest,
            granules=tuple(each for each in manifest.granules if each.id not in gone),
            retired={id: file for id, file in manifest.retired.items() if id not in unwanted},
        )
        if self.advises and not held.granules:
            session.manifest = automatic.for_new_store(session.manifest, self.model)
        unlearns = bool(unwanted & held.retired.keys())
        how = self._refresh(session, runner, budget, manifest.granules, teaching, unlearns)
        now = session.manifest
        if how == "unchanged" and (now.granules, now.choices) != (held.granules, held.choices):
            session.commit(now)
        removed = [each.file for each in manifest.granules if each.id in dropped]
        changes = {"files": reports, "removed": removed, "refit": how}
        return (
            summaries.of_observations(session.manifest)
            | summaries.of_fit(session.manifest)
            | changes
        )

    def _dropped(
        self, before: Manifest, after: Manifest, reports: list[dict[str, Any]]
    ) -> tuple[set[str], set[str]]:
        """The ids of the granules that are removed or replaced, and of those outside the window."""
        arrived = {report["id"] for report in reports}
        unwanted = retention.named(before, self.remove)
        if self.replace:
            names = {each.file for each in after.granules if each.id in arrived}
            unwanted |= {id for id, file in retention.files(before).items() if file in names}
        unwanted -= arrived
        rest = [each for each in after.granules if each.id not in unwanted]
        return unwanted, retention.expired(rest, self.window) if self.window else set()

    def _tune_if_due(
        self, session: Session, runner: Runner, budget: Budget, choices: Choices, is_losing: bool
    ) -> bool:
        manifest = session.manifest
        if self.retune:
            fit.retune(session, runner, budget, choices, asked=True)
            session.manifest = kept.kept_for_tune(session.manifest, choices, kept.how(manifest))
            return True
        is_first = manifest.fit is None and kept.settings_for(manifest, choices) is None
        if is_due := (is_first and is_losing) or tune.is_outgrown(session, runner, budget, choices):
            fit.retune(session, runner, budget, choices, asked=False)
        return is_due

    def _refresh(
        self,
        session: Session,
        runner: Runner,
        budget: Budget,
        known: Sequence[Granule],
        expired: set[str],
        unlearns: bool,
    ) -> str:
        """Bring the fit up to date, and say how: "unchanged", "incremental" or "full"."""
        before, saved = session.manifest, session.manifest.fit
        manifest = session.manifest = automatic.reviewed(before)
        given, choices = self._given(manifest), automatic.settled(manifest, self.choices(manifest))
        retuned = self._tune_if_due(session, runner, budget, choices, bool(expired))
        taught = bool(expired) and _retire(session, runner, budget, choices, expired)
        if retuned or saved is None or manifest is not before or _differs(given, session):
            fit.fit(session, runner, budget, choices)
            return "full"
        manifest = session.manifest
        _warn_of_pending(session)
        if given:
            session.manifest = kept.kept_for_fit(manifest, kept.of_fit(manifest).then(given))
        if contents.is_current(manifest, saved) and not (unlearns or taught):
            return "unchanged"
        return _follow(session, runner, budget, known, expired)


def _retire(
    session: Session, runner: Runner, budget: Budget, choices: Choices, expired: set[str]
) -> bool:
    """Drop the granules, once any patterns have learned them. Says whether any is newly retired."""
    manifest, estimates = session.manifest, kept.estimates(session.manifest)
    tuned = (
        estimates.outcome if estimates and not choices.fixes_covariance else {}
    ) | choices.values
    retired = {}
    if tuned.get("patterns") == "auto" or tune.is_provisional(session, runner, budget, choices):
        fitted = contents.fitted(session)[0].settings.time_step if manifest.fit else None
        fit.learn(
            session, runner, budget, choices.get("transform"), tuned.get("time_step") or fitted
        )
        retired = {each.id: each.file for each in manifest.granules if each.id in expired}
    granules = tuple(each for each in manifest.granules if each.id not in expired)
    session.manifest = replace(manifest, granules=granules, retired=manifest.retired | retired)
    if (
        manifest.tuning
        and contents.is_current(manifest, manifest.tuning)
        and not contents.is_current(manifest, manifest.fit)
    ):
        tuning = manifest.tuning | {"granules": contents.fingerprint(session.manifest)}
        session.manifest = replace(session.manifest, tuning=tuning)
    return bool(retired.keys() - manifest.retired.keys())


def _follow(
    session: Session, runner: Runner, budget: Budget, known: Sequence[Granule], expired: set[str]
) -> str:
    """Fit the store's granules with the last fit's settings, as cheaply as can be."""
    manifest, (old, _), saved = session.manifest, contents.fitted(session), session.manifest.fit
    assert saved is not None
    settings = replace(old.settings, sigma2_prior=None) if saved["default_prior"] else old.settings
    held, had = {each.id for each in manifest.granules}, set(saved["granule_ids"])
    added = [each for each in known if each.id in held - had]
    removed = [each for each in known if each.id in had - held]
    # The maps of steps that leave the window were better before, so they are not outdated.
    timed = [each for each in added + removed if each.statistics.time and each.id not in expired]
    changed = [each.times for each in timed]
    if steps.timeline_for(session, runner, budget, settings):
        fit.fit_afresh(session, runner, budget, settings, changed)
        return "incremental"
    can_patch = not contents.is_stepwise(manifest) and len(manifest.sensors) < 2 and added + removed
    if patched := can_patch and _patch(session, runner, budget, settings, added, removed):
        fit.save(session, runner, budget, *patched, settings, changed)
    else:
        fit.fit_afresh(session, runner, budget, settings, changed)
    if not contents.is_stepwise(manifest):
        _warn_of_drift(
            old, contents.fitted(session)[0], sum(each.statistics.count for each in added)
        )
    return "incremental" if patched else "full"


def _differs(given: Mapping[str, Any], session: Session) -> bool:
    """Whether any option is neither what the fit was given nor what it came to."""
    fitted = contents.fitted(session)[0].settings.options()
    chosen = kept.of_fit(session.manifest).without(*kept.pending(session.manifest))
    return any(each not in (fitted[name], chosen.given.get(name)) for name, each in given.items())


def _warn_of_pending(session: Session) -> None:
    chosen = kept.of_fit(session.manifest)
    pending = kept.pending(session.manifest)
    if flags := [flag_of(name) for name in pending if _differs({name: chosen.get(name)}, session)]:
        logger.warning(
            "This update keeps the last fit's options, and not the %s that `tune` was given since; "
            "`fit` applies that",
            ", ".join(flags),
        )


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
    shelf, scratch, staging = (
        DiskShelf(session.folder(name)) for name in ("fit", "work", "staging")
    )

    def rows(spec: Specification) -> Rows:
        parts = []
        for granules, sign in ((added, 1.0), (removed, -1.0)):
            for chunk in spec.chunks(contents.readers(session, granules, budget)):
                points, weight, columns = chunk()
                parts.append(Rows(points, sign * weight, columns))
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    count = sum(each.statistics.count for each in added + removed)
    work = Workspace(runner.for_brief_work(), budget, shelf, scratch)
    result = model_of(spec).refit_near(work, spec, Change(old, old_shelf, count, rows, staging))
    return None if result is None else (result, shelf)


def _warn_of_drift(old: Fit, new: Fit, added: int) -> None:
    """Warn if the new observations vary much more or less than the old fit expects.

    Each observation that suits the model adds about sigma2 / 2 to the scale of sigma2's posterior.
    """
    if added < 30 or old.sampling or old.settings.adapts or old.design.is_exact:
        return
    expected = old.posterior.sigma2 * (new.posterior.shape - old.posterior.shape)
    ratio = 1 + (new.posterior.scale - old.posterior.scale - expected) / (
        old.posterior.sigma2 * added / 2
    )
    if not 1 / _DRIFT < ratio < _DRIFT:
        logger.warning(
            "The new observations are %s than the parameters expect, by a factor of %.2g in "
            "variance; `streamnngp update --retune` chooses them again",
            *(("rougher", ratio) if ratio > 1 else ("smoother", 1 / max(ratio, 0.01))),
        )
