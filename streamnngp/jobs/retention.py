"""Which granules an update drops: those named, those replaced, and those outside the window."""

import re
from collections.abc import Sequence
from dataclasses import replace

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import choices as kept
from streamnngp.jobs import contents, library, provisional
from streamnngp.models.choices import Choices
from streamnngp.readers import Address, remote
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import Session


def files(manifest: Manifest) -> dict[str, str]:
    """Each granule's file, by its id, with those that only the patterns recall."""
    return manifest.retired | {granule.id: granule.file for granule in manifest.granules}


def named(manifest: Manifest, names: Sequence[str]) -> set[str]:
    """The ids of the granules with these ids or file names."""
    ids = set()
    for name in names:
        file = Address(name).name if remote.is_url(name) else re.split(r"[/\\]", name)[-1]
        found = [id for id, each in files(manifest).items() if name == id or file == each]
        if not found:
            raise InputError(f"The store has no granule {name}; `streamnngp info` lists them.")
        if len(found) > 1:
            raise InputError(
                f"{len(found)} granules came from files named {file}; name one by its id: "
                f"{', '.join(found)}."
            )
        ids.update(found)
    return ids


def expired(granules: Sequence[Granule], window: float) -> set[str]:
    """The ids of the granules that end more than `window` seconds before the newest does."""
    ends = {}
    for granule in granules:
        if (end := granule.end) is None:
            raise InputError(
                f"--window needs to know when {granule.file} was observed, and the file does not "
                "say; ingest into a new store with --time NAME, or use --remove."
            )
        ends[granule.id] = end
    cutoff = max(ends.values(), default=0.0) - window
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
        library.learn(session, runner, budget, choices.get("transform"), likely.get("time_step"))
        retired = {each.id: each.file for each in manifest.granules if each.id in ids}
    granules = tuple(each for each in manifest.granules if each.id not in ids)
    session.manifest = replace(manifest, granules=granules, retired=manifest.retired | retired)
    return bool(retired.keys() - manifest.retired.keys())
