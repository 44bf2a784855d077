"""What made an output: the command, the version and the files."""

import logging
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from streamnngp._version import __version__
from streamnngp.options import declared, flag_of
from streamnngp.options.running import RunningOptions
from streamnngp.readers import Address, remote
from streamnngp.records import printable
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")

_MOST_FILES = 1000
_URL = re.compile(r"\w://.*", re.DOTALL)


def command(
    name: str, store: Path, files: Iterable[Any], options: Mapping[str, Any], group: Any
) -> str:
    """As a shell would take it, less the options that cannot change a result."""
    known = declared(group)
    words = ["streamnngp", name, store.name, *_abridged([*map(base_name, _words(list(files)))])]
    for option, value in options.items():
        if value is None or value is False or option in ("out", *declared(RunningOptions)):
            continue
        parts, metavar = [*_words(value)], known[option].metavar if option in known else ""
        if option == "attributes" and isinstance(value, Mapping):
            metavar = ""  # the attributes themselves, and not their file
        if "FILE" in metavar or option == "remove":
            parts = [_without_folder(metavar, each) for each in parts]
        if value is True:
            words.append(flag_of(option))
        elif isinstance(value, list | tuple) and known[option].repeated:
            words += [word for each in parts for word in (flag_of(option), each)]
        else:
            words += [flag_of(option), ",".join(parts)]
    return printable(shlex.join(words))


def base_name(file: str) -> str:
    """A folder may name a person or a client, and a URL's path may hold a key."""
    if remote.is_url(file):
        return Address(file).file_name
    return printable(Path(file).name or file)


def _without_folder(metavar: str, word: str) -> str:
    name, sign, file = word.partition("=") if "=" in metavar else ("", "", word)
    return name + sign + base_name(file)


def attributes(
    session: Session, where: Mapping[str, Any], own: Mapping[str, Any]
) -> dict[str, Any]:
    """A result's own global attributes, with what made it and what its producer says."""
    theirs = dict(where.get("attributes", {}))
    history = [theirs.pop("history", ""), f"streamnngp {__version__}: {session.call.text}"]
    own = {**own, "history": "\n".join(filter(None, history)), "inputs": inputs(session.manifest)}
    if fixed := sorted(theirs.keys() & {*own, "Conventions"} - {"title", "source"}):
        logger.warning("The result settles %s, so --attributes does not", ", ".join(fixed))
    return own | {name: each for name, each in theirs.items() if name not in fixed}


def inputs(manifest: Manifest) -> str:
    """The files that were fitted."""
    names = {granule.id: granule.file for granule in manifest.granules + manifest.withdrawn}
    ids = (manifest.fit or {}).get("granule_ids", names)
    files = sorted(
        [*(names.get(id, id) for id in ids), *(x.file for x in manifest.retired.values())]
    )
    return ", ".join(_abridged(files))


def _abridged(names: list[str]) -> list[str]:
    if (more := len(names) - _MOST_FILES) <= 0:
        return names
    return [*names[: _MOST_FILES // 2], f"({more:,} more)", *names[-_MOST_FILES // 2 :]]


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, list | tuple) or type(value).__name__ == "ndarray":
        yield from (word for each in value for word in _words(each))
    elif isinstance(value, timedelta):
        yield f"{value.total_seconds():g}s"
    elif isinstance(value, Mapping) and not hasattr(value, "dims"):
        yield from (f"{key}={word}" for key, each in value.items() for word in _words(each))
    elif isinstance(value, Iterable) and not isinstance(value, str | os.PathLike):
        yield f"<{type(value).__name__}>"  # an xarray object, or files that can be listed only once
    else:
        yield _URL.sub(lambda url: remote.shown(url[0]), str(value))
