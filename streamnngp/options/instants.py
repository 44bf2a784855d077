"""`--when`: one time, or a range of them."""

import calendar
from datetime import UTC, datetime
from typing import Any, NamedTuple

from streamnngp.errors import InputError
from streamnngp.options import checks

_MOST = 1_000_000
_DAY = 86_400


class Instants(NamedTuple):
    times: tuple[float, ...]  # seconds since 1970, ascending
    step: float  # seconds

    @property
    def labels(self) -> tuple[str, ...]:
        """For the names of files."""
        return tuple(label(time, self.step) for time in self.times)


def checked(option: str, value: Any) -> float | Instants:
    if not (isinstance(value, str) and value.count("/") == 2):
        return checks.moment(option, value)
    first, last, span = (part.strip() for part in value.split("/"))
    if (start := checks.as_time(first)) is None or (end := checks.as_time(last)) is None:
        raise InputError(
            f"{option} cannot be {value}; give a time such as 2024-06-30T12:00, or a range such "
            "as 2024-06-01/2024-06-30/1d."
        )
    if end < start:
        raise InputError(f"{option} cannot be {value}, which ends before it starts.")
    if (span := checks.time_step(f"{option}'s step", span)) == checks.MONTH:
        later = (_months_after(start, count) for count in range(int((end - start) / 28 / _DAY) + 1))
        times, step = [time for time in later if time <= end], float(_DAY)
    elif (count := int((end - start) // (step := checks.duration(option, span))) + 1) > _MOST:
        raise InputError(f"{option} {value} has {count:,} steps; ask for at most {_MOST:,}.")
    else:
        times = [start + number * step for number in range(count)]
    return Instants(tuple(times), step)


def label(time: float, step: float) -> str:
    """As exact as it must be to tell steps of this length apart."""
    when = datetime.fromtimestamp(0, UTC) + (datetime.resolution * round(time * 1e6))
    clock = "" if step >= _DAY else "T%H%M" if step >= 60 else "T%H%M%S"
    return when.date().isoformat() + when.strftime(clock)


def _months_after(time: float, count: int) -> float:
    when = datetime.fromtimestamp(time, UTC)
    year, month = divmod(12 * when.year + when.month - 1 + count, 12)
    day = min(when.day, calendar.monthrange(year, month + 1)[1])
    return when.replace(year=year, month=month + 1, day=day).timestamp()
