"""The plain records that pass between readers, the store, the models and writers."""

import os
from collections.abc import Callable

from streamnngp.records.batch import Batch
from streamnngp.records.frames import Frame, Schema, Targets, Variable

Reader = Callable[[], Batch]  # gives some rows, in any task
STATISTICS = ["mean", "sd", "lower", "upper"]  # of a parameter's posterior
StrPath = str | os.PathLike[str]

__all__ = [
    "STATISTICS",
    "Batch",
    "Frame",
    "Reader",
    "Schema",
    "StrPath",
    "Targets",
    "Variable",
    "printable",
]


def printable(name: str) -> str:
    """A file's name as valid text, with any bytes that are not UTF-8 written as escapes."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")
