"""A store's folder: one writer at a time, any number of readers, and atomic commits.

Nothing is changed in place. A writer works in a scratch folder, flushes what it made, moves it
into the store under a new name, and then replaces the manifest. What the manifest no longer
names is deleted once no reader is left who might have seen it.
"""

import json
import logging
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from streamnngp.errors import InputError
from streamnngp.storage import manifest as manifests
from streamnngp.storage.manifest import Manifest

logger = logging.getLogger("streamnngp")

OBSERVATIONS, FITS = "observations", "fits"
_SCRATCH = "scratch"
_LOCK = "writer.lock"
_ZARR_GROUP = json.dumps({"zarr_format": 3, "node_type": "group"})


@dataclass
class Session:
    """One consistent version of a store, and a private folder to work in."""

    root: Path
    manifest: Manifest
    scratch: Path

    def folder(self, name: str) -> Path:
        """A new, empty scratch folder."""
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.scratch))

    def commit(self, manifest: Manifest, moves: dict[Path, Path] | None = None) -> None:
        """Move finished folders to their places in the store, and then publish `manifest`."""
        for source, place in (moves or {}).items():
            destination = self.root / place
            for path in [*source.rglob("*"), source]:
                _flush(path)
            source.chmod(self.root.stat().st_mode)
            # Anything there is not in the manifest: an interrupted commit left it.
            shutil.rmtree(destination, ignore_errors=True)
            source.rename(destination)
            _flush(destination.parent)
        _publish(self.scratch, self.root, manifest)
        self.manifest = manifest


@contextmanager
def reading(root: Path) -> Iterator[Session]:
    Manifest.read(root)
    with ExitStack() as stack:
        try:
            scratch = stack.enter_context(_lease(root))
        except OSError:  # a store that cannot be written to is not being cleaned either
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamnngp-")))
        yield Session(root, Manifest.read(root), scratch)


@contextmanager
def writing(root: Path, create: bool = False) -> Iterator[Session]:
    """Hold the store's lock. A store that this call creates is removed again if left empty."""
    existed = root.exists()
    created = create and (not existed or (root.is_dir() and not any(root.iterdir())))
    if created:
        _create(root)
    Manifest.read(root)
    with _locked(root):
        try:
            with _lease(root) as scratch:
                yield Session(root, Manifest.read(root), scratch)
        finally:
            _sweep(root)
            if created and not Manifest.read(root).granules:
                for path in root.iterdir():
                    _remove(path)
                if not existed:
                    root.rmdir()


def _create(root: Path) -> None:
    try:
        root.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError), (root / manifests.NAME).open("x") as file:
            file.write(Manifest().dumps())
    except OSError as error:
        raise InputError(
            f"Cannot create a store at {root} ({error.strerror}); choose another place."
        ) from error


@contextmanager
def _locked(root: Path) -> Iterator[None]:
    # The operating system frees the lock of a process that dies.
    lock = FileLock(root / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        logger.warning("Waiting for another command that is writing to %s", root)
        lock.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {root} ({error.strerror}); check its permissions."
        ) from error
    try:
        for name in (OBSERVATIONS, FITS):
            (root / name).mkdir(exist_ok=True)
        for group in (root / "zarr.json", root / OBSERVATIONS / "zarr.json"):
            if not group.exists() or not group.stat().st_size:
                group.write_text(_ZARR_GROUP)
        yield
    finally:
        lock.release()


@contextmanager
def _lease(root: Path) -> Iterator[Path]:
    """A scratch folder, and a lock beside it that tells others that its owner is alive."""
    scratch = root / _SCRATCH / uuid.uuid4().hex
    lease = scratch.with_suffix(".lock")
    scratch.parent.mkdir(exist_ok=True)
    try:
        with FileLock(lease):
            scratch.mkdir()
            yield scratch
    finally:
        _remove(scratch)
        _remove(lease)


def _sweep(root: Path) -> None:
    """Delete dead commands' scratch and, if no one is reading, all that the manifest omits."""
    in_use = False
    for scratch in {path.with_suffix("") for path in (root / _SCRATCH).glob("*")}:
        try:
            with FileLock(scratch.with_suffix(".lock"), blocking=False):
                _remove(scratch)
            _remove(scratch.with_suffix(".lock"))
        except Timeout:
            in_use = True
    if in_use:
        return
    manifest = Manifest.read(root)
    named = {root / OBSERVATIONS / granule.id for granule in manifest.granules}
    if manifest.fit:
        named.add(root / FITS / manifest.fit["folder"])
    for path in [*(root / OBSERVATIONS).iterdir(), *(root / FITS).iterdir()]:
        if path.is_dir() and path not in named:
            _remove(path)


def _publish(scratch: Path, root: Path, manifest: Manifest) -> None:
    draft = scratch / manifests.NAME
    draft.write_text(manifest.dumps())
    _flush(draft)
    draft.replace(root / manifests.NAME)
    _flush(root)


def _flush(path: Path) -> None:
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
