"""The lock around the netCDF and HDF libraries, which are not thread-safe."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

# A thread may take it again while holding it, because the garbage collector can close an abandoned
# file in the middle of a read.
_own, _thread = threading.RLock(), threading.local()


@cache
def shared_lock() -> Any:
    """The lock that xarray holds while it calls those libraries."""
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

        return NETCDF4_PYTHON_LOCK
    except ImportError:
        # xarray does not document its lock. One of our own still keeps our own threads apart.
        from dask.utils import SerializableLock

        return SerializableLock("streamnngp-hdf")


@contextmanager
def library_lock() -> Iterator[None]:
    """Hold our lock, and xarray's too if it is in use, so that its calls cannot overlap ours."""
    is_outermost = not getattr(_thread, "holds_lock", False)
    with _own, shared_lock() if is_outermost and "xarray" in sys.modules else nullcontext():
        _thread.holds_lock = True
        try:
            yield
        finally:
            _thread.holds_lock = not is_outermost


def close_locked(file: Any) -> None:
    with library_lock():
        file.close()
