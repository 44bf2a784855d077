"""When each span of time last changed, so that only the maps that are older are made again."""

import time
from collections.abc import Sequence
from typing import Any

from streamnngp.models.settings import Settings
from streamnngp.models.steps.timeline import Timeline
from streamnngp.storage.manifest import Manifest

Spans = Sequence[tuple[float, float]]  # first and last times, in seconds

_REMEMBERED = 2000  # spans


def recorded(manifest: Manifest, changed: Spans | None) -> dict[str, Any]:
    """The record for the next fit. `changed` is None if every map may differ."""
    now = time.time()
    if changed is None:
        return {"all": now, "spans": []}
    before = _record(manifest)
    spans = before["spans"] + [[*span, now] for span in changed]
    forgotten = [when for *_, when in spans[:-_REMEMBERED]]
    return {"all": max([before["all"], *forgotten]), "spans": spans[-_REMEMBERED:]}


def emptied(manifest: Manifest, timeline: Timeline) -> dict[int, float]:
    """The steps that have lost all their observations, each with a time that it had."""
    ends = [end for *span, _ in _record(manifest)["spans"] for end in span]
    found = {int(timeline.calendar.step_of(end)): end for end in ends}
    return {step: end for step, end in found.items() if step not in timeline.steps}


def is_stale(
    manifest: Manifest, timeline: Timeline, settings: Settings, time: float, written: float
) -> bool:
    """Whether a map for this time, if it was written at that moment, misses a change near it."""
    record = _record(manifest)
    if record["all"] >= written:
        return True
    if not (spans := [span for *span, when in record["spans"] if when >= written]):
        return False
    earliest, latest = _within_reach(timeline, settings, int(timeline.calendar.step_of(time)))
    first, last = timeline.calendar.step_of(spans).T
    return bool(((last >= earliest) & (first <= latest)).any())


def _within_reach(timeline: Timeline, settings: Settings, step: int) -> tuple[float, float]:
    """The first and last steps whose observations, if they had any, would inform this one."""
    most = timeline.steps_in_range(settings)
    earliest, latest = step - most, step + most
    if timeline.is_stepwise(settings) and (nearby := settings.nearby_steps) is not None:
        nearby = nearby or int(step not in timeline.steps)  # an empty step borrows the nearest
        near = timeline.nearest(step, nearby)
        if sum(each < step for each in near) == nearby:
            earliest = max(earliest, min(near[0], step))
        if sum(each > step for each in near) == nearby:
            latest = min(latest, max(near[-1], step))
    return earliest, latest


def _record(manifest: Manifest) -> dict[str, Any]:
    return dict((manifest.fit or {}).get("changes", {"all": 0.0, "spans": []}))
