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
    manifest: Manifest, timeline: Timeline, settings: Settings, step: int, written: float
) -> bool:
    """Whether a map of this step, if it was written at that moment, misses a change near it."""
    record, (earliest, latest) = _record(manifest), (float("-inf"), float("inf"))
    if not (spans := [span for *span, when in record["spans"] if when >= written]):
        return bool(record["all"] >= written)
    if timeline.is_stepwise(settings) and (nearby := settings.nearby_steps) is not None:
        before = [each for each in timeline.nearest(step, max(nearby, 1)) if each < step]
        after = [each for each in timeline.nearest(step, max(nearby, 1)) if each > step]
        if step in timeline.steps and not nearby:
            before = after = [step]
        earliest = before[0] if len(before) >= max(nearby, 1) else earliest
        latest = after[-1] if len(after) >= max(nearby, 1) else latest
    most = timeline.steps_in_range(settings)
    earliest, latest = max(earliest, step - most), min(latest, step + most)
    steps = timeline.calendar.step_of(spans)
    return bool(
        record["all"] >= written or ((steps[:, 1] >= earliest) & (steps[:, 0] <= latest)).any()
    )


def _record(manifest: Manifest) -> dict[str, Any]:
    return dict((manifest.fit or {}).get("changes", {"all": 0.0, "spans": []}))
