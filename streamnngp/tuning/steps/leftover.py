"""What the patterns leave of a few steps, as ordinary data to tune a kernel on or to check it by.

The steps are put a day apart, and a day counts as so far that they are independent.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.workspace import Workspace
from streamnngp.models.observations import ONE_SENSOR, Observations
from streamnngp.models.specification import Specification
from streamnngp.models.steps.library import Library
from streamnngp.models.steps.patterns import MOST_IMAGES
from streamnngp.models.steps.solving import Problem
from streamnngp.models.steps.timeline import Timeline
from streamnngp.numerics.metric import DAY
from streamnngp.numerics.moments import Moments
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf
from streamnngp.storage.statistics import Statistics

_ROWS, _FEWEST_STEPS, _MOST_STEPS = 40_000, 3, 12
_APART = 3.0  # times the data's extent


def time_scale_for(data: Observations) -> float:
    return _APART * data.extent


def leftover(
    runner: Runner,
    data: Observations,
    spec: Specification,
    timeline: Timeline,
    library: Library,
    shelf: Shelf,
) -> Observations:
    """Its values are responses, with each step's mean removed and its variance made typical."""
    count = int(np.clip(_ROWS / timeline.typical_count, _FEWEST_STEPS, _MOST_STEPS))
    numbers = timeline.fullest(MOST_IMAGES, count)
    problems = [Problem.of(spec, timeline, library, number) for number in numbers]
    means, sds = np.array(run_each(runner, "patterns", _subtract, problems, shelf)).T
    scales = np.exp(np.log(sds).mean()) / sds
    chunks = [
        partial(_read, shelf, f"left/{problem.number}.{chunk}", day, means[day], scales[day])
        for day, problem in enumerate(problems)
        for chunk in range(len(problem.readers))
    ]
    statistics = Statistics.merged(run_each(runner, "sample", _statistics, chunks, data.geometry))
    return replace(
        data,
        chunks=chunks,
        statistics=replace(statistics, noise_variance=Moments.of([np.ones(1)] * 2)),
        granule_sizes=tuple(problem.spec.observations for problem in problems),
        calibration=ONE_SENSOR,
        whole_level=1.0 if spec.logarithmic else data.level,  # a shift of logarithms is a share
    )


def _subtract(problem: Problem, shelf: Shelf) -> tuple[float, float]:
    """Gives the mean of what is left, and its sd under the kernel."""
    background, total = problem.background(Workspace.in_memory(1)), 0.0
    for chunk, read in enumerate(problem.readers):
        weight, response = problem.spec.observation_model.working(batch := read())
        value = response - (background.mean(batch) if background else 0)
        left = Batch(batch.coordinates, batch.covariates, value, weight**-0.5)
        shelf.put(f"left/{problem.number}.{chunk}", left.arrays())
        total += value.sum()
    sigma2 = background.blend.sigma2 if background else 1.0
    return total / problem.spec.observations, max(sigma2, 1e-200) ** 0.5


def _read(shelf: Shelf, key: str, day: int, mean: float, scale: float) -> Batch:
    arrays = shelf.get(key)
    value = (arrays.pop("value") - mean) * scale
    return Batch(**arrays, value=value, time=np.full(len(value), day * DAY))


def _statistics(read: Callable[[], Batch], geometry: str) -> Statistics:
    return Statistics.of(read(), geometry)
