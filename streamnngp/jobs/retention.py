"""Which granules an update drops: those named, and those outside the window."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import choices as kept
from streamnngp.jobs import contents, library, provisional, versions
from streamnngp.models.choices import Choices
from streamnngp.options.instants import label
from streamnngp.readers import Address, remote
from streamnngp.records import printable
from streamnngp.storage.manifest import Granule, Identity, Manifest, latest
from streamnngp.storage.repository import Session

_REMEMBERED = 1000  # ids, names and origins of what was removed


def named(session: Session, names: Sequence[str]) -> list[Identity]:
    """The granules with these ids or paths, or else with these file names.

    A name that was removed earlier gives none, so that a command can be run again after a kill.
    """
    known, removed, found = versions.known(session.manifest), set(session.manifest.removed), []
    for name in names:
        is_url = remote.is_url(name)
        file = printable(Address(name).name if is_url else re.split(r"[/\\]", name)[-1])
        place = Address(name) if is_url else Path(name).expanduser()
        exact = {name, *versions.origins(session.root, place)}
        own = [each for each in known if exact & {each.id, *each.origins}]
        if not own and not exact & (removed - {file}):
            own = [each for each in known if each.file == file]
        if not own and removed.isdisjoint({*exact, file}):
            raise InputError(f"The store has no granule {name}; `streamnngp info` lists them.")
        if len(own) > 1:
            raise InputError(
                f"{len(own)} granules came from files named {file}; name one by its id: "
                f"{', '.join(map(_with_date, own))}."
            )
        found += own
    return found


def without(manifest: Manifest, unwanted: Collection[Identity]) -> Manifest:
    signs = [sign for each in unwanted for sign in (each.id, each.file, *each.origins)]
    rest = versions.without(manifest, {each.id for each in unwanted})
    return replace(rest, removed=[*manifest.removed, *signs][-max(_REMEMBERED, len(signs)) :])


def expired(granules: Sequence[Granule], window: float) -> set[str]:
    """The ids of the granules that end more than `window` seconds before the latest time."""
    ends = {}
    for granule in granules:
        if (end := granule.end) is None:
            raise InputError(
                f"--window needs to know when {granule.file} was observed, and the file does not "
                "say; ingest into a new store with --time NAME, or use --remove."
            )
        ends[granule.id] = end
    cutoff = (latest(granules) or 0.0) - window
    return {id for id, end in ends.items() if end <= cutoff}


def retire(
    session: Session, runner: Runner, budget: Budget, choices: Choices, ids: set[str]
) -> bool:
    """Drop granules, once any patterns have learned them. Says whether any is newly retired."""
    manifest, estimates, retired = session.manifest, kept.estimates(session.manifest), {}
    fitted = contents.fitted(session)[0].settings.options() if manifest.fit else {}
    tuned = estimates.values if estimates and not choices.fixes_covariance else {}
    likely = {**fitted, **tuned, **choices.values}
    has_patterns = "auto" in (likely.get("patterns"), fitted.get("patterns"))
    if has_patterns or provisional.is_provisional(session, runner, budget, choices):
        library.learn(session, runner, budget, choices.get("transform"), likely)
        retired = {each.id: each.identity() for each in manifest.granules if each.id in ids}
    granules = tuple(each for each in manifest.granules if each.id not in ids)
    session.manifest = replace(manifest, granules=granules, retired=manifest.retired | retired)
    return bool(retired.keys() - manifest.retired.keys())


def _with_date(granule: Identity) -> str:
    return f"{granule.id} ({label(granule.covers[0], 60)})" if granule.covers else granule.id
