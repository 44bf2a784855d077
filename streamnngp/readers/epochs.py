"""The date in CF's `UNIT since DATE`, as seconds since 1970.

cftime and UDUNITS read as much of a date as they can, and ignore the rest. Here all of it must be
understood.
"""

from __future__ import annotations

import re

from streamnngp import dates
from streamnngp.errors import InputError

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
