"""Deletes large files in several tasks. Freeing their pages and blocks takes a core a while."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from streamnngp.storage.integrity import Each

_FILES_EACH = 16  # for a task


def files_under(folder: Path) -> list[str]:
    return [f"{parent}{os.sep}{name}" for parent, _, names in os.walk(folder) for name in names]


def delete(files: Sequence[str], each: Each) -> None:
    """Like files stand together in a list, so each task takes some from all along it."""
    if tasks := len(files) // _FILES_EACH:
        each(_unlink, [files[first::tasks] for first in range(tasks)])
    else:
        _unlink(files)


def _unlink(files: Sequence[str]) -> None:
    for file in files:
        with suppress(OSError):  # a task may be repeated
            os.unlink(file)
