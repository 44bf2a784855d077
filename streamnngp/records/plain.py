"""Typed records to plain JSON and back. Their annotations say what is stored."""

import json
from typing import Any, TypeVar

import msgspec
import numpy as np

T = TypeVar("T")


def plain(record: Any) -> Any:
    return msgspec.to_builtins(record, enc_hook=lambda array: array.tolist())


def as_read_back(record: Any) -> Any:
    """With lists in place of tuples, so that it equals what a later command will read."""
    return json.loads(json.dumps(plain(record)))


def typed(content: Any, kind: type[T]) -> T:
    """Raises ValueError if the content is not of that kind."""
    return msgspec.convert(
        content, kind, str_keys=True, dec_hook=lambda _, values: np.array(values, float)
    )
