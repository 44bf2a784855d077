"""Turn CF times and written dates into seconds since 1970 UTC.

cftime and UDUNITS read as much as they can of the date in `UNIT since DATE`, and ignore the rest.
Here all of it must be understood.
"""

from __future__ import annotations

import re
from datetime import datetime

import numpy as np

from streamnngp import dates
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
    r"weeks?": 604800.0,
}
_DIGITS = re.compile(
    r"((?:yy){1,2}(?:mmdd|mm|ddd|doy)|(?:ddmm|mmdd)(?:yy){1,2})(hh(?:mm(?:ss)?)?)?"
)
_CODES = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d", "ddd": "%j", "doy": "%j"}
_FORM = re.compile(r"\b([dmy])\1*[-/.:_ ]([dmy])\2*[-/.:_ ]([dmy])")
_ZONE_IN_TITLE = re.compile(r"(?i:UTC|GMT) ?[-+]\d[\d:]*|(?<![A-Za-z])[A-Z]{2,4}T$")
_SINCE = re.compile(r"(\w+)\s+(?:since|after|from|ref)\s+(.+)", re.IGNORECASE)
# The spans, in seconds, of which a producer's times are likely to be multiples.
_ROUND_SPANS = (1, 60, 300, 600, 900, 1800, 3600, 21_600, dates.DAY)
# CF allows any year first, such as 1 or -4713, and a year alone.
_YEAR = re.compile(r"[-+]?\d{1,4}(?=([-/.])\d\d?\1\d\d?(?!\d))|\d{4}(?=(-\d\d?)?$)")
_LEAP_YEAR = "2000"  # It stands in for that year, as it has every day that any year has.
_UNSIGNED_ZONE = re.compile(r"(:[\d.]+) +(?=\d[\d:]*( UTC)?$)", re.IGNORECASE)
# CF allows no such zone, and its libraries ignore one, so what the producer meant is unknown.
_ABBREVIATED_ZONE = re.compile(r"[\d ](?!GMT)[A-Z]{2,4}T$")
# Leap seconds, of which UTC and TAI differ by 37, are ignored.
_STANDARD = ("", "standard", "gregorian", "utc", "tai", "iso8601")
_PROLEPTIC, _JULIAN = "proleptic_gregorian", "julian"
_DAY_1970 = 2_440_588  # its Julian day number
_REFORM = 1582
_FIRST_JULIAN_YEAR = -4712  # of Julian day numbers, if there is a year 0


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
    if _digits_form(field.units):
        numbers = np.asarray(numbers, np.float64)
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
    epoch = seconds_at(match[2], calendar_of(field.path, stated), order)
    if epoch is None:
        raise InputError(
            f"the units of {field.path}, {field.units!r}, hold no date that is wholly understood; "
            "write it as in 2020-01-31 12:00:00."
        )
    return counted(numbers, step, epoch)


def counted(numbers: np.ndarray, step: float, start: float = 0.0) -> np.ndarray:
    """The seconds at so many steps from the start.

    A number in single precision stands for a stretch of time, which can be minutes long. It is
    taken to be the roundest instant in that stretch.
    """
    seconds = found = np.asarray(numbers, np.float64) * step + start
    if numbers.dtype == np.float32:
        with np.errstate(invalid="ignore", over="ignore"):
            reach = 0.501 * step * np.spacing(np.abs(numbers)).astype(np.float64)
            for span in _ROUND_SPANS:
                nearest = span * np.round(seconds / span)
                found = np.where(np.abs(nearest - seconds) <= reach, nearest, found)
    return found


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


def zone_of(field: Field) -> int:
    """The seconds east of a zone that a heading names, as in `time (UTC+10)`. Otherwise 0."""
    found = _ZONE_IN_TITLE.search(field.units or "") or _ZONE_IN_TITLE.search(field.name)
    # In a name that is all capitals, such as START, the last letters are a word and not a zone.
    if not found or (found[0] == field.name):
        return 0
    if (east := dates.offset(found[0])) is None and found[0] == field.units:
        raise InputError(
            f"{field.path} is in the time zone {found[0]}, which is unknown or has several "
            "meanings; write an offset such as (UTC-5) in its heading."
        )
    return east or 0


class DateReader:
    """Reads one field's written dates, and remembers whether its days come before its months."""

    def __init__(self, field: Field, order: str | None) -> None:
        self.field, self.digits = field, _digits_form(field.units)
        form = _FORM.search(f"{field.units} {field.name}".lower().replace("_", " "))
        self.has_form = form is not None and len(set(form.groups())) == 3
        self.order = "".join(form.groups()) if form and self.has_form else order

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """NaN where a label is not a date. Times without a zone are in UTC."""
        texts = list(dict.fromkeys(labels))
        self.order = self.order or dates.order_shown(texts)
        zone = zone_of(self.field)
        known = {text: self._read(text, zone) for text in texts}
        return np.array([known[label] for label in labels], np.float64)

    def _read(self, text: str, zone: int) -> float | None:
        if self.digits and text.isdigit():
            return _from_digits(text, *self.digits, zone)
        if self.has_form:  # Only the heading tells 01:06:00 from a time of day.
            text = re.sub(r"^(\d+)[: ](\d+)[: ]", r"\1/\2/", text)
        return dates.seconds(text, self.order, zone)


def _from_digits(text: str, form: str, count: int, zone: int) -> float | None:
    """A number has lost its leading zeros. strptime knows no hour 24, so the hours are added."""
    day_form, has_clock, rest = form.partition("%H")
    text, cut = text.zfill(count), count - len(has_clock + rest)
    try:
        day = datetime.strptime(text[:cut], day_form)
    except ValueError:
        return None
    return dates.seconds(f"{day.date()} {text[cut:]}", zone=zone) if len(text) == count else None


def calendar_of(name: str, stated: str) -> str:
    """Refuses a model's calendar."""
    calendar = stated.lower().replace(" ", "_")
    if calendar not in (*_STANDARD, _PROLEPTIC, _JULIAN):
        raise InputError(
            f"{name} is in the {stated} calendar, whose dates are not real ones; "
            "pick a step by position with --select, or convert the calendar first."
        )
    return "standard" if calendar in _STANDARD else calendar


def seconds_at(text: str, calendar: str, order: str | None) -> float | None:
    """None if the text is no date. `order` says how to read one that has its year last."""
    text = _UNSIGNED_ZONE.sub(r"\1 +", text.strip())
    if year := _YEAR.match(text):
        text = _LEAP_YEAR + (text[year.end() :] or "-01")
    found = dates.parts(text, order) or dates.parts(text)
    if not found or _ABBREVIATED_ZONE.search(text):
        return None
    day, time = found
    number = _day_number(int(year[0]) if year else day.year, day.month, day.day, calendar)
    return None if number is None else dates.DAY * (number - _DAY_1970) + time


def _day_number(year: int, month: int, day: int, calendar: str) -> int | None:
    import cftime

    if calendar == _JULIAN and year > _REFORM:  # nobody has counted so since; it is a wrong label
        calendar = "standard"
    cycles = 0
    if year < 1 and calendar != _PROLEPTIC:
        if not year:  # which marks a climatology
            return None
        year += year != _FIRST_JULIAN_YEAR
        calendar, cycles = _JULIAN, 2500  # of four years; cftime warns of years before the first
    try:
        date = cftime.datetime(year + 4 * cycles, month, day, calendar=calendar)
    except ValueError:
        return None
    return int(date.toordinal()) - 1461 * cycles
