"""The one way that loops are compiled.

Compiled functions are single-threaded and release the GIL, as tasks supply the parallelism.
They check no bounds, so their callers must get the shapes right.

Compiling is most of a first run's time, and allocating arrays or counting references to them adds
much to it. So the common loops are given their arrays by a plain function, and return none.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from streamnngp.numerics.code_cache import cached

F = TypeVar("F", bound=Callable[..., Any])
# May reorder and fuse arithmetic, but still honours NaN and infinity.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def _register_types_in_turn() -> None:
    """Numba can give one type two numbers, if two threads first meet it at once.

    Every later call with that type then misses its compiled code, and spends half a millisecond
    under Python's lock to find it.
    """
    registry: Any = type(numba.types.Type)
    if register := getattr(registry, "_intern", None):
        lock = threading.RLock()

        def in_turn(kind: Any, instance: Any) -> Any:
            with lock:
                return register(kind, instance)

        registry._intern = in_turn


_register_types_in_turn()


def _decorator(**options: Any) -> Callable[[F], F]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compile_lazily = numba.njit(**options)
    return cast("Callable[[F], F]", lambda function: cached(compile_lazily(function)))


# Strict IEEE arithmetic, for code whose ties must fall the same way wherever it is called.
jit = _decorator(_nrt=False)
jit_fast = _decorator(_nrt=False, fastmath=_FAST)
# For the parts of a loop, which Python must not call.
jit_inner = _decorator(_nrt=False, no_cpython_wrapper=True, forceinline=True)
jit_inline = _decorator(inline="always")  # takes on its caller's arithmetic
# For loops that few jobs need, and that make their own arrays.
jit_allocating = _decorator()
jit_allocating_fast = _decorator(fastmath=_FAST)


def unrolled(dimensions: int) -> Any:
    """A sequence of this length, for a compiled function to take `len` of.

    A tuple's length is part of its type, so loops over a few axes unroll. Beyond four axes one
    general compilation serves.
    """
    return (0,) * dimensions if dimensions <= 4 else np.zeros(dimensions, np.int64)
