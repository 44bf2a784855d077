"""Turn CF times and written dates into seconds since 1970 UTC."""

from __future__ import annotations

import re
from datetime import datetime

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.source import Field

_SECONDS = {
    r"ns|nanoseconds?": 1e-9,
    r"us|microseconds?": 1e-6,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_SINCE = re.compile(r"(\w+)\s+since\s+(.+)", re.IGNORECASE)
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_YEAR_LAST = r"^(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d)"
_WRITTEN_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{8}}(?:T|$)|\d{{4}}-\d\d$|{_YEAR_LAST}"
    rf"|(\w+,? )?\d\d?\w{{0,2}}[-. ]*{_MONTH_NAME}\w*[-., ]*\d\d"
    rf"|(\w+,? )?{_MONTH_NAME}\w*\.? \d\d?\w{{0,2}},? \d{{4}}"
)


def is_date(text: str) -> bool:
    return _WRITTEN_DATE.match(text) is not None


def has_epoch(field: Field) -> bool:
    return _SINCE.match(field.units or "") is not None


def seconds_in(units: str | None) -> float | None:
    """The length of a unit of time, or None if `units` is not one."""
    for spellings, seconds in _SECONDS.items():
        if re.fullmatch(spellings, units or "", re.IGNORECASE):
            return seconds
    return None


def from_cf(numbers: np.ndarray, field: Field) -> np.ndarray:
    """Decode numbers whose units are `UNIT since DATE`."""
    import cftime

    match = _SINCE.match(field.units or "")
    step = seconds_in(match[1]) if match else None
    if match is None or step is None:
        raise InputError(
            f"{field.path} cannot be read as time, since its units are {field.units!r}; "
            "use dates, or numbers with units such as 'days since 2020-01-01'."
        )
    calendar = field.text("calendar").lower() or "standard"
    if calendar not in _REAL_CALENDARS:
        raise InputError(
            f"{field.path} is in the {calendar} calendar, whose dates are not real ones; "
            "pick a step by position with --select, or convert the calendar first."
        )
    try:
        epoch = cftime.date2num(datetime(1970, 1, 1), f"seconds since {match[2]}", calendar)
    except (ValueError, TypeError):
        raise InputError(
            f"the units of {field.path}, {field.units!r}, hold no date; correct them in the file."
        ) from None
    return np.asarray(numbers, np.float64) * step - float(epoch)


def from_datetimes(stamps: np.ndarray) -> np.ndarray:
    return (stamps.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def from_iso(text: str) -> float | None:
    """One date or time in ISO 8601, or None."""
    seconds = _parse(np.array([text], object), "ISO8601")[0]
    return float(seconds) if is_date(text) and np.isfinite(seconds) else None


class DateReader:
    """Reads one field's written dates, and remembers whether its days come before its months."""

    def __init__(self, name: str, order: str | None) -> None:
        self.name = name
        self.order = order

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """NaN where a label is not a date. Times without a zone are in UTC."""
        import pandas as pd

        codes, texts = pd.factorize(labels)
        dated = np.array([is_date(text) for text in texts], bool)
        seconds = np.where(dated, _parse(texts, "ISO8601"), np.nan)
        rest = dated & np.isnan(seconds)
        if rest.any():
            self.order = self.order or self._infer_order(texts[rest])
            rewritten = [re.sub(_YEAR_LAST, self._year_first, text) for text in texts[rest]]
            seconds[rest] = _parse(np.array(rewritten, object), "mixed")
        return seconds[codes]

    def _infer_order(self, texts: np.ndarray) -> str | None:
        found = [match for text in texts if (match := re.match(_YEAR_LAST, text))]
        if any(int(match[1]) > 12 or match[2] == "." for match in found):
            return "dmy"
        if any(int(match[3]) > 12 for match in found):
            return "mdy"
        for match in found:
            if int(match[1]) != int(match[3]):
                raise InputError(
                    f"the date {match[0]!r} in {self.name} may have its day or its month first; "
                    "give --date-order dmy or --date-order mdy."
                )
        return None

    def _year_first(self, match: re.Match[str]) -> str:
        day, month = (match[1], match[3]) if self.order == "dmy" else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.strptime(match[4], "%y").year
        # Given month 13, pandas would quietly exchange the day and the month.
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "no date"


def _parse(texts: np.ndarray, style: str) -> np.ndarray:
    import pandas as pd

    stamps = pd.to_datetime(texts, format=style, utc=True, errors="coerce")
    return from_datetimes(stamps.tz_localize(None).to_numpy())
