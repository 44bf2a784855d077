"""Maps a file into memory without keeping it open, as Python's own `mmap` would before 3.13."""

import ctypes
import mmap
import os
from functools import cache
from typing import Any, NamedTuple

_HEAD = 4096


class Mapped(NamedTuple):
    content: memoryview  # it may be changed, and the file stays as it is
    # The first bytes. Touching the content may wait for the disk, and would hold Python's lock.
    head: bytes

    def release(self) -> None:
        """Leave the pages to the operating system's cache until they are next read.

        Any change to the content may be lost.
        """
        if isinstance(pages := self.content.obj, _Pages):
            _library().madvise(pages, pages.size, mmap.MADV_DONTNEED)


def mapped(path: str) -> Mapped:
    descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
    try:
        if not (head := os.read(descriptor, _HEAD)):
            raise ValueError("the file is empty")
        if os.name != "posix":  # where open files are not scarce
            return Mapped(memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY)), head)
        size, access = os.lseek(descriptor, 0, os.SEEK_END), mmap.PROT_READ | mmap.PROT_WRITE
        address = _library().mmap(None, size, access, mmap.MAP_PRIVATE, descriptor, 0)
    finally:
        os.close(descriptor)
    if address == _FAILED:
        raise OSError(number := ctypes.get_errno(), os.strerror(number), path)
    pages = _Pages.from_address(address)
    pages.size, pages.unmap = size, _library().munmap
    return Mapped(memoryview(pages).cast("B")[:size], head)


class _Pages(ctypes.Array[ctypes.c_ubyte]):
    """ctypes keeps a type for each length, so one that is longer than any file serves for all."""

    _type_, _length_ = ctypes.c_ubyte, 2**40
    size: int
    unmap: Any  # its own, as this module's names may be gone when Python exits

    def __del__(self) -> None:
        self.unmap(self, self.size)


_FAILED = ctypes.c_void_p(-1).value


@cache
def _library() -> Any:
    library, address, size = ctypes.CDLL(None, use_errno=True), ctypes.c_void_p, ctypes.c_size_t
    library.mmap.argtypes = (address, size, *[ctypes.c_int] * 3, ctypes.c_int64)
    library.mmap.restype = address
    library.munmap.argtypes = (address, size)
    library.madvise.argtypes = (address, size, ctypes.c_int)
    return library
