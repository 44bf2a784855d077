"""What to read, and how."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from streamnngp import checks
from streamnngp.errors import InputError
from streamnngp.readers import Labelled, Reading
from streamnngp.storage.manifest import Manifest

Source = Path | Labelled  # each has a `name`, which its granule records
_LISTS = ("coords", "covariates", "select", "missing")


def resolve(
    files: Iterable[Any], options: Mapping[str, Any]
) -> tuple[list[Source], dict[str, Any]]:
    """The sources that `files` stand for, and the options to read them with."""
    return list(_expand(files)), dict(options)


def _expand(item: Any) -> Iterator[Source]:
    if isinstance(item, xr.DataArray | xr.Dataset):
        yield Labelled(item)
    elif isinstance(item, Labelled):
        yield item
    elif isinstance(item, str | PathLike):
        yield from _matching(Path(item).expanduser())
    elif isinstance(item, Iterator | Sequence | Set) and not isinstance(item, bytes):
        for each in item:
            yield from _expand(each)
    else:
        raise InputError(
            f"Cannot read a {type(item).__name__}; give paths, URLs, or an xarray DataArray or "
            "Dataset."
        )


def _matching(pattern: Path) -> list[Path]:
    """A file whose name only looks like a pattern is itself."""
    if not glob.has_magic(str(pattern)) or os.path.lexists(pattern):
        return [pattern]
    found = sorted(glob.glob(str(pattern), recursive=True))  # noqa: PTH207
    if not found:
        raise InputError(f"No file matches {pattern}; check the pattern.")
    return [Path(each) for each in found]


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
