"""The interval of time that a map stands for, and the instants at which it is evaluated."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamnngp.jobs.contents import fit_of
from streamnngp.jobs.steps import fitted
from streamnngp.models.settings import Settings
from streamnngp.models.steps.timeline import Timeline
from streamnngp.numerics.metric import DAY
from streamnngp.options.instants import Day, Instants, label
from streamnngp.storage.manifest import Manifest, latest

logger = logging.getLogger("streamnngp")

# Points in one map, beyond which each target gets only the fewest that a mean needs.
POINTS = 200_000
# Observations within this many seconds, and a quarter of their step, are one pass.
_LONGEST_PASS = 3 * 3600
# The fewest instants in a mean over time, which cancel a daily cycle, and the most.
FEWEST_INSTANTS, _MOST_INSTANTS = 4, 24
# A mean has enough instants once the kernel correlates each with the next by this much.
_CLOSE = 0.9


class Period(NamedTuple):
    """Times are in seconds since 1970. An instant starts and ends at once."""

    start: float
    end: float
    instants: tuple[float, ...]  # whose maps are averaged

    @classmethod
    def of(cls, steps: range, timeline: Timeline, settings: Settings, targets: int) -> "Period":
        """For a map of successive steps, which has so many targets."""
        calendar, most = timeline.calendar, min(POINTS // max(targets, 1), _MOST_INSTANTS)
        start, end = (float(calendar.start_of(each)) for each in (steps.start, steps.stop))
        if len(steps) == 1:
            # A step without observations is taken to be like the nearest one that has some.
            like = min(timeline.nearest(steps[0], 1), key=lambda each: abs(each - steps[0]))
            seen = timeline.steps[like]
            if settings.has_patterns or seen.duration <= min(_LONGEST_PASS, (end - start) / 4):
                instant = seen.instant + (start - calendar.start_of(like))
                return cls(start, end, (float(instant) if instant < end else (start + end) / 2,))
        needed = len(steps)
        if not settings.has_patterns:
            lag = timeline.lag_at(_CLOSE, settings) * calendar.seconds
            needed = max(needed, FEWEST_INSTANTS, int((end - start) / max(lag, 1)))
        count = min(needed, max(most, FEWEST_INSTANTS))
        while True:
            instants = start + (np.arange(count) + 0.5) * (end - start) / count
            # Instants that fall at one time of day would take a daily cycle for the mean.
            if end - start <= 2 * DAY or abs(np.exp(2j * np.pi * instants / DAY).mean()) < 0.1:
                return cls(start, end, tuple(instants.tolist()))
            count += 1


def asked(
    manifest: Manifest, timeline: Timeline, when: float | Instants | None, targets: int
) -> dict[str, Period]:
    """What `--when` means, by label. Without it, the latest step that the fit has seen."""
    calendar = timeline.calendar
    if when is None:
        return of_steps(manifest, timeline, [calendar.step_of(latest(fitted(manifest)))], targets)
    times, stride = when if isinstance(when, Instants) else ((when,), calendar.seconds)
    if isinstance(times[0], Day):
        return of_steps(manifest, timeline, map(calendar.steps_on, times), targets)
    return {label(time, stride): Period(time, time, (time,)) for time in times}


def of_steps(
    manifest: Manifest, timeline: Timeline, steps: Iterable[int | range], targets: int
) -> dict[str, Period]:
    """Each is labelled by its start, so days that share a step share its map."""
    found, settings = {}, fit_of(manifest).settings
    for each in dict.fromkeys(x if isinstance(x, range) else range(x, x + 1) for x in steps):
        period = Period.of(each, timeline, settings, targets)
        found[label(period.start, len(each) * timeline.calendar.seconds)] = period
    if any(len(each.instants) > 1 for each in found.values()):
        logger.info(
            "Mapping means over time, since the observations are not one pass; for an instant, "
            "give --when a time of day"
        )
    return found
