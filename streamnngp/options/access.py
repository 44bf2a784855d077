"""`--storage-option`, which often holds credentials. No message may repeat its values."""

import json
import keyword
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Annotated, Any, TypedDict

from streamnngp.errors import InputError
from streamnngp.options.option import Option

_CREDENTIAL = re.compile(r"(?i)key|secret|token|pass|user|account|_id$")


class StorageOptions(dict[str, Any]):
    """Keyword arguments for fsspec, which do not show when they are printed."""

    def __repr__(self) -> str:
        return "<storage options>"

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))


_current: ContextVar[Mapping[str, Any]] = ContextVar("storage_options")


@contextmanager
def using(options: Mapping[str, Any] | None) -> Iterator[None]:
    """Each `Address` and `Reading` that is made inside keeps these, and takes them to its tasks."""
    token = _current.set(options or current())
    try:
        yield
    finally:
        _current.reset(token)


def current() -> StorageOptions:
    return StorageOptions(_current.get({}))


def _parsed(option: str, given: Any) -> StorageOptions:
    if not isinstance(given, Mapping):
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        given = dict(_pair(str(each)) for each in (given if is_list else [given]))
    if not all(str(key).isidentifier() and not keyword.iskeyword(key) for key in given):
        raise InputError(f"{option} needs an argument's name and its value, as in anon=true.")
    return StorageOptions(given)


def _pair(text: str) -> tuple[str, Any]:
    """A value is JSON where it can be, but a credential that is all digits is still text."""
    key, equals, written = text.partition("=")
    value: Any = written
    with suppress(ValueError):
        value = json.loads(written.lower() if written in ("True", "False") else written)
    if type(value) in (int, float) and _CREDENTIAL.search(key):
        value = written
    return key.strip() if equals else "", value


class AccessOptions(TypedDict, total=False):
    storage_option: Annotated[
        Mapping[str, Any] | Sequence[str] | None,
        Option(
            "KEY=VALUE",
            "Passed to fsspec for each URL, as in anon=true. It is never stored or printed.",
            _parsed,
            repeated=True,
        ),
    ]
