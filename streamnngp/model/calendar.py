"""What counts as one time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from streamnngp.numerics.geometry import DAY
from streamnngp.numerics.moments import Moments, merge
from streamnngp.options import checks

_MONTH = 30.436875 * DAY  # on average
# The share of a step by which times may miss it and still be regular.
_IRREGULAR = 0.02
# For day and night to be told apart, the times must keep this closely to two opposite ones. Two
# satellites that are three hours apart give 0.7.
_CLUSTERED = 0.6
_LEAST_HALF = 0.1  # the share of the rows that day and night must each have
# Composites of so many days usually start again with each year or month.
_RESTARTING = (8, 10, 15, 16)


@dataclass(frozen=True)
class Calendar:
    """Numbers the steps, from midnight UTC on 1 January 1970 unless the span names a start."""

    span: str  # as `--time-step` takes it
    start: str | None = None  # as `--step-start` takes it

    @classmethod
    def for_times(
        cls, times: np.ndarray | None, same_ground: bool, period: Sequence[float] | None = None
    ) -> "Calendar":
        """The data's own step. `times` are distinct and ascending, or None if there are many.

        Times less than a day apart are steps only if they are of the `same_ground`. `period` is
        the start and end of one composite, if a file states them.
        """
        if times is not None and period and (length := period[1] - period[0]) > 1.5 * DAY:
            for each in map(cls, _spans(period[0], length, round(length / DAY))):
                steps = each.step_of(middles := np.r_[np.mean(period), times])
                misses = np.abs(middles - (each.start_of(steps) + each.start_of(steps + 1)) / 2)
                if max(misses[0], np.quantile(misses, 0.9)) < DAY * 0.75 and each.parts(times):
                    return each
        if times is None or len(times) < 3:
            return cls("1d")
        pauses = np.diff(times)
        least, usual = pauses.min(), np.sort(pauses)[len(pauses) // 3]
        if least >= DAY:
            spans = _spans(times[0], usual, int(usual / DAY + 0.25))
            return next((each for each in map(cls, spans) if each._suits(times)), cls("1d"))
        minutes = round(least / 60)
        regular = minutes and np.abs((pauses / (60 * minutes) + 0.5) % 1 - 0.5).max() < _IRREGULAR
        if regular and same_ground and pauses.mean() < 2.5 * least and DAY % (60 * minutes) == 0:
            return cls(checks.time_step("--time-step", f"{minutes}min"))
        return cls("1d")

    @classmethod
    def for_day_and_night(cls, times: np.ndarray, parts: Sequence[Moments]) -> "Calendar | None":
        """Half days, if values come at two opposite times of day, and differ much between those.

        Each of the `parts` has the values at one of the times.
        """
        sizes, angles = np.array([each.size for each in parts]), 2 * np.pi * times / DAY
        axis = sizes @ np.exp(2j * angles) / sizes.sum()
        is_first = np.cos(angles - np.angle(axis) / 2) > 0
        if (
            abs(axis) < _CLUSTERED
            or not _LEAST_HALF < sizes @ is_first / sizes.sum() < 1 - _LEAST_HALF
        ):
            return None
        first, second = (merge(list(compress(parts, x))).mean[0] for x in (is_first, ~is_first))
        if (first - second) ** 2 <= sum(each.scatter[0, 0] for each in parts) / sizes.sum():
            return None
        between = round(np.angle(axis) / (4 * np.pi) * 24 + 6) % 12  # an hour that parts them
        is_near_midnight = min(between, 12 - between) <= 2
        return cls("12h" if is_near_midnight else f"12h@1970-01-01T{between:02}:00")

    @property
    def name(self) -> str:
        """Calendars of one name number their steps alike."""
        return f"{self.span}+{self.start}" if self.delay else self.span

    @cached_property
    def seconds(self) -> float:
        return self._months * _MONTH or checks.duration("", self.span.partition("@")[0])

    @cached_property
    def delay(self) -> float:
        """How many seconds after midnight UTC the steps begin."""
        return checks.duration("", self.start) if self.start not in (None, "0s") else 0.0

    def step_of(self, time: Any) -> Any:
        """The step that holds each time, which is in seconds."""
        # A time that was stored in days may fall just short of midnight.
        time = np.round(time, 3) - self.delay
        if self._months:
            return (_month_of(time) - _month_of(self._origin)) // self._months
        if months := self._restarts_after:
            cycle = _month_of(time) // months
            within = ((time - _start_of_month(cycle * months)) // self.seconds).astype(np.int64)
            return cycle * self._in_a_cycle + np.minimum(within, self._in_a_cycle - 1)
        return np.floor((time - self._origin) / self.seconds).astype(np.int64)

    def start_of(self, step: Any) -> Any:
        if self._months:
            return _start_of_month(_month_of(self._origin) + step * self._months) + self.delay
        if months := self._restarts_after:
            cycle, within = divmod(step, self._in_a_cycle)
            return _start_of_month(cycle * months) + within * self.seconds + self.delay
        return self._origin + step * self.seconds + self.delay

    def steps_on(self, midnight: float) -> range:
        """The steps whose middles lie in a day, or the one step that holds it."""
        start = midnight + self.delay % DAY
        if self.seconds >= DAY:
            return range(last := int(self.step_of(start + DAY - 1)), last + 1)
        first, last = self.step_of(start + np.array([0, DAY - self.seconds]) + self.seconds / 2 - 1)
        return range(first, last + 1)

    def parts(self, times: np.ndarray) -> bool:
        """Whether each of these times has a step of its own."""
        return len(np.unique(self.step_of(times))) == len(times)

    def _suits(self, times: np.ndarray) -> bool:
        """Whether the times mark successive steps, each at the same point of its step."""
        steps = self.step_of(times)
        if not self.parts(times) or np.mean(np.diff(steps) == 1) <= 1 / 2:
            return False
        start, end = self.start_of(steps), self.start_of(steps + 1)
        if self._months:  # Months differ in length, and their dates are often only nominal.
            return self._months == 1 or bool(np.ptp(times - start) < 0.1 * self.seconds)
        in_middle = (np.abs(times - (start + end) / 2) <= DAY / 2) & bool(self._restarts_after)
        return bool(max(np.mean(times - start < DAY), np.mean(in_middle)) > 0.8)

    @cached_property
    def _months(self) -> int:
        return checks.months(self.span.partition("@")[0])

    @cached_property
    def _origin(self) -> float:
        return checks.as_time(self.span.partition("@")[2]) or 0.0

    @cached_property
    def _restarts_after(self) -> int:
        return checks.CYCLES.get(self.span.partition("@")[2], 0)

    @cached_property
    def _in_a_cycle(self) -> int:
        """A remainder of under a quarter of a step joins the last one, as a month's 31st does."""
        return math.ceil(self._restarts_after * _MONTH / self.seconds - 0.25)


