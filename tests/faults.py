"""Calls back just before each change that this process makes to the file system."""

import os
import sys
import threading
from contextlib import contextmanager

_EVENTS = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.link", "os.chmod"}
_watchers = []
_busy = threading.RLock()


def _audit(event, args):
    if not _watchers or event not in _EVENTS:
        return
    if event == "open" and not args[2] & (os.O_WRONLY | os.O_RDWR):
        return
    root, callback = _watchers[-1]
    # Removing a tree names its files relative to their folder.
    if str(args[0]).startswith(root) or (
        event in ("os.remove", "os.rmdir") and "/" not in str(args[0])
    ):
        with _busy:
            _watchers.append(("\0", None))
            try:
                callback and callback(event, str(args[0]))
            finally:
                _watchers.pop()


sys.addaudithook(_audit)


@contextmanager
def before_each_write(root, callback):
    _watchers.append((str(root), callback))
    try:
        yield
    finally:
        _watchers.pop()
