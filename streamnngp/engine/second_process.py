"""A second Python process, for work that would hold this one's lock while a core stood idle."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from streamnngp.engine.plan import Budget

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
