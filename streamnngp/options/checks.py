"""Turns an option's value, typed or passed, into a checked one. Errors name it by its flag."""

import difflib
import math
import operator
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from datetime import timedelta
from pathlib import Path
from typing import Any

from streamnngp import dates
from streamnngp.errors import InputError

Check = Callable[[str, Any], Any]
CYCLES = {"month": 1, "year": 12}  # in months; steps may start again with each
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")  # one letter would be a Windows drive


def anything(option: str, value: Any) -> Any:
    """For a value that only its user can check, such as a file."""
    return value


def text(option: str, value: Any) -> Any:
    """One word or number."""
    if isinstance(value, bool | bytes | list | tuple | Mapping | Set):
        raise InputError(f"{option} cannot be {value!r}; give it as text.")
    return value


def switch(option: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{option} cannot be {value!r}; use True or False.")
    return bool(value)


def path(option: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{option} cannot be {value!r}; give a file's name.")
    return value


def local_path(option: str, value: Any) -> Any:
    if URL.match(str(path(option, value))):
        raise InputError(f"{option} cannot be a URL; name a place on this machine's disks.")
    return value


def place(option: str, file: Any) -> str:
    """A URL, or a path that means the same in any folder."""
    file = os.fspath(path(option, file))
    if re.search(r"://([^/]*@|.*\?)", file):
        raise InputError(
            f"The store remembers {option}, so its URL cannot hold a login or a query; use "
            "~/.netrc, or download the file."
        )
    return str(file if "://" in file else Path(os.path.expanduser(file)).absolute())  # noqa: PTH111


def choice(option: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise InputError(f"{option} cannot be {value!r}{hint}; use one of {', '.join(choices)}.")
    return str(value)


def integer(option: str, value: Any, least: int, most: int) -> int:
    whole = isinstance(value, str) or (isinstance(value, float) and value.is_integer())
    try:
        number = int(value) if whole else operator.index(value)
    except (TypeError, ValueError):
        number = least - 1
    if value is True or not least <= number <= most:  # False can stand for none, as in draws=False
        raise InputError(
            f"{option} cannot be {value}; use a whole number from {least} to {most:,}."
        )
    return number


def number(option: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    try:
        result = float(value)
    except (TypeError, ValueError):
        result = math.nan
    if value is True or not (math.isfinite(result) and least <= result <= most):
        bounds = f" from {least:g} to {most:g}" if math.isfinite(most) else ""
        raise InputError(f"{option} cannot be {value}; use a finite number{bounds}.")
    return result


def integer_from(least: int, most: int) -> Check:
    return lambda option, value: integer(option, value, least, most)


def number_from(least: float, most: float) -> Check:
    return lambda option, value: number(option, value, least, most)


def positive(option: str, value: Any) -> float:
    if (result := number(option, value)) <= 0:
        raise InputError(f"{option} cannot be {value}; use a number above 0.")
    return result


def parts(option: str, value: Any, form: str) -> list[Any]:
    """The items of a sequence or of text with commas, as many as `form` has."""
    items = value.split(",") if isinstance(value, str) else value
    items = list(items) if isinstance(items, Iterable) else []
    if len(items) != len(form.split(",")):
        raise InputError(f"{option} cannot be {value}; give it as {form}.")
    return items


def region(option: str, value: Any) -> list[float]:
    """West, east, south and north."""
    return [number(option, each) for each in parts(option, value, "W,E,S,N")]


def names(value: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(",") if name.strip())
    return None if value is None else tuple(value)


def several(option: str, value: Any) -> Any:
    """Text with commas, or a sequence."""
    if isinstance(value, bytes | Mapping) or not isinstance(value, Iterable):
        raise InputError(f"{option} cannot be {value!r}; give names, in a list or with commas.")
    return value if isinstance(value, str) else tuple(value)


def as_time(value: Any) -> float | None:
    """Seconds since 1970 of an unambiguous date, which is in UTC unless it says otherwise."""
    try:
        return dates.seconds(str(value))
    except InputError:
        return None


def moment(option: str, value: Any) -> float:
    if (seconds := as_time(value)) is None:
        raise InputError(f"{option} cannot be {value}; give a time such as 2024-06-30T12:00.")
    return seconds


def duration(option: str, value: Any) -> float:
    """In seconds."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    else:
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-z]+)\s*", str(value).lower())
        seconds = float(match[1]) * _SECONDS.get(match[2], 0) if match else 0
    if not 0 < seconds < math.inf:
        raise InputError(f"{option} cannot be {value}; give a duration such as 8d, 36h or 90min.")
    return seconds


def months(value: Any) -> int:
    """How many calendar months a span such as 3mo or 1y has, or 0 if it is of another kind."""
    match = re.fullmatch(r"(\d{0,4})\s*(?:(mo|months?)|y|years?)", str(value).strip().lower())
    return int(match[1] or 1) * (1 if match[2] else 12) if match else 0


def span(option: str, value: Any) -> str:
    """A duration or some calendar months, in the largest whole unit."""
    if count := months(value):
        return f"{count}mo" if count % 12 else f"{count // 12}y"
    if (seconds := duration(option, value)) < 1 or seconds % 1:
        raise InputError(f"{option} cannot be {value}; give whole seconds, as in 1d, 6h or 1mo.")
    unit = next(each for each in ("d", "h", "min", "s") if seconds % _SECONDS[each] == 0)
    return f"{int(seconds // _SECONDS[unit])}{unit}"


def time_step(option: str, value: Any) -> str:
    """A span, and after any @ the time at which one starts, or the cycle with which they do."""
    if "@" not in str(value):
        return span(option, value)
    length, _, start = str(value).partition("@")
    if start in CYCLES:
        is_sound = not months(length) and duration(option, length) <= CYCLES[start] * 15 * dates.DAY
    else:
        day = "01" if months(length) else r"\d\d(T\d\d:\d\d)?"
        is_sound = bool(re.fullmatch(rf"\d{{4}}-\d\d-{day}", start)) and as_time(start) is not None
    if not is_sound:
        raise InputError(
            f"{option} cannot be {value}; give a step's first day, as in 7d@2024-01-01 or "
            "3mo@2023-12-01, or give steps that start again, as in 8d@year or 10d@month."
        )
    return f"{span(option, length)}@{start}"


def step_start(option: str, value: Any) -> str:
    """A duration, which may be 0."""
    if re.fullmatch(r"0+(s|min|h|d)?", str(value)) or value == timedelta(0):
        return "0s"
    return span(option, timedelta(seconds=duration(option, value)))


def size(option: str, value: int | str) -> int:
    from dask.utils import parse_bytes

    try:
        count = parse_bytes(value) if any(map(str.isdigit, str(value))) else 0
    except (ValueError, OverflowError, AttributeError):
        count = 0
    if count <= 0:
        raise InputError(f"{option} cannot be {value}; give a size such as 4GB or 1500MB.")
    return count
