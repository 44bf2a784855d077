"""The one way that loops are compiled.

Compiled functions are single-threaded and release the GIL, as tasks supply the parallelism.
They check no bounds, so their callers must get the shapes right.

Compiling is most of a first run's time, and allocating arrays adds much to it. So the common loops
are given their arrays by a plain function, and return none.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import xxhash
from filelock import FileLock

from streamnngp import notices

F = TypeVar("F", bound=Callable[..., Any])
# May reorder and fuse arithmetic, but still honours NaN and infinity.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
# Numba's cache notices a change to a function's own file, but not to the files of those it calls.
CALLED_FROM_OTHER_FILES = ("cells", "correlation", "jit", "lanes", "randomness", "trees")
_SHARED = (next(Path(__file__).parent.rglob(f"{name}.py")) for name in CALLED_FROM_OTHER_FILES)
_VERSION = xxhash.xxh32_hexdigest(b"".join(map(Path.read_bytes, _SHARED)))
_compiling = threading.RLock()


def _compiled(function: F, **options: Any) -> F:
    function.__qualname__ += f"_{_VERSION}"  # Numba names the cache's files after this
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    loop: Any = numba.njit(function, **options)
    if loop is not function:  # it is the same if compiling has been turned off
        with suppress(RuntimeError):  # there is no folder to write in, so each run compiles
            loop.enable_caching()
            loop.compile = partial(_in_turn, loop, loop.compile)
    return loop  # type: ignore[no-any-return]


def _in_turn(loop: Any, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
    """Two processes that cache a loop at once could file one signature's code under the other."""
    misses = loop.stats.cache_misses.total()
    try:
        with _compiling, FileLock(Path(loop.stats.cache_path, f"{loop.__qualname__}.lock")):
            return load_or_compile(signature)
    except OSError:  # a full disk need not stop the job
        return load_or_compile(signature)
    finally:
        for watcher in notices.compile_watchers * (loop.stats.cache_misses.total() > misses):
            watcher()


def _decorator(**options: Any) -> Callable[[F], F]:
    return partial(_compiled, **options)


# Strict IEEE arithmetic, for code whose ties must fall the same way wherever it is called.
jit = _decorator()
jit_fast = _decorator(fastmath=_FAST)
# For the parts of a loop, which Python must not call.
jit_inner = _decorator(no_cpython_wrapper=True, forceinline=True)
jit_inline = _decorator(inline="always")  # takes on its caller's arithmetic


def unrolled(dimensions: int) -> Any:
    """A sequence of this length, for a compiled function to take `len` of.

    A tuple's length is part of its type, so loops over a few axes unroll. Beyond four axes one
    general compilation serves.
    """
    return (0,) * dimensions if dimensions <= 4 else np.zeros(dimensions, np.int64)
