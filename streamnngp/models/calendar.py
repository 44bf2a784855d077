"""What counts as one time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamnngp.numerics.metric import DAY
from streamnngp.options import checks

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
        if regular and same_ground and pauses.mean() < 2.5 * least and DAY % (60 * minutes) == 0:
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
