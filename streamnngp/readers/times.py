"""Turn CF times and written dates into seconds since 1970 UTC."""

from __future__ import annotations

import re
from datetime import datetime

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import epochs
from streamnngp.readers.source import Field

_SECONDS = {
    r"ns|nanoseconds?": 1e-9,
    r"us|microseconds?": 1e-6,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
    r"weeks?": 604800.0,
}
_DIGITS = re.compile(
    r"((?:yy){1,2}(?:mmdd|mm|ddd|doy)|(?:ddmm|mmdd)(?:yy){1,2})(hh(?:mm(?:ss)?)?)?"
)
_CODES = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d", "ddd": "%j", "doy": "%j"}
_ORDERS = {"dmy": r"dd?[-/. ]mm?[-/. ]yy", "mdy": r"mm?[-/. ]dd?[-/. ]yy"}
_SINCE = re.compile(r"(\w+)\s+(?:since|after|from|ref)\s+(.+)", re.IGNORECASE)
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_YEAR_LAST = r"^(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d)"
_WRITTEN_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{8}}(?:T|$)|[12]\d{{13}}$|"
    rf"\d{{4}}-\d\d$|{_YEAR_LAST}"
    rf"|(\w+,? )?\d\d?\w{{0,2}}[-. ]*{_MONTH_NAME}\w*[-., ]*\d\d"
    rf"|(\w+,? )?{_MONTH_NAME}\w*\.? \d\d?\w{{0,2}},? \d{{4}}"
)


def is_date(text: str) -> bool:
    return _WRITTEN_DATE.match(text) is not None


def is_time(field: Field) -> bool:
    return field.kind == "time" or has_epoch(field) or _digits_form(field.units) is not None


def has_epoch(field: Field) -> bool:
    return _SINCE.match(field.units or "") is not None


def seconds_in(units: str | None) -> float | None:
    """The length of a unit of time, or None if `units` is not one."""
    for spellings, seconds in _SECONDS.items():
        if re.fullmatch(spellings, units or "", re.IGNORECASE):
            return seconds
    return None


def from_numbers(numbers: np.ndarray, field: Field, order: str | None) -> np.ndarray:
    """Decode numbers whose units are `UNIT since DATE`, or a form such as `yyyymmdd`."""
    numbers = np.asarray(numbers, np.float64)
    if _digits_form(field.units):
        days, codes = np.unique(np.floor(numbers), return_inverse=True)
        labels = np.array([f"{each:.0f}" for each in days], object)
        fraction = 86400 * (numbers % 1) if "%f" in str(field.units) else 0
        return np.asarray(DateReader(field, order)(labels)[codes] + fraction)
    match = _SINCE.match(field.units or "")
    step = seconds_in(match[1]) if match else None
    if match is None or step is None:
        raise InputError(
            f"{field.path} cannot be read as time, since its units are {field.units!r}; "
            "use dates, or numbers with units such as 'days since 2020-01-01'."
        )
    stated = "user-defined" if "month_lengths" in field.attrs else field.text("calendar")
    epoch = epochs.seconds_at(match[2], epochs.calendar_of(field.path, stated), order)
    if epoch is None:
        raise InputError(
            f"the units of {field.path}, {field.units!r}, hold no date that is wholly understood; "
            "write it as in 2020-01-31 12:00:00."
        )
    return numbers * step + epoch


def _digits_form(units: str | None) -> tuple[str, int] | None:
    """For units such as `yyyymmddhh`: the format that parses them, and their number of digits."""
    text = "yyyymmdd" if (units or "").startswith("day as %Y%m%d") else (units or "").lower()
    if not (match := _DIGITS.fullmatch(text)):
        return None
    parts = re.findall("yyyy|yy|ddd|doy|mm|dd", match[1])
    clock = "%H%M%S"[: len(match[2] or "")]
    return "".join(_CODES[each] for each in parts) + clock, len(text)


def from_datetimes(stamps: np.ndarray) -> np.ndarray:
    return (stamps.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def from_iso(text: str) -> float | None:
    """One date or time in ISO 8601, or None."""
    seconds = _parse(np.array([text], object), "ISO8601")[0]
    return float(seconds) if is_date(text) and np.isfinite(seconds) else None


class DateReader:
    """Reads one field's written dates, and remembers whether its days come before its months."""

    def __init__(self, field: Field, order: str | None) -> None:
        self.name, self.form = field.path, _digits_form(field.units)
        units = (field.units or "").lower()
        self.order = next((key for key, form in _ORDERS.items() if re.match(form, units)), order)

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """NaN where a label is not a date. Times without a zone are in UTC."""
        import pandas as pd

        codes, texts = pd.factorize(labels)
        if self.form:  # a number has lost its leading zeros
            padded = [text.zfill(self.form[1]) if text else "" for text in texts]
            return _parse(np.array(padded, object), self.form[0])[codes]
        texts = np.array([re.sub(r"(?<=-\d\d)_(?=\d)", "T", text) for text in texts], object)  # WRF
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
