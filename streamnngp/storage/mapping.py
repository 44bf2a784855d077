"""Maps a file into memory without keeping it open, as Python's own `mmap` would before 3.13."""

import ctypes
import mmap
import os
import weakref
from functools import cache
from typing import Any


def mapped(path: str) -> memoryview:
    """The file's bytes. They may be changed, and the file stays as it is."""
    descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
    try:
        if os.name != "posix":  # where open files are not scarce
            return memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
        size, access = os.fstat(descriptor).st_size, mmap.PROT_READ | mmap.PROT_WRITE
        if not size:
            raise ValueError("the file is empty")
        address = _library().mmap(None, size, access, mmap.MAP_PRIVATE, descriptor, 0)
    finally:
        os.close(descriptor)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(number := ctypes.get_errno(), os.strerror(number), path)
    # ctypes keeps a type for each length, so one that is longer than any file serves for all.
    content = _Endless.from_address(address)
    weakref.finalize(content, _library().munmap, address, size).atexit = False
    return memoryview(content).cast("B")[:size]


_Endless = ctypes.c_ubyte * 2**40


@cache
def _library() -> Any:
    library, address, size = ctypes.CDLL(None, use_errno=True), ctypes.c_void_p, ctypes.c_size_t
    library.mmap.argtypes = (address, size, *[ctypes.c_int] * 3, ctypes.c_int64)
    library.mmap.restype = address
    library.munmap.argtypes = (address, size)
    return library
