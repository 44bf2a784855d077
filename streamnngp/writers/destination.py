"""Checks where an output may go, and puts it there without harming what was there before."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamnngp.errors import InputError
from streamnngp.records import Frame, StrPath
from streamnngp.writers.formats import format_name, load_format

SIDECAR = ".aux.xml"  # where GDAL keeps what a GeoTIFF cannot


def check_output(path: StrPath, frame: Frame) -> None:
    """Raise InputError unless results on `frame` can be written to `path`."""
    name = format_name(Path(path))
    if name == "geotiff":
        load_format(name).check_frame(frame)
    check_place(path)


def check_place(path: StrPath) -> None:
    """Raise InputError unless `path` can be created, or holds something safe to replace."""
    target = absolute(path)
    try:
        _check_folder(target.parent, path)
        _check_existing(target, path)
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}' ({error.strerror}); choose another path for the output."
        ) from error


def absolute(path: StrPath) -> Path:
    return Path(os.path.realpath(Path(path).expanduser()))


@contextmanager
def staged(path: StrPath) -> Iterator[Path]:
    """Give a temporary path. It replaces `path` if the `with` body succeeds, or else is deleted."""
    target = absolute(path)
    with _scratch(target.parent) as scratch:
        fresh, old = Path(scratch, "new" + Path(path).suffix), Path(scratch, "old")
        yield fresh
        # Writing can take hours, and something else may have appeared there meanwhile.
        _check_existing(target, path)
        if target.is_dir():
            target.rename(old)
        try:
            fresh.replace(target)
        except BaseException:
            if old.exists():
                old.rename(target)
            raise
        if Path(path).suffix.lower() in (".tif", ".tiff"):
            made, beside = (each.with_name(each.name + SIDECAR) for each in (fresh, target))
            beside.unlink(missing_ok=True)  # GDAL would prefer what it says of the old image
            if made.exists():
                made.replace(beside)


def _scratch(folder: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix=".streamnngp-partial-", dir=folder)


def _check_folder(folder: Path, path: StrPath) -> None:
    if not folder.is_dir():
        raise InputError(
            f"The folder '{folder}' does not exist; create it, or choose another path for '{path}'."
        )
    for parent in (folder, *folder.parents):
        if _is_store(parent):
            raise InputError(f"'{path}' lies inside the store '{parent}'; write it outside.")
    # Only an attempt to write reveals read-only mounts, quotas and access lists.
    _scratch(folder).cleanup()


def _check_existing(target: Path, path: StrPath) -> None:
    if not target.exists():
        return
    if (target / "manifest.json").exists():
        raise InputError(f"'{path}' is a store, which is never overwritten; choose another name.")
    if Path(path).suffix.lower() != ".zarr":
        if not target.is_file():
            raise InputError(f"'{path}' exists and is not a regular file; choose another name.")
    elif not load_format("zarr_group").is_output(target):
        raise InputError(
            f"'{path}' exists and is not an unaltered streamnngp output; "
            "remove it yourself, or choose another name."
        )


def _is_store(folder: Path) -> bool:
    # Other programs also call a file manifest.json, and their folders are fair places to write.
    manifest = folder / "manifest.json"
    if not manifest.is_file():
        return False
    if folder.suffix == ".zarr" or (folder / "zarr.json").exists():
        return True
    with manifest.open("rb") as file:
        return b"streamnngp" in file.read(2**16)
