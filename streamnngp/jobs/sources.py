"""What to read, and how."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamnngp import checks
from streamnngp.readers import Reading
from streamnngp.storage.manifest import Manifest

_LISTS = ("coords", "covariates", "select", "missing")


def resolve(files: Iterable[Any], options: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    lists = (each if isinstance(each, list | tuple) else [each] for each in files)
    return [Path(file).expanduser() for each in lists for file in each], dict(options)


def reading_with(manifest: Manifest, options: Mapping[str, Any]) -> Reading:
    """How the store reads files, but for the options given."""
    changes = {
        name: checks.names([value] if name == "missing" and isinstance(value, str) else value)
        if name in _LISTS
        else str(value)
        for name, value in options.items()
        if name != "geometry"
    }
    return replace(Reading.from_json(manifest.reading), **changes)  # type: ignore[arg-type]
