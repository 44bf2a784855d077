"""Adds and removes granules and refreshes the fit, in one commit."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.jobs import (
    automatic,
    contents,
    fit,
    ingest,
    marine,
    provisional,
    retention,
    sensors,
    summaries,
    versions,
)
from streamnngp.jobs import choices as kept
from streamnngp.jobs.intake import Intake
from streamnngp.jobs.refit import refit
from streamnngp.models.choices import ADVISED, Choices
from streamnngp.options import flag_of
from streamnngp.readers import Reading
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")


@dataclass(frozen=True)
class Update:
    model: Mapping[str, Any] = field(default_factory=dict)  # the options given
    remove: Sequence[str] = ()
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
        retention.named(session, self.remove)
        kept.warn_of_ignored(self.choices(session.manifest), self.model)
        intake = Intake(session, session.manifest)
        if files:
            ingest.read(intake, runner, budget, files, options)
        contents.require_observations(grown := replace(session, manifest=intake.manifest))
        if not where:
            return self.apply(intake, runner, budget) | {"written": []}
        from streamnngp.jobs import series

        series.check(grown, reading := Reading.from_json(intake.manifest.reading), where)
        summary = self.apply(intake, runner, budget)
        return summary | {"written": series.refresh(session, runner, budget, reading, where)}

    def apply(self, intake: Intake, runner: Runner, budget: Budget) -> dict[str, Any]:
        """Commit the change."""
        session, held = intake.session, intake.session.manifest
        present = {each.id for each in versions.known(intake.manifest)}
        present -= {report["id"] for report in intake.reports}
        unwanted = [each for each in retention.named(session, self.remove) if each.id in present]
        manifest = retention.without(intake.manifest, unwanted)
        expired = retention.expired(manifest.granules, self.window) if self.window else set()
        # What is about to leave the window may first teach the tuning and the patterns.
        teaching = expired if contents.columns(manifest).has_time else set()
        session.place(intake.moves())
        staying = [each for each in manifest.granules if each.id not in expired]
        successor = min(each.sensor for each in staying)
        sensors.hand_over(replace(session, manifest=intake.manifest), runner, budget, successor)
        session.manifest = manifest if teaching else replace(manifest, granules=tuple(staying))
        if self.advises and not held.granules:
            session.manifest = automatic.for_new_store(session.manifest, self.model)
            marine.decide(session, runner, budget, None, has_grid=False)
        unlearns = bool(held.retired.keys() - manifest.retired.keys())
        how = self._refresh(session, runner, budget, manifest.granules, teaching, unlearns)
        if how == "unchanged" and session.manifest.dumps() != held.dumps():
            session.commit(session.manifest)
        left = [each.file for each in manifest.granules if each.id in expired]
        removed = [*intake.replaced, *(each.file for each in unwanted), *left]
        return (
            summaries.of_observations(session.manifest)
            | summaries.of_fit(session.manifest)
            | {"files": intake.reports, "removed": removed, "refit": how}
        )

    def _tune_if_due(
        self, session: Session, runner: Runner, budget: Budget, choices: Choices, is_losing: bool
    ) -> bool:
        manifest = session.manifest
        if self.retune:
            fit.retune(session, runner, budget, choices, asked=True)
            session.manifest = kept.kept_for_tune(session.manifest, choices, kept.how(manifest))
            return True
        is_first = manifest.fit is None and kept.settings_for(manifest, choices) is None
        if is_due := (is_first and is_losing) or provisional.is_outgrown(
            session, runner, budget, choices
        ):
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
        taught = bool(expired) and retention.retire(session, runner, budget, choices, expired)
        if retuned and (tuning := session.manifest.tuning):  # it stands for what is left, too
            tuning = tuning | {"granules": contents.fingerprint(session.manifest)}
            session.manifest = replace(session.manifest, tuning=tuning)
        if retuned or saved is None or manifest is not before or _differs(given, session):
            fit.fit(session, runner, budget, choices)
            return "full"
        manifest = session.manifest
        _warn_of_pending(session)
        if given:
            session.manifest = kept.kept_for_fit(manifest, kept.of_fit(manifest).then(given))
        if contents.is_current(manifest, saved) and not (unlearns or taught):
            return "unchanged"
        return refit(session, runner, budget, known)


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
