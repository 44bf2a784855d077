"""A contest between patterns and a space-time kernel, under clouds borrowed from other steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import ConvergenceError
from streamnngp.models.specification import Specification
from streamnngp.models.steps.library import Library
from streamnngp.models.steps.patterns import MOST_IMAGES
from streamnngp.models.steps.solving import Problem
from streamnngp.models.steps.timeline import Step, Timeline
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.records import Batch

NEARBY = 3  # steps on each side that the space-time kernel gets
_FOLDS = 4
_ROWS, _SQUARE = 8000, 5  # a larger step is thinned to squares that are so many spacings across
_LEAST_SHARE, _FEWEST_ROWS = 0.03, 10  # to hide, and to leave


class Outcome(NamedTuple):
    with_patterns: float  # RMSE
    without: float
    rows: int
    steps: int


class Cloud(NamedTuple):
    """The gaps of the step `lender`, laid over the step `number`."""

    number: int
    lender: int


def borrow(runner: Runner, timeline: Timeline, library: Library, geometry: str) -> list[Cloud]:
    """For a few well observed steps. Steps that have more gaps are likelier to lend them."""
    lenders, counts = (
        np.array(list(each)[-MOST_IMAGES:]) for each in zip(*library.counts.items(), strict=True)
    )
    gaps, jobs = 1.001 - counts / counts.max(), []
    for fold, number in enumerate(timeline.fullest(MOST_IMAGES, _FOLDS)):
        order = np.argsort(np.random.default_rng(fold).exponential(size=len(gaps)) / gaps)
        jobs.append((number, timeline.steps[number], lenders[order].tolist()))
    return list(filter(None, run_each(runner, "clouds", _borrow, jobs, library, geometry)))


def contest(
    runner: Runner,
    clouds: list[Cloud],
    timeline: Timeline,
    library: Library,
    rivals: tuple[Specification, Specification],
) -> Outcome:
    """The first of the `rivals` has patterns."""
    jobs = [
        (cloud, {each: timeline.steps[each] for each in timeline.nearest(cloud.number, NEARBY)})
        for cloud in clouds
    ]
    with runner.progress.stage("cross-validate"):
        errors = np.hstack(run_each(runner, "fold", _errors, jobs, library, rivals))
    with_patterns, without = np.sqrt(np.mean(errors**2, axis=1))
    return Outcome(float(with_patterns), float(without), errors.shape[1], len(clouds))


def _thinned(step: Step, rate: float, library: Library, geometry: str) -> Batch:
    """The same squares at every step."""
    parts = []
    for read in step.readers:
        squares = embed(geometry, (batch := read()).coordinates) / (_SQUARE * library.mesh.spacing)
        parts.append(batch.take(uniforms(location_keys(np.floor(squares) + 0.0), 0) < rate))
    return Batch.joined(parts)


def _borrow(job: tuple[int, Step, list[int]], library: Library, geometry: str) -> Cloud | None:
    number, step, lenders = job
    points = embed(geometry, _thinned(step, _ROWS / step.count, library, geometry).coordinates)
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE * len(points))
    for lender in lenders if len(points) else ():
        if fewest <= library.sees(lender, points).sum() <= len(points) - fewest:
            return Cloud(number, lender)
    return None


def _errors(
    job: tuple[Cloud, dict[int, Step]],
    library: Library,
    rivals: tuple[Specification, Specification],
) -> np.ndarray:
    (number, lender), steps = job
    geometry, rate = rivals[0].metric.geometry, _ROWS / steps[number].count
    rows = {each: _thinned(step, rate, library, geometry) for each, step in steps.items()}
    own = rows.pop(number)
    clear = library.sees(lender, embed(geometry, own.coordinates))
    seen, hidden = own.take(clear), own.take(~clear)
    return np.array(
        [
            _misses(rivals[0], number, seen, hidden, library),
            _misses(rivals[1], number, Batch.joined([seen, *rows.values()]), hidden, None),
        ]
    )


def _misses(
    spec: Specification, number: int, seen: Batch, hidden: Batch, library: Library | None
) -> np.ndarray:
    problem = Problem(replace(spec, observations=len(seen)), number, [lambda: seen], library)
    try:
        predictor = problem.solve(
            lambda: Workspace.in_memory(len(seen) + len(hidden)),
            [lambda: hidden],
            len(hidden),
            range(0),
        )
    except ConvergenceError:
        return np.full(len(hidden), np.inf)
    return np.asarray(
        spec.observation_model.working(hidden).response - predictor(hidden, 0)["mean"]
    )
