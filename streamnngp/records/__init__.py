"""The plain records that pass between readers, the store, the models and writers."""

import os

from streamnngp.records.batch import Batch
from streamnngp.records.frames import Frame, Targets, Variable

StrPath = str | os.PathLike[str]

__all__ = ["Batch", "Frame", "StrPath", "Targets", "Variable", "printable"]


def printable(name: str) -> str:
    """A file's name as valid text, with any bytes that are not UTF-8 written as escapes."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")
