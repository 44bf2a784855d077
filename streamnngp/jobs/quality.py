"""Tells and records what was chosen for each file's quality."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from streamnngp.jobs import automatic
from streamnngp.jobs.scanning import Scanned
from streamnngp.storage.manifest import Granule, Manifest

logger = logging.getLogger("streamnngp")


def with_choices(manifest: Manifest, scans: Sequence[Scanned]) -> Manifest:
    """Each choice is logged once, however many files share it, and is recorded once in a store."""
    files, made = defaultdict(list), automatic.made(manifest)
    for scan in scans:
        for choice in scan.choices:
            files[choice["option"], choice["reason"]].append(scan.found.file)
            made += [choice] * (choice not in made and isinstance(scan.found, Granule))
    for (option, reason), (first, *others) in files.items():
        subject = f"{first} and {len(others):,} more" if others else first
        logger.info("%s: %s. To undo that, give --%s none.", subject, reason, option)
    return replace(manifest, choices=manifest.choices | ({automatic.KEY: made} if made else {}))
