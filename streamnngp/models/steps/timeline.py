"""Cuts time into steps, and says which observations each has."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamnngp.models.observations import Observations
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Reader
from streamnngp.numerics.correlation import correlations
from streamnngp.numerics.metric import DAY
from streamnngp.options import checks

_NEGLIGIBLE = 0.05  # the correlation at the end of a kernel's range
_IRREGULAR = 0.02  # of a step, by which times may miss it and still be regular


@dataclass(frozen=True)
class Calendar:
    """Numbers the steps from midnight UTC on 1 January 1970."""

    span: str  # as `--time-step` takes it

    @classmethod
    def for_times(cls, times: np.ndarray | None, same_ground: bool) -> "Calendar":
        """The data's own step. `times` are distinct and ascending, or None if there are many.

        Times less than a day apart are steps only if they are of the `same_ground`.
        """
        if times is None or len(times) < 3:
            return cls("1d")
        pauses = np.diff(times)
        least, usual = pauses.min(), np.median(pauses)
        if least > 27 * DAY and usual < 32 * DAY and cls(checks.MONTH).parts(times):
            return cls(checks.MONTH)
        if least >= DAY and np.mean(np.abs(pauses / usual - 1) < _IRREGULAR) > 2 / 3:
            return cls(f"{int(least / DAY + _IRREGULAR)}d")
        minutes = round(least / 60)
        regular = minutes and np.abs((pauses / (60 * minutes) + 0.5) % 1 - 0.5).max() < _IRREGULAR
        if regular and same_ground and usual < 2.5 * least and DAY % (60 * minutes) == 0:
            return cls(checks.time_step("--time-step", f"{minutes}min"))
        return cls("1d")

    @cached_property
    def seconds(self) -> float:
        return 30.44 * DAY if self.span == checks.MONTH else checks.duration("", self.span)

    def step_of(self, time: Any) -> Any:
        """The step that holds each time, which is in seconds."""
        time = np.round(time, 3)  # a time that was stored in days may fall just short of midnight
        if self.span == checks.MONTH:
            return np.floor(time).astype(np.int64).astype("M8[s]").astype("M8[M]").astype(np.int64)
        return np.floor(time / self.seconds).astype(np.int64)

    def start_of(self, step: int) -> float:
        if self.span == checks.MONTH:
            return float(np.datetime64(step, "M").astype("M8[s]").astype(np.int64))
        return step * self.seconds

    def parts(self, times: np.ndarray) -> bool:
        """Whether each of these times has a step of its own."""
        return len(np.unique(self.step_of(times))) == len(times)


class Step(NamedTuple):
    readers: Sequence[Reader]
    count: int  # type: ignore[assignment]
    instant: float  # midway between its first observation and its last
    granules: tuple[str, ...] = ()
    sensors: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Timeline:
    calendar: Calendar
    steps: Mapping[int, Step]  # those that have observations, in order

    @cached_property
    def numbers(self) -> list[int]:
        return list(self.steps)

    @property
    def typical_count(self) -> float:
        return float(np.median([step.count for step in self.steps.values()]))

    def observations(self, data: Observations, numbers: Sequence[int]) -> Observations:
        """The part of the archive's `data` that these steps hold."""
        steps = [self.steps[number] for number in numbers]
        readers = [read for step in steps for read in step.readers]
        return data.part(readers, sum(step.count for step in steps))

    def fullest(self, among: int, count: int) -> list[int]:
        """Up to `count` steps, spread over the better observed half of the latest few."""
        latest = self.numbers[-among:]
        ranked = sorted(latest, key=lambda each: -self.steps[each].count)
        good = sorted(ranked[: max(len(latest) // 2, count)])
        picks = (np.arange(count) + 0.5) * len(good) // count
        return [good[int(each)] for each in np.unique(picks)]

    def nearest(self, number: int, each_side: int) -> list[int]:
        """The step itself if it has observations, and so many that do on each side."""
        first, stop = bisect_left(self.numbers, number), bisect_right(self.numbers, number)
        return self.numbers[max(first - each_side, 0) : stop + each_side]

    def informing(self, number: int, settings: Settings) -> list[int]:
        """The steps whose observations a step is fitted to."""
        if settings.has_patterns:
            return self.nearest(number, 0)
        near, most = self.nearest(number, settings.nearby_steps or 0), self.steps_in_range(settings)
        found = [each for each in near if abs(each - number) <= most]
        return found or [min(self.nearest(number, 1), key=lambda each: abs(each - number))]

    def steps_in_range(self, settings: Settings) -> float:
        """How many steps apart two can be, and still hold times that the kernel correlates."""
        if not settings.time_scale:
            return 0
        lags = np.geomspace(1e-3, 1e6, 400)
        distances = lags * self.calendar.seconds / DAY * settings.time_scale
        return float(
            np.ceil(lags[correlations(settings.kernel, distances) > _NEGLIGIBLE].max(initial=0))
        )

    def is_stepwise(self, settings: Settings) -> bool:
        """If not, one fit serves all times, since that costs no more than a step's would."""
        nearby = settings.nearby_steps
        return settings.has_patterns or (nearby is not None and len(self.steps) > 2 * nearby + 1)
