"""Adds and removes granules and refreshes the fit, in one commit."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import (
    automatic,
    contents,
    fit,
    ingest,
    marine,
    provisional,
    retention,
    summaries,
)
from streamnngp.jobs import choices as kept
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
        if not where:
            return self.apply(session, runner, budget, *read) | {"written": []}
        from streamnngp.jobs import series

        reading = Reading.from_json(read[0].reading)
        if read[0].granules:
            series.check(read[0], reading, where, *files)
        summary = self.apply(session, runner, budget, *read)
        return summary | {"written": series.refresh(session, runner, budget, reading, where)}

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
            marine.decide(session, runner, budget, None, has_grid=False)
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
        return refit(session, runner, budget, known, expired)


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
