"""The time of a whole file, as its metadata or its name gives it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from itertools import combinations

import numpy as np

from streamnngp import dates
from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.options import Reading
from streamnngp.readers.source import Field, Source

# A name dates the observations only if it is made wholly of these words. So a date of creation or
# processing never does, whatever it is called. TIFF's own DateTime is one of creation.
_SIDES = {"start": "start|begin(?:ning)?|first", "end": "end(?:ing)?|stop|last"}
_SUBJECTS = (
    "coverage|range|granule|sensing|acquisition|acquired|observation|observed|obs|measurement|"
    "sample|scan|scene|image|valid|nominal|temporal"
)
_FILLERS = "date|times?|stamp|utc|of|data|product|period|cent(?:er|re)|system"
_OBSERVED = re.compile(f"(?:{'|'.join((*_SIDES.values(), _SUBJECTS, _FILLERS))})+")
_PLAIN = ("time", "date", "datetime", "timestamp")
_SETTING = re.compile(r"^(\w+)=(.*);$", re.MULTILINE)  # GPM keeps many in one attribute.

_YEAR = r"(?:19|20)\d\d"
_DAY_IN_NAME = re.compile(
    rf"(?<!\d)(?:(?P<day>{_YEAR}(?P<a>[-_.]?)(?:[01]\d|{dates.MONTH_NAME})(?P=a)[0-3]\d"
    rf"|[0-3]\d[-_.]?(?:[0-3]\d|{dates.MONTH_NAME})[-_.]?{_YEAR})"
    rf"|(?P<year>{_YEAR})[-_.]?(?P<ordinal>[0-3]\d\d))"
    r"(?:[-_. Tt]?(?P<hour>[01]\d|2[0-3])(?:(?P<b>[-_:h]?)(?P<minute>[0-5]\d)"
    r"(?:(?P=b)(?P<second>[0-5]\d))?(?!\d|k?m(?![a-z]))|(?<=[\dT]\d\d)|(?=[zZh]|UTC)))?(?!\d)"
)
# Six digits such as 201206 could also be a day of 2020, so they are no month.
_MONTH_IN_NAME = re.compile(r"(?<!\d)(?!\d\d(?:0[1-9]|1[0-2])\d)((?:19|20)\d\d)[-_.]?(\d\d)(?!\d)")
_MADE_ON = re.compile(r"(?<![a-z])(?:[cv]|(?:created|processed|proc|version)[-_]?)$", re.I)
_ACQUIRED_ON = re.compile(r"[._]A$")  # as in NASA's names


def is_of_observations(name: str) -> bool:
    """Whether a time of this name says when the data were observed."""
    return _OBSERVED.fullmatch(_letters(name)) is not None


def attributes(source: Source, value: Field | None) -> dict[str, str]:
    """The file's short attributes as text, and before them the value's, such as a band's tags."""
    found: dict[str, str] = {}
    for name, attribute in (*(value.attrs.items() if value else ()), *source.attrs.items()):
        if len(items := np.ravel(np.asarray(attribute, object))) == 1:
            text = items[0].decode(errors="replace") if isinstance(items[0], bytes) else items[0]
            for key, each in ((name, text), *_SETTING.findall(str(text))):
                found.setdefault(str(key), str(each).strip())
    return found


def attribute(source: Source, name: str, value: Field | None) -> str | None:
    """The attribute or tag that the user names."""
    found = attributes(source, value)
    alike = (text for key, text in found.items() if names.simplify(key) == names.simplify(name))
    return found.get(name) or next(alike, None)