def _spans(time: float, length: float, days: int) -> list[str]:
    """The spans that a composite of about this length may have, from the likeliest.

    `time` is its start, unless it is of whole months: it may then be their middle or last day.
    """
    spans, months = [], round(length / _MONTH)
    if months and abs(length / _MONTH / months - 1) < 0.12:
        first = int(_month_of(time))
        if time - _start_of_month(first) >= DAY:
            is_last_day = _month_of(time + DAY) > first
            first = 0 if months % 12 == 0 else first + 1 if is_last_day else first - months // 2
        anchor = f"@{np.datetime64(first % months, 'M')}-01" * bool(first % months)
        spans.append(checks.time_step("", f"{months}mo{anchor}"))
    offset = int(time // DAY) % days
    fixed = [f"{days}d" + f"@{np.datetime64(offset, 'D')}" * bool(offset)]
    restarting = [f"{days}d@month"] * (days in (5, 10, 15)) + [f"{days}d@year"] * (3 < days < 20)
    return spans + (restarting + fixed if days in _RESTARTING else fixed + restarting)


def _month_of(time: Any) -> Any:
    return np.floor(time).astype(np.int64).astype("M8[s]").astype("M8[M]").astype(np.int64)


def _start_of_month(month: Any) -> Any:
    return np.asarray(month).astype("M8[M]").astype("M8[s]").astype(np.int64).astype(float)[()]
