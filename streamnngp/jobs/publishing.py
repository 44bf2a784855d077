"""The producer's own global attributes, and how they join those of a result."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamnngp.catalog import nodes
from streamnngp.errors import InputError
from streamnngp.jobs import provenance
from streamnngp.options import pick, warn_of_no_effect
from streamnngp.options.targets import LEVEL_4, TargetOptions
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")

_DESCRIPTIVE = ("title", "source", "history")  # of a result's own, which a producer may give too


def wanted(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options for targets and the output, with the file of attributes read and checked."""
    where = pick(given, TargetOptions)
    if "attributes" in where:
        where["attributes"] = _read(where["attributes"])
        if str(where.get("out", "")).lower().endswith(".csv"):
            warn_of_no_effect(where, ["attributes"], "a CSV file has no place for them")
    if where.get("convention") == LEVEL_4:
        from streamnngp.jobs import level4

        level4.check_options({**given, **where})
    return where


def attributes(
    session: Session, where: Mapping[str, Any], own: Mapping[str, Any]
) -> dict[str, Any]:
    """A result's own, with what made it and what the producer says."""
    own, theirs = {**own, **provenance.attributes(session)}, where.get("attributes", {})
    if fixed := [
        name for name in theirs if name in (*own, "Conventions") and name not in _DESCRIPTIVE
    ]:
        logger.warning("The result settles %s, so --attributes does not", ", ".join(fixed))
    history = "\n".join(filter(None, (theirs.get("history"), own["history"])))
    return (
        own
        | {name: each for name, each in theirs.items() if name not in fixed}
        | {"history": history}
    )


def _read(given: Any) -> dict[str, str]:
    """Values stay text, so that version 1.10 does not become 1.1. An empty one is not given."""
    if isinstance(given, Mapping):
        lists = {
            str(name): each if isinstance(each, list | tuple) else [each] * (each is not None)
            for name, each in given.items()
        }
    else:
        root = nodes.read(Path(given).expanduser(), "--attributes")
        lists = {name: node.texts() for name, node in root.entries().items()}
    for name in lists:
        if not re.fullmatch(r"[A-Za-z]\w{0,199}", name, re.ASCII):
            raise InputError(
                f"An attribute cannot be called {name[:200]!r}; start with a letter, and use only "
                "letters, digits and underscores."
            )
    texts = {name: ", ".join(map(str, each)).strip() for name, each in lists.items()}
    return {name: text for name, text in texts.items() if text}
