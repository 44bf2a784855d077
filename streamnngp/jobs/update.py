"""Adds and removes granules and refreshes the fit, in one commit."""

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
    provisional,
    retention,
    sensors,
    summaries,
    versions,
)
from streamnngp.jobs import choices as kept
from streamnngp.jobs.deciding import decide
from streamnngp.jobs.intake import Intake
from streamnngp.jobs.refit import refit
from streamnngp.models.choices import ADVISED, Choices
from streamnngp.readers import Reading
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import Session


@dataclass(frozen=True)
class Update:
    model: Mapping[str, Any] = field(default_factory=dict)  # the options given
    over: str | None = None
    remove: Sequence[str] = ()
    window: float | None = None  # seconds
    retune: bool = False

    def remembered(self, manifest: Manifest) -> Choices:
        """The store's choices with this update's. Options that contradict them are refused."""
        return kept.remembered(manifest, self._command, self.model)

    @property
    def _command(self) -> kept.Command:
        return "retune" if self.retune else "update"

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
        kept.warn_of_ignored(self.remembered(session.manifest), self.model)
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
            own, how = kept.of_fit(manifest), kept.how(manifest)
            session.manifest = kept.as_tuned(session.manifest, own, how)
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
        choices = decide(session, runner, budget, self._command, self.model, self.over)
        retuned = self._tune_if_due(session, runner, budget, choices, bool(expired))
        taught = bool(expired) and retention.retire(session, runner, budget, choices, expired)
        if retuned and (tuning := session.manifest.tuning):  # it stands for what is left, too
            tuning = tuning | {"granules": contents.fingerprint(session.manifest)}
            session.manifest = replace(session.manifest, tuning=tuning)
        if not (retuned or saved is None or _differs(choices, before)):
            if contents.is_current(session.manifest, saved) and not (unlearns or taught):
                return "unchanged"
            can_tune = choices.model.has_field and not choices.fixes_covariance
            if how := refit(session, runner, budget, known, can_tune):
                return how
            fit.retune(session, runner, budget, choices, asked=False)
        fit.fit(session, runner, budget, choices)
        return "full"


def _differs(choices: Choices, manifest: Manifest) -> bool:
    """Whether any option is neither what the fit was given nor what it came to."""
    fitted, given = contents.fit_of(manifest).settings.options(), kept.of_fit(manifest).given
    # An automatic choice that has been withdrawn returns to its default.
    chosen = {x["option"] for x in automatic.made(manifest)}.intersection(ADVISED)
    wanted = {name: choices.get(name) for name in chosen} | dict(choices.given)
    return any(each not in (fitted[name], given.get(name, ...)) for name, each in wanted.items())
