"""Checks every file that a store's manifest names against its checksum."""

from typing import Any

from streamnngp.storage import integrity
from streamnngp.storage.repository import Session, places


def verify(session: Session) -> dict[str, Any]:
    sources = {granule.id: granule.file for granule in session.manifest.granules}
    checked, damaged = 0, []
    for place in places(session.manifest):
        remedy = "run `streamnngp fit` again"
        if place.name in sources:
            remedy = f"ingest {sources[place.name]} again"
        for path, problem in integrity.damage(session.root, place):
            checked += 1
            if problem:
                damaged.append({"path": path.as_posix(), "problem": problem, "remedy": remedy})
    return {"ok": not damaged, "checked": checked, "damaged": damaged}
