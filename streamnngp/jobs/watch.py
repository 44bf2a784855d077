"""Follows a folder, updating the store and the map as files arrive."""

import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError, StreamNNGPError
from streamnngp.jobs import choices as kept
from streamnngp.jobs import ingest, publishing, quality, series, sources
from streamnngp.jobs.interrupts import until_interrupted
from streamnngp.jobs.update import Update
from streamnngp.options import defaults
from streamnngp.options.commands import PollingOptions
from streamnngp.storage import repository
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")

SET_ASIDE = "set-aside.json"
_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", ".filepart", ".download", ".lock")
_SIDECARS = (
    ".md5", ".sha1", ".sha256", ".aux.xml", ".ovr", ".hdr", ".prj", ".tfw", ".wld",
    ".shx", ".dbf", ".cpg", ".qix", ".sbn", ".sbx", ".idx", "-wal", "-shm",
)  # fmt: skip

_DEFAULTS = defaults(PollingOptions)

Signature = tuple[int, int]  # size and time of last change


@dataclass
class Inbox:
    """A file is ready once it has stood unchanged for `settle` seconds, and again if it changes."""

    folder: Path
    pattern: str
    settle: float
    ignored: set[Path]
    _since: dict[Path, tuple[Signature, float]] = field(default_factory=dict)
    _taken: dict[Path, Signature] = field(default_factory=dict)

    @property
    def waiting(self) -> bool:
        return any(self._taken.get(path) != seen for path, (seen, _) in self._since.items())

    def take(self) -> list[Path]:
        now, before = time.monotonic(), self._since
        self._since = {
            path: before[path] if path in before and before[path][0] == seen else (seen, now)
            for path, seen in self._files()
        }
        ready = [
            path
            for path, (seen, since) in sorted(self._since.items())
            if self._taken.get(path) != seen and now - since >= self.settle
        ]
        self._taken |= {path: self._since[path][0] for path in ready}
        return ready

    def _files(self) -> Iterator[tuple[Path, Signature]]:
        for path in self.folder.glob(self.pattern):
            hidden = path.name.startswith((".", "~")) or path.name.endswith(_UNFINISHED + _SIDECARS)
            with suppress(OSError):  # it may vanish at any moment
                if (
                    not hidden
                    and path.is_file()
                    and not any(series.covers(each, path) for each in self.ignored)
                ):
                    yield path, (path.stat().st_size, path.stat().st_mtime_ns)


@dataclass
class Watch:
    store: Path
    inbox: Inbox
    update: Update
    reading: Mapping[str, Any]
    where: Mapping[str, Any]
    interval: float
    once: bool
    command: str = ""
    batches: int = 0
    set_aside: dict[str, str] = field(default_factory=dict)  # reasons, by file

    @classmethod
    def checked(
        cls,
        store: Path,
        folder: Path,
        update: Update,
        reading: Mapping[str, Any],
        where: Mapping[str, Any],
        pattern: str = _DEFAULTS["pattern"],
        interval: float = _DEFAULTS["interval"],
        settle: float = _DEFAULTS["settle"],
        once: bool = False,
    ) -> "Watch":
        """Refuses now what would otherwise set every file aside."""
        if not folder.is_dir():
            raise InputError(f"There is no folder {folder} to watch; make it, or check its name.")
        publishing.check_complete(where)
        known = Manifest.read(store) if store.exists() and any(store.iterdir()) else Manifest()
        reading = quality.AUTOMATIC | sources.resolve((), reading)[1]
        if sources.reading_with(known, reading).value is None:
            raise InputError("A new store needs to know what to read; give --value NAME.")
        if known.granules:
            ingest.check_options(known, reading)
        ours = {
            Path(each).resolve()
            for name, each in where.items()
            if name in ("at", "like", "mask", "out") and isinstance(each, str | PathLike)
        }
        if geolocation := str(reading.get("geolocation", "")):
            ours.add((folder / geolocation).resolve())
        kept.warn_of_ignored(update.choices(known), update.model)
        inbox = Inbox(folder.resolve(), pattern, settle, ours | {store.resolve()})
        return cls(store, inbox, update, reading, where, interval, once)

    def follow(self, runner: Runner, budget: Budget) -> dict[str, Any]:
        """Until interrupted or, if `once`, until the files that are there now are done."""
        logger.info("Watching %s", self.inbox.folder)
        with until_interrupted() as interrupted:
            while not interrupted.is_set():
                if files := self.inbox.take():
                    self._batch(runner, budget, files)
                elif self.once and not self.inbox.waiting:
                    break
                else:
                    time.sleep(
                        min(self.interval, self.inbox.settle if self.inbox.waiting else 3600)
                    )
        aside = [{"file": file, "reason": reason} for file, reason in self.set_aside.items()]
        return {"batches": self.batches, "set_aside": aside}

    def _batch(self, runner: Runner, budget: Budget, files: list[Path]) -> None:
        runner.progress.reset()
        with repository.writing(self.store, create=True) as session:
            session.command = self.command
            if not self._add(session, runner, budget, files) and len(files) > 1:
                # Some file breaks the fit itself: find it by taking them one at a time.
                for file in files:
                    if file.name not in self.set_aside:
                        self._add(session, runner, budget, [file])
            if session.manifest.granules:
                session.note(SET_ASIDE, json.dumps(self.set_aside, indent=1))
            if self.where and session.manifest.fit:
                reader = sources.reading_with(session.manifest, {})
                for name in series.refresh(session, runner, budget, reader, self.where):
                    logger.info("Wrote %s", name)
        self.batches += 1

    def _add(self, session: Session, runner: Runner, budget: Budget, files: list[Path]) -> bool:
        """Whether the files that could be read went into the fit."""
        before = manifest = session.manifest
        moves: dict[Path, Path] = {}
        reports: list[dict[str, Any]] = []
        for file in files:
            self.set_aside.pop(file.name, None)
            try:
                prepared = ingest.prepare(manifest, [file], self.reading)
                manifest, moved, (report,) = ingest.read(
                    session, runner, budget, *prepared, [file], can_wait=True
                )
            except InputError as error:
                self._set_aside(file, error)
                continue
            moves, reports = moves | moved, [*reports, report]
            logger.info(
                "%s: %s, %s observations", file.name, report["status"], f"{report['kept']:,}"
            )
        try:
            if reports:
                summary = self.update.apply(session, runner, budget, manifest, moves, reports)
                logger.info(
                    "%s observations in %s granule(s)",
                    f"{summary['observations']:,}",
                    summary["granules"],
                )
        except StreamNNGPError as error:
            session.manifest = before
            if len(files) == 1:
                self._set_aside(files[0], error)
            return False
        return True

    def _set_aside(self, file: Path, error: Exception) -> None:
        self.set_aside[file.name] = str(error)
        logger.warning("Set aside %s until it changes: %s", file.name, error)
