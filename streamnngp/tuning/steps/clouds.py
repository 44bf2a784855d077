"""A contest between patterns and a space-time kernel, under clouds borrowed from other steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.errors import ConvergenceError
from streamnngp.inference.problem import Nodes
from streamnngp.model.model import Model
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.records import Batch
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.series.library import Library
from streamnngp.series.patterns import MOST_IMAGES
from streamnngp.series.solving import StepModel
from streamnngp.series.timeline import Step, Timeline

NEARBY = 2  # steps on each side that the space-time kernel gets
_FOLDS = 4
_PROBES, _WHOLE = 3000, 25_000  # rows that judge a cloud; and up to which a step is used whole
_ANCHORS, _DENSE = (
    10,
    10.0,
)  # hidden places around which a larger step is kept, for so many spacings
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
    anchors: np.ndarray  # embedded points under it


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
    rivals: tuple[Model, Model],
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


def _kept(
    step: Step, chance: Callable[[np.ndarray], Any], library: Library, geometry: str
) -> Batch:
    """Rows by the `chance` at their embedded points. A place's lot is the same at every step."""
    parts = []
    for read in step.readers:
        points = embed(geometry, (batch := read()).coordinates)
        lots = uniforms(location_keys(np.floor(points / library.mesh.spacing) + 0.0), 0)
        parts.append(batch.take(lots < chance(points)))
    return Batch.joined(parts)


def _borrow(job: tuple[int, Step, list[int]], library: Library, geometry: str) -> Cloud | None:
    number, step, lenders = job
    probes = _kept(step, lambda _: _PROBES / step.count, library, geometry)
    points = embed(geometry, probes.coordinates)
    points = points[np.argsort(location_keys(points))]
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE * len(points))
    for lender in lenders if len(points) else ():
        if fewest <= len(hidden := points[~library.sees(lender, points)]) <= len(points) - fewest:
            return Cloud(number, lender, hidden[:_ANCHORS])
    return None


def _errors(
    job: tuple[Cloud, dict[int, Step]], library: Library, rivals: tuple[Model, Model]
) -> np.ndarray:
    """A large step is thinned with distance from the anchors, so its gaps keep their edges."""
    (number, lender, anchors), steps = job
    geometry, tree = rivals[0].field.metric.geometry, scipy.spatial.KDTree(anchors)

    def chance(points: np.ndarray) -> Any:
        if steps[number].count <= _WHOLE:
            return 1.0
        return 1 / np.maximum(tree.query(points)[0] / (_DENSE * library.mesh.spacing), 1) ** 2

    rows = {each: _kept(step, chance, library, geometry) for each, step in steps.items()}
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
    model: Model, number: int, seen: Batch, hidden: Batch, library: Library | None
) -> np.ndarray:
    step = StepModel(replace(model, observations=len(seen)), number, [lambda: seen], library)
    work = Workspace.in_memory(len(seen) + len(hidden))
    try:
        posterior = step.condition(work, Nodes([lambda: hidden], len(hidden)))
    except ConvergenceError:
        return np.full(len(hidden), np.inf)
    return model.likelihood.working(hidden).response - posterior.of_response(hidden, 0)["mean"]
