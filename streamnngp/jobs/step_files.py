"""`--out` with `{time}`: the name of each step's file, and the files that are there already."""

import glob
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from streamnngp import writers
from streamnngp.jobs.destinations import destination
from streamnngp.jobs.predict import PLACEHOLDER
from streamnngp.jobs.receipts import Receipts
from streamnngp.records import Frame, StrPath
from streamnngp.storage.repository import Session
from streamnngp.writers.destination import Destination, absolute

_LABEL = r"(\d{4}-\d\d-\d\d(?:T\d+)?)"


def are_wanted(where: Mapping[str, Any]) -> bool:
    return PLACEHOLDER in str(where.get("out", ""))


def covers(out: StrPath, path: StrPath) -> re.Match[str] | None:
    """Whether a path is this output or lies within it, where `{time}` stands for any step."""
    return _compiled(str(out)).match(str(path))


@lru_cache
def _compiled(out: str) -> re.Pattern[str]:
    pattern = re.escape(out).replace(re.escape(PLACEHOLDER), _LABEL)
    return re.compile(f"{pattern}(?:$|{re.escape(os.sep)})")


class StepFiles:
    def __init__(self, session: Session, where: Mapping[str, Any], frame: Frame) -> None:
        self.out, self.frame = str(where["out"]), frame
        self.gate = destination(session, self.out)
        self.receipts = Receipts(session, absolute(self.out))
        self._pattern = str(Path(self.out).expanduser())

    def name(self, label: str) -> str:
        return self.out.replace(PLACEHOLDER, label)

    def path(self, label: str) -> str:
        """Text, since a long series would spend longer making each `Path` than finding its file."""
        return self._pattern.replace(PLACEHOLDER, label)

    def checked(self, label: str) -> Destination:
        """If the file's folder has yet to be made, the place for that is checked instead."""
        path = Path(self.path(label))
        folder = next(each for each in path.absolute().parents if each.exists())
        tried = path if path.parent.exists() else folder / f"{uuid.uuid4().hex}{path.suffix}"
        writers.check_output(self.gate.at(tried), self.frame)
        return self.gate.at(path)

    def check_between(self, first: np.datetime64, last: np.datetime64) -> None:
        """Refuse now any file of these days that could not be replaced later."""
        self.checked("0000-00-00")
        for label in self._existing():
            is_due = str(first) <= label[:10] <= str(last)
            if is_due and not self.receipts.of(label, self.path(label)):
                self.checked(label)

    def _existing(self) -> Iterator[str]:
        for path in glob.iglob(glob.escape(self._pattern).replace(PLACEHOLDER, "*")):  # noqa: PTH207
            if match := covers(self._pattern, path):
                yield match[1]
