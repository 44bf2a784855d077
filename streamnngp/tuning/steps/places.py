"""How the places that steps observe relate to one another, from a sample of a few steps."""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.engine.runners import Runner
from streamnngp.models.fitting import metric_for
from streamnngp.models.observations import Observations
from streamnngp.models.settings import Settings
from streamnngp.models.steps.library import Mesh
from streamnngp.models.steps.patterns import MOST_IMAGES
from streamnngp.models.steps.timeline import Timeline
from streamnngp.storage.shelves import MemoryShelf
from streamnngp.tuning.sample import take_sample

_SAMPLE, _STEPS = 60_000, 6
_RING = 8  # neighbours, whose distance gives the spacing
_REPEATING = 0.9  # of the places that are near another step's, the share that are the same
_MOST_NEARBY = 7  # steps on each side; if more are needed, one fit of all is cheaper
_NEIGHBORS, _PROBES, _SATISFIED = 20, 4000, 0.9


class Places(NamedTuple):
    mesh: Mesh
    overlap: float  # the share of the observations that are beside one of another step


def survey_places(runner: Runner, data: Observations, timeline: Timeline) -> Places:
    few = timeline.observations(data, timeline.fullest(MOST_IMAGES, _STEPS))
    sample = take_sample(runner, few, _SAMPLE, 0, MemoryShelf())
    dense = sample.windows >= 0
    points, steps = sample.points[dense], timeline.calendar.step_of(sample.batch.time)[dense]
    rings, others = [], [np.empty(0)]
    for step in np.unique(steps):
        own, rest = np.unique(points[steps == step], axis=0), points[steps != step]
        if (ring := min(_RING, len(own) - 1)) > 0:
            radii = scipy.spatial.KDTree(own).query(own, [ring + 1])[0][:, 0]
            rings.append(radii * np.sqrt(np.pi / ring))
        if len(rest):
            others.append(scipy.spatial.KDTree(rest).query(own)[0])
    spacing = float(np.median(np.concatenate(rings))) if rings else data.extent / 10 or 1.0
    distances = np.concatenate(others) / spacing
    near = distances[distances < 0.5]
    repeats = len(near) > 0 and np.mean(near < 0.01) >= _REPEATING
    mesh = Mesh(spacing, bool(repeats), data.geometry == "sphere")
    return Places(mesh, float(np.sum(distances < 1) / max(len(distances), 1)))


def steps_needed(
    runner: Runner, data: Observations, timeline: Timeline, settings: Settings
) -> int | None:
    """How many steps on each side hold nearly all of a map's neighbours, with one to spare.

    The map is taken to cover all the places that any step observes. None if it takes too many.
    """
    numbers = timeline.numbers[-2 * _MOST_NEARBY - 3 :]
    sample = take_sample(runner, timeline.observations(data, numbers), _SAMPLE, 0, MemoryShelf())
    dense, metric = np.flatnonzero(sample.windows >= 0), metric_for(data, settings)
    time = sample.batch.time
    assert time is not None
    embedded, time = sample.points[dense], time[dense]
    ranks = np.searchsorted(numbers, timeline.calendar.step_of(time))
    middle, probes = len(numbers) // 2, embedded[:_PROBES]
    mapped = np.clip(middle + np.arange(len(probes)) % 3 - 1, 0, len(numbers) - 1)
    instants = np.array([timeline.steps[each].instant for each in numbers])[mapped]
    tree = scipy.spatial.KDTree(metric.place(embedded, time))
    nearest = tree.query(metric.place(probes, instants), np.arange(min(_NEIGHBORS, len(time))) + 1)
    needed = int(np.quantile(np.abs(ranks[nearest[1]] - mapped[:, None]).max(axis=1), _SATISFIED))
    # If the neighbours reach the ends of a short archive, nothing says that they would stop there.
    return needed + 1 if needed < min(_MOST_NEARBY, max(middle, 2)) else None
