"""Tells the writers' gate which files a command must never replace: its own, and its store's."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from streamnngp.jobs import versions
from streamnngp.readers import Address
from streamnngp.records import StrPath
from streamnngp.storage.repository import Session
from streamnngp.writers.destination import Destination


def real_paths(files: Iterable[Any]) -> frozenset[Path]:
    """Of those that are paths. What is not one, such as a URL, matches no output."""
    named = (each for each in files if isinstance(each, str | os.PathLike | Address))
    return frozenset(Path(os.path.realpath(os.path.expanduser(str(x)))) for x in named)  # noqa: PTH111


def files_in(options: Mapping[str, Any]) -> list[Any]:
    """The files that these options read."""
    names = ("at", "like", "mask", "attributes", "catalog", "barrier", "geolocation")
    rasters = (each.partition("=")[2] for each in options.get("covariate_raster") or ())
    return [*map(options.get, names), *rasters]


def destination(session: Session, path: StrPath) -> Destination:
    manifest = session.manifest
    fitted = manifest.fit["result"]["settings"] if manifest.fit else {}
    remembered = [fitted, manifest.reading, *manifest.sensors.values()]
    reads = session.call.reads | real_paths(x for each in remembered for x in files_in(each))
    granules = [*versions.known(manifest), *manifest.withdrawn]
    origins = {origin for each in granules for origin in each.origins}
    if session.call.overwrite:  # an older store knows its files only by their names
        origins |= {each.file for each in granules if not each.origins}
    is_input = partial(_is_input, session.root, reads, origins)
    return Destination(Path(path), session.call.overwrite, is_input)


def _is_input(store: Path, reads: frozenset[Path], origins: set[str], path: Path) -> bool:
    return path in reads or not origins.isdisjoint([path.name, *versions.origins(store, path)])
