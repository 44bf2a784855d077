"""Keeps compiled code between runs. It differs from Numba's own cache in four ways.

- Code is stale once any file that others call has changed. Numba looks only at a function's own.
- Each signature has a file to itself. With a shared index, two processes could mix theirs up.
- Loading does not wait for the whole compiler to be imported, nor for an unused allocator.
- Where nothing can be written, code is compiled for each run.
"""

import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core import event, serialize
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys

from streamnngp.numerics import compiling

CALLED_FROM_OTHER_FILES = ("cells", "correlation", "jit", "lanes", "randomness", "trees")


def cached(dispatcher: Any) -> Any:
    if hasattr(dispatcher, "_cache"):  # it is a plain function if compiling has been turned off
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


class _Cache(NullCache):
    def __init__(self, function: Any) -> None:
        self.function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            payload = pickle.loads(saved := self._path(signature, context.codegen()).read_bytes())
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            return None
        if b"NRT_" in saved or b"nrt_" in saved:  # it names a function of Numba's allocator
            rtsys.initialize(context)
        return _keeper(self.function).rebuild(context, payload)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(RuntimeError, OSError):  # there is no folder to write in, or it is full
            keeper, path = _keeper(self.function), self._path(signature, compiled.codegen)
            if not keeper.check_cachable(compiled):
                return
            for stale in set(path.parent.glob(f"{path.stem.rpartition('-')[0]}-*.nbc")) - {path}:
                stale.unlink()
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            partial.write_bytes(serialize.dumps(keeper.reduce(compiled)))
            partial.replace(path)

    def _path(self, signature: Any, codegen: Any) -> Path:
        source = Path(self.function.__code__.co_filename)
        use = repr((signature, codegen.magic_tuple(), sys.version))
        digests = f"{xxhash.xxh3_64_hexdigest(use.encode())}-{_version(source)}"
        folder = _keeper(self.function).locator.get_cache_path()
        return Path(folder, f"{source.stem}.{self.function.__name__}-{digests}.nbc")


@cache
def _keeper(function: Any) -> Any:
    """Numba's own choice of a folder, and its way to turn code into bytes."""
    return CompileResultCacheImpl(function)


@cache
def _version(source: Path) -> str:
    files = [source, *(Path(__file__).with_name(f"{x}.py") for x in CALLED_FROM_OTHER_FILES)]
    contents = [numba.__version__.encode(), *(file.read_bytes() for file in files)]
    return xxhash.xxh3_64_hexdigest(b"".join(contents))


class _Listener(event.Listener):
    def on_start(self, happening: Any) -> None:
        compiling.note(begins=True)

    def on_end(self, happening: Any) -> None:
        compiling.note(begins=False)


event.register("numba:compile", _Listener())
