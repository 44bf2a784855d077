"""Keeps a store's library of images in step with its granules. It lives in the fit's folder.

An image stands for as long as its step has the granules that it was made from. A granule that
`--window` has dropped is *retired*, and still counts. One that was removed or replaced does not.
"""

import logging
import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.engine.tiling import Rows
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import InputError
from streamnngp.jobs import sensors
from streamnngp.jobs.timeline import timeline_of
from streamnngp.models.observation_models import NormalNoise
from streamnngp.models.observations import Observations
from streamnngp.models.specification import Reader
from streamnngp.models.steps.library import Library, Mesh, learned
from streamnngp.models.steps.patterns import MOST_IMAGES
from streamnngp.models.steps.timeline import Timeline
from streamnngp.numerics.geometry import embed
from streamnngp.storage import integrity
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import FITS, Session
from streamnngp.storage.shelves import DiskShelf, Shelf

logger = logging.getLogger("streamnngp")

_FOLDER = _DRAFT = "library"
_WHOLE = "library is whole"  # among a session's drafts
_COMPLETE = "library has all its files"  # among them too, with the fit's place
_SETTLED = 3  # images, with which the mesh is known well enough to keep
_QUICK = 2_000_000  # observations, from which all the images can be made again at little cost


class Held(NamedTuple):
    """A library, and what its images were made from."""

    folder: Path
    record: dict[str, Any]  # as the manifest has it

    @property
    def library(self) -> Library:
        counts = {int(step): image["nodes"] for step, image in self.record["images"].items()}
        return Library(DiskShelf(self.folder), Mesh(**self.record["mesh"]), counts)

    @property
    def taught(self) -> dict[int, list[str]]:
        return {int(step): image["granules"] for step, image in self.record["images"].items()}


def check(session: Session) -> None:
    """Read the fit's library through, so that a new fit starts afresh if it is damaged."""
    saved = session.manifest.fit or {}
    if _FOLDER in saved and _WHOLE not in session.drafts:
        session.drafts[_WHOLE] = integrity.is_whole(session.root, Path(FITS, saved["folder"]))
        if not session.drafts[_WHOLE] and session.manifest.retired:
            warn_of_forgetting("As the patterns' files are damaged")


def warn_of_forgetting(cause: str) -> None:
    logger.warning("%s, what the files that --window dropped had taught is forgotten", cause)


def of_fit(session: Session) -> Held | None:
    if _FOLDER not in (saved := session.manifest.fit or {}) or not session.drafts.get(_WHOLE, True):
        return None
    # An image has no file where it has no values, so a lost one would pass unnoticed.
    if (place := Path(FITS, saved["folder"])) != session.drafts.get(_COMPLETE):
        if not integrity.by_inode(session.root, place):
            raise InputError(
                f"A file of {session.root / place} is missing; run `streamnngp fit` again."
            )
        session.drafts[_COMPLETE] = place
    return Held(session.root / place / _FOLDER, saved[_FOLDER])


def steps_known(session: Session, timeline: Timeline) -> int:
    """The timeline's, and those that only the library recalls."""
    held, retired = session.drafts.get(_DRAFT) or of_fit(session), session.manifest.retired
    taught = held.taught if held and held.record["time_step"] == timeline.calendar.name else {}
    recalled = (step for step, ids in taught.items() if retired.keys() >= {*ids})
    return len({*timeline.steps, *recalled})


def learn(
    session: Session, runner: Runner, budget: Budget, transform: str, options: Mapping[str, Any]
) -> None:
    """Bring the draft up to date with the store's granules."""
    data = sensors.calibrated(session, runner, budget, transform)
    timeline = timeline_of(session, runner, budget, options)
    refreshed(session, runner, budget, data, timeline, transform)


