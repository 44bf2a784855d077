"""The cores and the memory that this process may use, in a container or a batch job too.

Dask knows both, but importing it would double the time of a small command.
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _limits("", "cpu.max") + _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([allowed or 1, *(math.ceil(quota / period) for quota, period in quotas)])


@cache
def usable_memory() -> int:
    limits = _limits("", "memory.max") + _limits("", "memory.high")
    limits += _limits("memory", "memory.limit_in_bytes")
    return min([int(psutil.virtual_memory().total), *(each[0] for each in limits)])


def _limits(controller: str, *names: str) -> list[list[int]]:
    """The numbers in some files of this process's control group and of those above it, where set.

    Version 2 of Linux's control groups names no controller.
    """
    folders, found = {Path("/")}, []
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                folders |= {Path(group), *Path(group).parents}
    for folder in sorted(folders):
        with suppress(OSError, ValueError):  # "max" and -1 both mean no limit
            place = _GROUPS / controller / folder.relative_to("/")
            text = " ".join((place / name).read_text() for name in names)
            if min(numbers := [int(word) for word in text.split()]) > 0:
                found.append(numbers)
    return found
