"""What the patterns leave of a few steps, as ordinary data to tune a kernel on or to check it by.

The steps are put a day apart, and a day counts as so far that they are independent.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.model.model import Model
from streamnngp.model.observations import ONE_SENSOR, Observations
from streamnngp.numerics.geometry import DAY
from streamnngp.numerics.moments import Moments
from streamnngp.records import Batch
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.series.library import Library
from streamnngp.series.patterns import MOST_IMAGES
from streamnngp.series.solving import StepModel
from streamnngp.series.timeline import Timeline
from streamnngp.storage.shelves import Shelf
from streamnngp.tuning.sample import statistics_of

_ROWS, _FEWEST_STEPS, _MOST_STEPS = 40_000, 3, 12
_APART = 3.0  # times the data's extent


def time_scale_for(data: Observations) -> float:
    return _APART * data.extent


def leftover(
    runner: Runner,
    data: Observations,
    model: Model,
    timeline: Timeline,
    library: Library,
    shelf: Shelf,
) -> Observations:
    """Its values are responses, with each step's mean removed and its variance made typical."""
    count = int(np.clip(_ROWS / timeline.typical_count, _FEWEST_STEPS, _MOST_STEPS))
    numbers = timeline.fullest(MOST_IMAGES, count)
    problems = [StepModel.of(model, timeline, library, number) for number in numbers]
    means, sds = np.array(run_each(runner, "patterns", _subtract, problems, shelf)).T
    scales = np.exp(np.log(sds).mean()) / sds
    chunks = [
        partial(_read, shelf, f"left/{problem.number}.{chunk}", day, means[day], scales[day])
        for day, problem in enumerate(problems)
        for chunk in range(len(problem.readers))
    ]
    statistics = statistics_of(runner, chunks, data.geometry)
    return replace(
        data,
        chunks=chunks,
        statistics=replace(statistics, noise_variance=Moments.of([np.ones(1)] * 2)),
        granule_sizes=tuple(problem.model.observations for problem in problems),
        calibration=ONE_SENSOR,
        whole_level=1.0
        if model.likelihood.logarithmic
        else data.level,  # a shift of logarithms is a share
    )


def _subtract(problem: StepModel, shelf: Shelf) -> tuple[float, float]:
    """Gives the mean of what is left, and its sd under the kernel."""
    background, total = problem.background(Workspace.in_memory(1)), 0.0
    for chunk, read in enumerate(problem.readers):
        weight, response = problem.model.likelihood.working(batch := read())
        value = response - (background.mean(batch) if background else 0)
        if problem.library and (slopes := problem.library.slopes.get(problem.number)):
            value -= batch.covariates @ np.array(slopes)
        left = Batch(batch.coordinates, batch.covariates, value, weight**-0.5)
        shelf.put(f"left/{problem.number}.{chunk}", left.arrays())
        total += value.sum()
    sigma2 = background.blend.sigma2 if background else 1.0
    return total / problem.model.observations, max(sigma2, 1e-200) ** 0.5


def _read(shelf: Shelf, key: str, day: int, mean: float, scale: float) -> Batch:
    arrays = shelf.get(key)
    value = (arrays.pop("value") - mean) * scale
    return Batch(**arrays, value=value, time=np.full(len(value), day * DAY))
