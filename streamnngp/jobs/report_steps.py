"""Small maps of a store's latest steps, and the patterns among its steps."""

from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.workspace import Workspace
from streamnngp.jobs import contents, report_maps, steps
from streamnngp.models.observations import Observations
from streamnngp.models.prediction import Predictor
from streamnngp.models.registry import model_of
from streamnngp.models.steps.library import Library
from streamnngp.models.steps.patterns import Patterns
from streamnngp.models.steps.solving import Problem
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.options import instants
from streamnngp.readers import Schema
from streamnngp.records import Batch
from streamnngp.report.findings import Strip
from streamnngp.report.pixels import Raster
from streamnngp.storage.repository import Session

_STEPS, _PATTERNS = 6, 3
_PIXELS, _OBSERVATIONS = 8000, 12_000  # for each step
_NEAR = 3  # spacings from a place with a history, within which patterns are shown


def strip(session: Session, runner: Runner, budget: Budget, data: Observations) -> Strip | None:
    """None unless there are several steps, and a map to draw."""
    manifest, (fit, shelf) = session.manifest, contents.fitted(session)
    if not data.has_time or len(data.coordinate_names) < 2 or model_of(fit).is_costly:
        return None
    timeline, library = steps.as_fitted(session, runner, budget)
    if len(numbers := timeline.numbers[-_STEPS:]) < 2:
        return None
    raster = Raster.of(data, _PIXELS, schema := Schema.from_json(manifest.schema))
    link = fit.observation_model.link
    seen = [raster.observed(runner, timeline.steps[each].readers, link) for each in numbers]
    raster = report_maps.on_its_side(
        manifest, raster, np.sum([each["count"] for each in seen], axis=0)
    )
    (pixels,) = report_maps.targets(manifest, raster, raster.size)
    pixels = pixels.take(rows := np.flatnonzero(pixels.located()))
    batches = [replace(pixels, time=np.full(len(rows), timeline.steps[x].instant)) for x in numbers]
    quick = fit.changed(draws=0, variance="constant", noise="gaussian")
    if contents.is_stepwise(manifest):
        problems = [Problem.of(quick, timeline, library, each) for each in numbers]
        means = run_each(runner, "step", _solved, zip(problems, batches, strict=True))
    else:
        means = run_each(runner, "step", _predicted, batches, Predictor(quick, shelf))

    images = np.column_stack(means)
    if fit.settings.has_patterns and library:
        images = _of_library(library, numbers[-1], embed(fit.metric.geometry, pixels.coordinates))
    else:
        images -= np.nanmean(images, axis=0)
        lasting = images.mean(axis=1, keepdims=True)
        images = np.hstack([lasting, (images - lasting) / np.sqrt(len(means))])
    patterns, shares = _leading(images)
    reported = (fit.observation_model.reported({"mean": each}, pixels) for each in means)
    filled = np.array([each["median" if "median" in each else "mean"] for each in reported])
    calendar = timeline.calendar
    return Strip(
        raster.canvas(schema.coordinates),
        [instants.label(calendar.start_of(each), calendar.seconds) for each in numbers],
        np.array([each["observed"] for each in seen]).reshape(-1, *raster.shape),
        _as_images(np.clip(filled, *fit.limits) if fit.limits else filled, rows, raster),
        _as_images(patterns, rows, raster),
        shares,
        _OBSERVATIONS,
    )


def _solved(job: tuple[Problem, Batch]) -> np.ndarray:
    (problem, pixels), parts = job, []
    rate = _OBSERVATIONS / max(problem.spec.observations, 1)
    for batch in (read() for read in problem.readers):
        parts.append(batch.take(uniforms(location_keys(batch.coordinates + 0.0), 0) < rate))
    sample = Batch.joined(parts)
    spec = replace(problem.spec, observations=len(sample))
    problem = replace(problem, spec=spec, readers=[lambda: sample])
    fresh = partial(Workspace.in_memory, len(sample) + len(pixels))
    return problem.solve(fresh, [lambda: pixels], len(pixels), range(0))(pixels, 0)["mean"]


def _predicted(pixels: Batch, predictor: Predictor) -> np.ndarray:
    return predictor.of_response(pixels)["mean"]


def _of_library(library: Library, step: int, points: np.ndarray) -> np.ndarray:
    """The best guess at a step, and then the other steps' anomalies."""
    if (patterns := Patterns.for_step(library, step)) is None:
        return np.empty((len(points), 0))
    found = patterns.at(points)
    is_known = found.distance <= _NEAR * library.mesh.spacing
    return np.where(is_known[:, None], found.broad + found.detail, np.nan)


def _leading(images: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The first column, and the principal components of the rest with their shares."""
    anomalies = images[np.isfinite(images).all(axis=1), 1:]
    if anomalies.shape[1] < 2 or not anomalies.any():
        return np.empty((0, len(images))), []
    variances, axes = np.linalg.eigh(anomalies.T @ anomalies)
    shares = variances[::-1][:_PATTERNS] / variances.sum()
    shares = shares[shares > 0.005]
    return np.c_[images[:, 0], images[:, 1:] @ axes[:, ::-1][:, : len(shares)]].T, shares.tolist()


def _as_images(values: np.ndarray, rows: np.ndarray, raster: Raster) -> np.ndarray:
    images = np.full((len(values), raster.size), np.nan)
    images[:, rows] = values
    return images.reshape(-1, *raster.shape)
