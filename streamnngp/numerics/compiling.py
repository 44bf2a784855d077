"""When loops are being compiled, for those who show progress or judge how long a job is."""

import time
from collections.abc import Callable

# Each is called with True as a loop's compilation begins, and with False as it ends.
watchers: list[Callable[[bool], None]] = []
_depth, _began, _spent = 0, 0.0, 0.0


def clock() -> float:
    """Seconds, which stand still while a loop is compiled."""
    return (_began if _depth else time.monotonic()) - _spent


def note(begins: bool) -> None:
    """Only one thread compiles at a time, but a loop's compilation may include others'."""
    global _depth, _began, _spent
    if is_outermost := _depth == (not begins):
        if begins:
            _began = time.monotonic()
        else:
            _spent += time.monotonic() - _began
    _depth += 1 if begins else -1
    for watcher in list(watchers) if is_outermost else ():
        watcher(begins)
