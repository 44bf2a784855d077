"""A second Python process, for work that would hold this one's lock while a core stood idle.

On two cores it saves 35% of a first `run`, by compiling, and 14% of a small one, by drawing the
report. `python -m benchmarks.startup` measures both.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from streamnngp import notices
from streamnngp.runtime.plan import Budget

_PRECOMPILER = "streamnngp.solver.precompile"
_BYTES = 400_000_000  # the most that it takes


def start(module: str, budget: Budget, **streams: Any) -> subprocess.Popen[bytes] | None:
    """Run a module, if a core and the memory are to spare. The work must not depend on it."""
    is_python = "python" in Path(sys.executable or "").name  # and not a program that embeds it
    if not (is_python and budget.threads > 1 and budget.spare > _BYTES):
        return None
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", module]
    try:
        return subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, **streams)
    except OSError:
        return None


@contextmanager
def precompiling(budget: Budget) -> Iterator[None]:
    """Once anything has to be compiled, have a second process compile the solver's loops."""
    with ExitStack() as stack:

        @cache
        def start_once() -> None:
            if process := start(_PRECOMPILER, budget):
                stack.callback(stack.enter_context(process).kill)

        with notices.when_compiling(start_once):
            yield
