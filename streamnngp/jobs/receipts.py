"""What each file of a series was made from, so that an update can tell whether it is current.

The receipts of one `--out` pattern are lines of a file in the store. Any command may add to it,
without the store's lock. A receipt names its file's size and time of change, so it says nothing of
a file that has since taken that one's place, and a lost receipt only costs making a map again.
"""

import json
import os
from contextlib import suppress
from pathlib import Path

from streamnngp.jobs.versions import digest
from streamnngp.records import StrPath
from streamnngp.storage.repository import Session

FOLDER = "receipts"


class Receipts:
    def __init__(self, session: Session, pattern: Path) -> None:
        self.session, self.file = session, session.root / FOLDER / f"{digest(str(pattern))}.jsonl"
        self.lines: list[str] = []
        self.held: dict[str, tuple[list[int], str, float]] = {}
        with suppress(OSError):
            self.lines = self.file.read_text("ascii", "replace").splitlines()
        for line in self.lines:
            with suppress(ValueError, TypeError):  # a kill may have cut one short
                label, signature, targets, fit = json.loads(line)
                self.held[label] = signature, targets, fit

    def of(self, label: str, path: StrPath) -> tuple[str, float] | None:
        """The digest of a file's targets, and the number of the fit that made it."""
        with suppress(OSError, KeyError):
            signature, targets, fit = self.held[label]
            return (targets, fit) if signature == signature_of(path) else None
        return None

    def add(self, label: str, targets: str, fit: float, path: Path) -> None:
        line = json.dumps([label, signature_of(path), targets, fit])
        with suppress(OSError):  # a store may be read-only
            self.file.parent.mkdir(exist_ok=True)
            with self.file.open("a") as file:
                file.write(f"\n{line}")

    def tidy(self) -> None:
        """Forget the receipts that later ones have replaced, once they are most of the file."""
        if len(self.lines) > 2 * len(self.held) + 1:
            lines = (json.dumps([label, *rest]) for label, rest in self.held.items())
            self.session.note(f"{FOLDER}/{self.file.name}", "\n".join(lines))


def signature_of(path: StrPath) -> list[int]:
    """Renaming a file keeps it, and changing the file does not."""
    status = os.stat(path)  # noqa: PTH116
    return [status.st_size, status.st_mtime_ns]
