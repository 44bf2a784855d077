"""Tries patterns, a space-time kernel and both together, under clouds borrowed from other steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.errors import ConvergenceError
from streamnngp.inference.problem import Nodes, prepare
from streamnngp.model.model import Model
from streamnngp.model.observations import Observations
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.records import Batch
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.series.library import Library
from streamnngp.series.patterns import MOST_IMAGES
from streamnngp.series.solving import StepModel
from streamnngp.series.timeline import Step, Timeline
from streamnngp.tuning.validation import Appraisal

# The kernel gets as many steps on each side as typically hold so many rows, within these limits.
_NEARBY_ROWS, _NEARBY = 3000, (2, 7)
_FEWEST_FOLDS, _MOST_FOLDS, _ROWS = 4, 12, 10_000  # small steps are many, up to so many rows
_MADE_UP = 1 / 3  # the share of the places that a cloud hides if no step lends it
_PROBES, _WHOLE = 3000, 25_000  # rows that judge a cloud; and up to which a step is used whole
_ANCHORS, _DENSE = (
    10,
    10.0,
)  # hidden places around which a larger step is kept, for so many spacings
_LEAST_SHARE, _FEWEST_ROWS = 0.03, 10  # to hide, and to leave


class Outcome(NamedTuple):
    """Each model's squared errors, summed over each step. The quicker models come first."""

    kernel: Appraisal
    patterns: Appraisal
    both: Appraisal


class Cloud(NamedTuple):
    """The gaps of the step `lender`, laid over the step `number`."""

    number: int
    lender: int | None
    anchors: np.ndarray  # embedded points under it


def nearby(timeline: Timeline) -> int:
    return int(np.clip(_NEARBY_ROWS // timeline.typical_count, *_NEARBY))


def borrow(runner: Runner, timeline: Timeline, library: Library, data: Observations) -> list[Cloud]:
    """For well observed steps of any season. Steps with more gaps are likelier to lend them.

    If none can, and there are covariates, some places are hidden at random: each step's own slopes
    may be worth the patterns.
    """
    lenders, counts = (
        np.array(list(each)[-MOST_IMAGES:]) for each in zip(*library.counts.items(), strict=True)
    )
    gaps, jobs = 1.001 - counts / counts.max(), []
    folds = int(np.clip(_ROWS / timeline.typical_count, _FEWEST_FOLDS, _MOST_FOLDS))
    for fold, number in enumerate(timeline.fullest(len(timeline.steps), folds)):
        order = np.argsort(np.random.default_rng(fold).exponential(size=len(gaps)) / gaps)
        jobs.append((number, timeline.steps[number], lenders[order].tolist()))
    found = run_each(runner, "clouds", _borrow, jobs, library, data.geometry)
    lent = [each for each in found if each.lender is not None]
    return lent if lent or not data.covariate_names else [x for x in found if len(x.anchors)]


def contest(
    runner: Runner,
    clouds: list[Cloud],
    timeline: Timeline,
    library: Library,
    rivals: tuple[Model, Model],
) -> Outcome:
    """The first of the `rivals` is for what patterns leave, and the second has a time scale."""
    jobs = [
        (
            cloud,
            {
                each: timeline.steps[each]
                for each in timeline.nearest(cloud.number, nearby(timeline))
            },
        )
        for cloud in clouds
    ]
    with runner.progress.stage("cross-validate"):
        errors = run_each(runner, "fold", _errors, jobs, library, rivals)
    rows = sum(each.shape[1] for each in errors)
    sums = np.transpose([np.sum(each**2, axis=1) for each in errors])
    return Outcome._make(
        Appraisal({"rmse": (x.sum() / max(rows, 1)) ** 0.5}, x, rows) for x in sums
    )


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


def _borrow(job: tuple[int, Step, list[int]], library: Library, geometry: str) -> Cloud:
    number, step, lenders = job
    probes = _kept(step, lambda _: _PROBES / step.count, library, geometry)
    points = embed(geometry, probes.coordinates)
    points = points[np.argsort(location_keys(points))]
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE * len(points))
    for lender in lenders if len(points) else ():
        if fewest <= len(hidden := points[~library.sees(lender, points)]) <= len(points) - fewest:
            return Cloud(number, lender, hidden[:_ANCHORS])
    return Cloud(number, None, points[:_ANCHORS])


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
    points = embed(geometry, own.coordinates)
    lots = uniforms(location_keys(points), number)
    clear = lots > _MADE_UP if lender is None else library.sees(lender, points)
    seen, hidden = own.take(clear), own.take(~clear)
    if not (len(seen) and len(hidden)):
        return np.empty((3, 0))
    near, step = Batch.joined([seen, *rows.values()]), Step([lambda: seen], len(seen), 0.0)
    background = StepModel(rivals[0], number, (), library, step).background(Workspace.in_memory(1))

    def left(batch: Batch) -> Batch:
        return batch.with_offset(background.mean(batch)) if background else batch

    problems = [(1, near, hidden), (0, left(seen), rest := left(hidden)), (1, left(near), rest)]
    return np.array([_misses(rivals[which], *batches) for which, *batches in problems])


def _misses(model: Model, seen: Batch, hidden: Batch) -> np.ndarray:
    work, targets = (
        Workspace.in_memory(len(seen) + len(hidden)),
        Nodes([lambda: hidden], len(hidden)),
    )
    try:
        posterior = prepare(
            work, replace(model, observations=len(seen)), [lambda: seen], targets
        ).condition()
    except ConvergenceError:
        return np.full(len(hidden), np.inf)
    return model.likelihood.working(hidden).response - posterior.of_response(hidden, 0)["mean"]
