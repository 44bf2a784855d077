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
from streamnngp.errors import InputError
from streamnngp.jobs import contents, fit, ingest, retention, summaries
from streamnngp.models import settings as model_options
from streamnngp.models.layout import Workspace
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification, specify
from streamnngp.models.update import most_changes, update_latent
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning.request import Request

logger = logging.getLogger("streamnngp")

_DRIFT = 2.0  # a factor in sigma2, beyond what chance explains, that is worth a warning


@dataclass(frozen=True)
class Update:
    model: Mapping[str, Any] = field(default_factory=dict)
    remove: Sequence[str] = ()
    replace: bool = False
    window: float | None = None  # seconds
    retune: bool = False

    @classmethod
    def checked(cls, model: Mapping[str, Any], **options: Any) -> "Update":
        if "window" in options:
            options["window"] = retention.window_seconds(options["window"])
        remove = options.pop("remove", ())
        names = [remove] if isinstance(remove, str | Path) else remove
        return cls(model_options.check(**model), [str(name) for name in names], **options)

    def with_files(
        self,
        session: Session,
        runner: Runner,
        budget: Budget,
        files: Sequence[Any],
        options: Mapping[str, Any],
    ) -> dict[str, Any]:
        retention.named(session.manifest.granules, self.remove)
        if not files:
            return self.apply(session, runner, budget, session.manifest, {}, [])
        prepared = ingest.prepare(session.manifest, files, options)
        read = ingest.read(session, runner, budget, *prepared, files)
        return self.apply(session, runner, budget, *read)

    def apply(
        self,
        session: Session,
        runner: Runner,
        budget: Budget,
        manifest: Manifest,
        moves: dict[Path, Path],
        reports: list[dict[str, Any]],
    ) -> dict[str, Any]:
        """From what `ingest.read` gives."""
        held, dropped = session.manifest, self._dropped(session.manifest, manifest, reports)
        kept = tuple(each for each in manifest.granules if each.id not in dropped)
        if not kept:
            raise InputError("That would leave the store with no observations; add a file too.")
        session.place(
            {source: place for source, place in moves.items() if place.name not in dropped}
        )
        session.manifest = replace(manifest, granules=kept)
        how = self._refresh(session, runner, budget, manifest.granules)
        if how == "unchanged" and kept != held.granules:
            session.commit(session.manifest)
        removed = [each.file for each in manifest.granules if each.id in dropped]
        changes = {"files": reports, "removed": removed, "refit": how}
        return (
            summaries.of_observations(session.manifest)
            | summaries.of_fit(session.manifest)
            | changes
        )

    def _dropped(
        self, before: Manifest, after: Manifest, reports: list[dict[str, Any]]
    ) -> set[str]:
        arrived = {report["id"] for report in reports}
        dropped = retention.named(before.granules, self.remove)
        if self.replace:
            names = {each.file for each in after.granules if each.id in arrived}
            dropped |= {each.id for each in before.granules if each.file in names}
        dropped -= arrived
        if self.window:
            dropped |= retention.expired(
                [g for g in after.granules if g.id not in dropped], self.window
            )
        return dropped

    def _refresh(
        self, session: Session, runner: Runner, budget: Budget, known: Sequence[Granule]
    ) -> str:
        """Returns "unchanged", "incremental" or "full"."""
        manifest, saved = session.manifest, session.manifest.fit
        given = {**(saved["given"] if saved else {}), **self.model}
        if self.retune:
            free = {k: v for k, v in given.items() if k in self.model or k not in _TUNED}
            fit.retune(session, runner, budget, Request(free), asked=True)
            fit.fit(session, runner, budget, free)
            return "full"
        if saved is None or _differs(self.model, saved["result"]["settings"]):
            fit.fit(session, runner, budget, given)
            return "full"
        if contents.is_current(manifest, saved):
            return "unchanged"
        old, _ = contents.fitted(session)
        settings = (
            replace(old.settings, sigma2_prior=None) if saved["default_prior"] else old.settings
        )
        held, had = {each.id for each in manifest.granules}, set(saved["granule_ids"])
        added = [each for each in known if each.id in held - had]
        removed = [each for each in known if each.id in had - held]
        patched = _patch(session, runner, budget, settings, added, removed)
        if patched:
            fit.save(session, runner, *patched, settings, given)
        else:
            fit.fit_afresh(session, runner, budget, settings, given)
        _warn_of_drift(
            old, contents.fitted(session)[0], sum(each.statistics.count for each in added)
        )
        return "incremental" if patched else "full"


_TUNED = ("phi", "delta2", "phi2", "share", "smoothness", "time_scale", "sigma2_prior")


def _differs(given: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
    fitted = Settings.checked(**settings)
    return any(each not in (getattr(fitted, name), "auto") for name, each in given.items())


def _patch(
    session: Session,
    runner: Runner,
    budget: Budget,
    settings: Settings,
    added: list[Granule],
    removed: list[Granule],
) -> tuple[Fit, DiskShelf] | None:
    """The fit updated in place of a fresh one, where that is possible and pays."""
    old, old_shelf = contents.fitted(session)
    model = specify(contents.observations(session, budget), settings)
    shelf, scratch, staging = (
        DiskShelf(session.folder(name)) for name in ("fit", "work", "staging")
    )
    work = Workspace(runner, budget, shelf, scratch)
    count = sum(each.statistics.count for each in added + removed)
    if not _can_patch(old, model, old_shelf) or count > most_changes(work, old):
        return None
    model, parts = replace(model, design=old.design), []
    for granules, sign in ((added, 1.0), (removed, -1.0)):
        for chunk in model.chunks(contents.readers(session, granules, budget)):
            rows = chunk()
            parts.append(rows._replace(weight=sign * rows.weight))
    changes = Rows(*map(np.concatenate, zip(*parts, strict=True)))
    result = update_latent(work, model, changes, old, old_shelf, staging)
    return None if result is None else (result, shelf)


def _can_patch(old: Fit, model: Specification, shelf: DiskShelf) -> bool:
    """Whether the change leaves the rest of the system as it was."""
    settings = old.settings
    return (
        settings.model == "latent"
        and settings.ordering != "x"  # its ranks are positions, which any change shifts
        and old.locations > settings.neighbors
        and bool(shelf.get("field/index")["exact"])
        and np.array_equal(old.space.stretch or (), model.space.stretch or ())
        and np.array_equal(old.design.trend_axes, model.design.trend_axes)
        and old.design.noise_variance == model.design.noise_variance
    )


def _warn_of_drift(old: Fit, new: Fit, added: int) -> None:
    """Each observation that suits the model adds sigma2 / 2 to the posterior's scale."""
    if added < 30 or old.sampling or old.design.is_exact:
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