def stated(source: Source, reading: Reading, value: Field | None) -> dict[str, float]:
    """When the observations start and end, or else their one time, by the file's metadata."""
    sides: dict[str, list[str]] = {}
    found = attributes(source, value)
    for name in sorted(found, key=lambda name: "coverage" not in name.lower()):
        side = next((key for key, words in _SIDES.items() if re.search(words, _letters(name))), "")
        is_specific = side or re.search(_SUBJECTS, _letters(name))
        if name == "time" or (is_specific and is_of_observations(name)):
            sides.setdefault(side, []).append(found[name])
    times = {side: _joined(texts, reading.date_order) for side, texts in sides.items()}
    known = {side: time for side, time in times.items() if time is not None}
    return {side: time for side, time in known.items() if side} or known


def plainly_stated(source: Source, reading: Reading, value: Field | None) -> float | None:
    """By an attribute that is called just `date` or `time`, which does not say what it dates."""
    found = attributes(source, value)
    return _joined([found[name] for name in found if _letters(name) in _PLAIN], reading.date_order)


def in_name(source: Source, reading: Reading) -> float | None:
    """None if the name holds no date. A name with several days, or an unclear one, is refused."""
    name = re.split(r"[/\\]", str(source.path).partition("::")[0].rstrip("/"))[-1]
    if reading.time_from_name:
        return _by_pattern(name, reading.time_from_name)
    found = list(_days_in(name, reading.date_order))
    found = [each for each in found if _ACQUIRED_ON.search(name[: each[0]])] or found
    times = [time for at, time in found if not _MADE_ON.search(name[:at])]
    if not found:
        months = (dates.seconds("-".join(each)) for each in _MONTH_IN_NAME.findall(name))
        times = [time for time in months if time is not None]
    if len({time // dates.DAY for time in times}) > 1:
        raise InputError(
            "its name holds several dates; say which is its time with a pattern, as in "
            "--time-from-name _%Y%m%d_, whose first match counts."
        )
    return times[0] if times else None


def _letters(name: str) -> str:
    """GDAL puts a variable's name and `#` before an attribute from netCDF."""
    return re.sub(r"[\W_]", "", name.lower().removeprefix("nc_global#"))


def _joined(texts: list[str], order: str | None) -> float | None:
    """The first date, with the time of day that another of the texts holds if it has none."""
    for day in filter(dates.is_date, texts):
        clocks = (f"{day} {clock}" for clock in texts if re.match(r"\d\d?:\d\d", clock))
        for text in (*clocks, day):
            if (seconds := dates.seconds(text, order)) is not None:
                return seconds
    return None


def _days_in(name: str, order: str | None) -> Iterator[tuple[int, float]]:
    """Where each date starts, and its time."""
    for match in _DAY_IN_NAME.finditer(name):
        day = (match["day"] or f"{match['year']}-{match['ordinal']}").replace("_", "-")
        if day.isdigit() and not re.fullmatch(rf"{_YEAR}[01]\d\d\d", day):
            day = f"{day[:2]}-{day[2:4]}-{day[4:]}"
        clock = ":".join(match[part] or "00" for part in ("hour", "minute", "second"))
        if (seconds := dates.seconds(f"{day} {clock}", order)) is not None:
            yield match.start(), seconds


@lru_cache(maxsize=16)
def _by_pattern(name: str, pattern: str) -> float | None:
    """The first part of the name that fits.

    strptime would make a date of 190026 under %Y%m%d, so a part with every leading zero comes
    first. After that comes one that does not end within a number.
    """
    if not re.search("%[YyG]", pattern):
        raise InputError(f"--time-from-name {pattern} has no year; add %Y or %y to it.")
    found = []
    for start, stop in combinations(range(len(name) + 1), 2):
        if start and name[start - 1 : start + 1].isdigit():
            continue
        with suppress(ValueError, re.error):
            moment = datetime.strptime(name[start:stop], pattern)
            is_short = moment.strftime(pattern).lower() != name[start:stop].lower()
            is_cut = stop < len(name) and name[stop - 1 : stop + 1].isdigit()
            if not (is_short and is_cut):
                seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
                found.append((is_short, is_cut, start, -stop, seconds))
    return min(found)[-1] if found else None