def refreshed(
    session: Session,
    runner: Runner,
    budget: Budget,
    data: Observations,
    timeline: Timeline,
    transform: str,
) -> Library:
    """Learns only what it must. The result is a draft in the session's scratch folder."""
    from streamnngp.tuning.steps.places import survey_places

    recipe = {"time_step": timeline.calendar.name, "transform": transform}
    draft: Held | None = session.drafts.get(_DRAFT)
    old = draft or of_fit(session)
    if old and not recipe.items() <= old.record.items():
        old = None
        if session.manifest.retired:
            warn_of_forgetting("With another transform or time step")
    kept = _standing(old, session.manifest, timeline) if old else {}
    if old and draft and kept == old.taught and kept.keys() >= timeline.steps.keys():
        return old.library
    if old and _is_better_afresh(old, kept, session.manifest):
        old, kept = None, {}
    noise = NormalNoise.for_data(data.statistics, transform, data.calibration)
    steps = {number: step for number, step in timeline.steps.items() if number not in kept}
    new = {
        number: [partial(_rows, data.geometry, noise, read) for read in step.readers]
        for number, step in steps.items()
    }
    spare, folder = spare_shelves(session, "learn"), session.folder(_FOLDER)
    with runner.progress.stage("learn"):
        mesh = old.library.mesh if old else survey_places(runner, data, timeline).mesh
        work, rows = (
            Workspace(runner, budget, DiskShelf(folder), spare()),
            sum(x.count for x in steps.values()),
        )
        library = learned(work, mesh, old and old.library, list(kept), new, rows, spare)
    taught = kept | {number: list(step.granules) for number, step in steps.items()}
    images = {
        str(step): {"nodes": count, "granules": taught[step]}
        for step, count in library.counts.items()
    }
    session.drafts[_DRAFT] = Held(
        folder, recipe | {"mesh": library.mesh._asdict(), "images": images}
    )
    return library


def move_into(session: Session, folder: Path, wanted: bool) -> dict[str, Any]:
    """Give the draft, if it is wanted, to the fit in this folder. Returns what the fit records."""
    draft: Held | None = session.drafts.pop(_DRAFT, None)
    session.drafts.pop(_WHOLE, None)
    shutil.rmtree(folder / _FOLDER, ignore_errors=True)  # from a fit that was killed
    ids = {id for each in draft.taught.values() for id in each} if draft and wanted else set()
    retired = {id: each for id, each in session.manifest.retired.items() if id in ids}
    session.manifest = replace(session.manifest, retired=retired)
    if not (draft and wanted):
        return {}
    draft.folder.chmod(session.root.stat().st_mode)
    draft.folder.rename(folder / _FOLDER)
    return {_FOLDER: draft.record}


def spare_shelves(session: Session, name: str) -> Callable[[], Shelf]:
    return lambda: DiskShelf(session.folder(name))


def _standing(old: Held, manifest: Manifest, timeline: Timeline) -> dict[int, list[str]]:
    """The images to keep. Of those whose observations have all gone, only the latest are used."""
    counted = {*manifest.retired, *(granule.id for granule in manifest.granules)}
    whole = {step: ids for step, ids in old.taught.items() if counted.issuperset(ids)}
    recalled = [step for step in whole if step not in timeline.steps][-MOST_IMAGES:]
    return {
        step: ids
        for step, ids in whole.items()
        if step in recalled
        or (step in timeline.steps and {*ids} >= {*timeline.steps[step].granules})
    }


def _is_better_afresh(old: Held, kept: dict[int, list[str]], manifest: Manifest) -> bool:
    """The mesh may rest on too few steps, or have nodes that only removed granules needed."""
    if manifest.retired:
        return False
    held = {granule.id for granule in manifest.granules}
    unlearns = any(not held.issuperset(ids) for ids in old.taught.values())
    young = len(old.taught) < _SETTLED and held != {id for ids in kept.values() for id in ids}
    return young or not kept or (unlearns and manifest.statistics.count <= _QUICK)


def _rows(geometry: str, noise: NormalNoise, read: Reader) -> Rows:
    weight, response = noise.working(batch := read())
    return Rows(embed(geometry, batch.coordinates), weight, response[:, None])
