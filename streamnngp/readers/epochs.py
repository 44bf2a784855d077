"""The date in CF's `UNIT since DATE`, as seconds since 1970.

cftime and UDUNITS read as much of a date as they can, and ignore the rest. Here all of it must be
understood.
"""

from __future__ import annotations

import re

from streamnngp.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATES = (
    r"(?P<day>\d\d?)(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<year>\d{4})",
    r"(?P<year>[-+]?\d{1,4})(?P<sign>[-/.])(?P<month>\d\d?)(?P=sign)(?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<day>\d\d?)[- ]?(?P<name>[a-z]{3})[a-z]{0,6}[-, ]{0,2}(?P<year>\d{4})",
    r"(?P<name>[a-z]{3})[a-z]{0,6}\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    r"(?P<year>\d{4})(?:-(?P<month>\d\d?))?$",
)
_CLOCK = re.compile(
    r"(?:,?[ t_]"
    r"(?:(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d{0,12})?))?)?"
    r"|(?P<packed>\d{4}(?:\d\d)?)))?"
    r" ?(?:\(?(?:z|utc?|gmt|tai)\)?)?"
    r"(?:(?P<sign> ?[-+]| )(?:(?P<hours>\d\d?)(?::(?P<minutes>\d\d?))?|(?P<both>\d{3,4})))?"
    r"(?: utc)?"
)
# Leap seconds, of which UTC and TAI differ by 37, are ignored.
_STANDARD = ("", "standard", "gregorian", "utc", "tai", "iso8601")
_PROLEPTIC, _JULIAN = "proleptic_gregorian", "julian"
_DAY_1970 = 2_440_588  # its Julian day number
_REFORM = 1582
_FIRST_JULIAN_YEAR = -4712  # of Julian day numbers, if there is a year 0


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
    text = " ".join(text.lower().split())
    for form in _DATES:
        if (date := re.match(form, text)) and (clock := _CLOCK.fullmatch(text, date.end())):
            day, time = _day_number(date.groupdict(), calendar, order), _time_of_day(clock)
            return None if day is None or time is None else 86400.0 * (day - _DAY_1970) + time
    return None


def _day_number(parts: dict[str, str], calendar: str, order: str | None) -> int | None:
    import cftime

    year, month, day = (int(parts.get(name) or 1) for name in ("year", "month", "day"))
    if "name" in parts:
        month = _MONTHS.index(parts["name"]) + 1 if parts["name"] in _MONTHS else 0
    if "mark" in parts:
        if day != month and max(day, month) <= 12 and parts["mark"] != "." and not order:
            raise InputError(
                "the date in the units of its times may have its day or its month first; give "
                "--date-order dmy or --date-order mdy."
            )
        if month > 12 or (order == "mdy" and day <= 12):
            day, month = month, day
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


def _time_of_day(clock: re.Match[str]) -> float | None:
    """In UTC."""
    parts = re.findall("..", clock["packed"] or "") or clock.group("hour", "minute", "second")
    hour, minute, second = (float(each or 0) for each in (*parts, 0)[:3])
    zone = (
        clock.group("hours", "minutes") if clock["hours"] else divmod(int(clock["both"] or 0), 100)
    )
    hours, minutes = (int(each or 0) for each in zone)
    if hour > 24 or max(minute, minutes) > 59 or second >= 61 or hours > 14:
        return None
    ahead = (3600 * hours + 60 * minutes) * (-1 if "-" in (clock["sign"] or "") else 1)
    return 3600 * hour + 60 * minute + second - ahead
