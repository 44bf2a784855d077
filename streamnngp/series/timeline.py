"""Which observations each step of time has, and which it is fitted to."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamnngp.model.calendar import Calendar
from streamnngp.model.model import Model
from streamnngp.model.observations import Observations
from streamnngp.numerics.correlation import correlations
from streamnngp.numerics.geometry import DAY
from streamnngp.records import Reader

_NEGLIGIBLE = 0.05  # the correlation at the end of a kernel's range


class Step(NamedTuple):
    readers: Sequence[Reader]
    count: int  # type: ignore[assignment]
    instant: float  # midway between its first observation and its last
    granules: tuple[str, ...] = ()
    sensors: frozenset[int] = frozenset()
    duration: float = 0.0  # the seconds from its first observation to its last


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

    def read_through(self, changed: Callable[[Sequence[Reader]], Sequence[Reader]]) -> "Timeline":
        steps = {x: step._replace(readers=changed(step.readers)) for x, step in self.steps.items()}
        return replace(self, steps=steps)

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

    def informing(self, number: int, model: Model) -> list[int]:
        """The steps whose observations a step is fitted to."""
        if model.steps.stand_alone or (model.steps.has_patterns and number not in self.steps):
            return self.nearest(number, 0)
        near, most = self.nearest(number, model.steps.nearby_steps or 0), self.steps_in_range(model)
        found = [each for each in near if abs(each - number) <= most]
        return found or [min(self.nearest(number, 1), key=lambda each: abs(each - number))]

    def steps_in_range(self, model: Model) -> float:
        """How many steps apart two can be, and still hold times that the kernel correlates."""
        return float(np.ceil(self.lag_at(_NEGLIGIBLE, model)))

    def lag_at(self, correlation: float, model: Model) -> float:
        """Over how many steps the kernel's correlation falls to this level."""
        if not model.field.time_scale:
            return 0
        lags = np.geomspace(1e-3, 1e6, 400)
        distances = lags * self.calendar.seconds / DAY * model.field.time_scale
        return float(lags[correlations(model.field.kernel, distances) > correlation].max(initial=0))

    def is_stepwise(self, model: Model) -> bool:
        """If not, one fit serves all times, since that costs no more than a step's would."""
        nearby = model.steps.nearby_steps
        return model.steps.has_patterns or (nearby is not None and len(self.steps) > 2 * nearby + 1)
