"""The images of a report: its maps, the small maps of the latest steps, and their patterns."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from streamnngp.inference.averaging import Averaged, Averaging
from streamnngp.inference.posterior import Posterior, has_variances
from streamnngp.inference.problem import Nodes
from streamnngp.inference.registry import inference_of
from streamnngp.jobs import contents
from streamnngp.jobs.fitting import guesses, steps
from streamnngp.jobs.job import Job
from streamnngp.jobs.mapping import posteriors, predict
from streamnngp.jobs.mapping.masks import Side
from streamnngp.jobs.mapping.supports import POINTS, Period, Supports, asked
from streamnngp.jobs.mapping.targets import AtTimes
from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Fit
from streamnngp.model.observations import Observations
from streamnngp.numerics.geometry import coordinates_of, embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.options import instants
from streamnngp.readers.observations import CLOUD, EXCLUDED
from streamnngp.readers.options import Reading
from streamnngp.readers.places.shoreline import SEA, Shore
from streamnngp.readers.rasters import WithRasters
from streamnngp.records import Batch
from streamnngp.report.findings import LeftOut, Strip
from streamnngp.report.pixels import Raster
from streamnngp.runtime.runners import run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.series.library import Library
from streamnngp.series.patterns import Patterns
from streamnngp.series.solving import StepModel
from streamnngp.solver.survey import OUTLIERS
from streamnngp.storage.granules import read_footprint
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import OBSERVATIONS
from streamnngp.storage.shelves import Bundle

_JOINT_LOCATIONS = 1_000_000  # joint maps take a second fit, which beyond this takes too long
_BATCH = 2**15
_LATEST = 30  # granules, whose left-out pixels are shown
_STEPS, _PATTERNS = 6, 3
_PIXELS, _OBSERVATIONS = 8000, 12_000  # for each step
_NEAR = 3  # spacings from a place with a history, within which patterns are shown


def on_its_side(manifest: Manifest, raster: Raster, counts: np.ndarray) -> Raster:
    """The raster, showing only what `--over` does. `counts` are its pixels' observations."""
    shore = Shore.of(manifest.schema, manifest.geometry)
    over = manifest.over
    if shore is None or over == "all":
        return raster
    waters = shore.waters(raster.places()[counts > 0])
    side = Side(shore, over, tuple(np.unique(waters[waters > SEA]).tolist()))
    return raster.showing(over, side.holds, (counts > 0) & (over == "sea"))


def targets(manifest: Manifest, raster: Raster, rows: int) -> list[Batch]:
    reading, schema = manifest.reading_of(), manifest.schema
    return list(WithRasters(raster.targets(rows), reading, schema))


def predicted(job: Job, fit: Fit, raster: Raster) -> tuple[Outputs, bool]:
    """The maps, and whether they are joint."""
    manifest, draws = job.manifest, int(has_variances(fit))
    batches = targets(manifest, raster, min(predict.batch_rows(fit, job.budget, {}, draws), _BATCH))
    joint = inference_of(fit).is_joint and fit.locations <= _JOINT_LOCATIONS and manifest.is_fitted
    method = "joint" if joint else "neighbors"
    periods: list[Period] = []
    if manifest.statistics.time is not None:  # A mean over time gets only its fewest instants.
        timeline = steps.as_fitted(job)[0]
        periods += asked(manifest, timeline, None, POINTS).values()
    over = Supports(periods, None, Reading(), manifest.schema)
    spooled: Iterable[Batch] = list(AtTimes(batches, periods[0].instants)) if periods else batches
    if not (posterior := posteriors.take_joint(job, list(spooled))) or over.most > 1:
        posterior, pairs = predict.paired(job, None, batches, over, method, draws)
        spooled = (batch for _, batch in pairs)
    elif guess := guesses.of(job):
        spooled = map(guess.added_to, spooled)
    with job.runner.progress.stage("map"):
        parts = list(job.runner.stream("map", partial(_images, posterior, draws), spooled))
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if draws:
        found["draw"] = found.pop("draws")[:, 0]
    return found, joint or posterior.joint


def left_out(job: Job, raster: Raster) -> LeftOut | None:
    """None if nothing is known to have been."""
    (fit, shelf), granules = contents.fitted(job), job.manifest.granules[-_LATEST:]
    if len(raster.edges) < 2:
        return None
    folders = [job.root / OBSERVATIONS / each.id for each in granules]
    tallies = job.runner.stream("bin", partial(_dropped, raster), folders)
    dropped = sum(tallies, np.zeros((2, raster.size)))
    found: Bundle = shelf.get(OUTLIERS) if shelf.has(OUTLIERS) else {"count": 0}
    if not (dropped.any() or found["count"]):
        return None
    kept = raster.observed(job.runner, contents.readers(job, granules))["count"]
    metric, places = fit.field.metric, np.empty((0, 2))
    if found["count"]:
        places = coordinates_of(metric.geometry, metric.embedded(found["points"]))
    counts = np.array([kept, *dropped]).reshape(3, *raster.shape)
    rows = [
        (x.statistics.count, x.dropped.get(EXCLUDED, 0), x.dropped.get(CLOUD, 0)) for x in granules
    ]
    return LeftOut(
        counts,
        np.sum(rows, axis=0).tolist(),
        raster.on_map(places),
        int(found["count"]),
        len(granules),
    )


def _dropped(raster: Raster, folder: Path) -> np.ndarray:
    footprint = read_footprint(folder)
    return raster.covered(footprint, 2) if footprint else np.zeros((2, raster.size))


def _images(posterior: Posterior, draws: int, batch: Batch) -> Outputs:
    if isinstance(posterior, Averaging) and isinstance(batch, Averaged):
        first = _images(posterior.points, posterior.draws, batch.parts[0])
        return {name: each[: len(batch)] for name, each in first.items()} | posterior.predict(
            batch, draws
        )
    found, fit = posterior.of_response(batch, draws), posterior.fit
    extra = {}
    if fit.field.variance == "local" and "sd" in found:  # which scales the noise too
        noise = np.maximum(found["sd"] ** 2 - found["signal_sd"] ** 2, 0)
        extra["variance"] = noise / (fit.regression.sigma2 * fit.likelihood.delta2)
    return posterior.reported(found, batch) | extra


def strip(job: Job, data: Observations) -> Strip | None:
    """None unless there are several steps, and a map to draw."""
    manifest, (fit, shelf) = job.manifest, contents.fitted(job)
    if not data.has_time or len(data.coordinate_names) < 2 or inference_of(fit).is_costly:
        return None
    timeline, library = steps.as_fitted(job)
    if len(numbers := timeline.numbers[-_STEPS:]) < 2:
        return None
    raster = Raster.of(data, _PIXELS, schema := manifest.schema)
    link = fit.likelihood.link
    seen = [raster.observed(job.runner, timeline.steps[each].readers, link) for each in numbers]
    raster = on_its_side(manifest, raster, np.sum([each["count"] for each in seen], axis=0))
    (pixels,) = targets(manifest, raster, raster.size)
    pixels = pixels.take(rows := np.flatnonzero(pixels.located()))
    batches = [replace(pixels, time=np.full(len(rows), timeline.steps[x].instant)) for x in numbers]
    quick = fit.changed(draws=0, variance="constant", noise="gaussian")
    if manifest.is_stepwise:
        models = [StepModel.of(quick, timeline, library, each) for each in numbers]
        means = run_each(job.runner, "step", _solved, zip(models, batches, strict=True))
    else:
        means = run_each(job.runner, "step", _predicted, batches, Posterior(quick, shelf))

    images = np.column_stack(means)
    if fit.steps.has_patterns and library:
        images = _of_library(
            library, numbers[-1], embed(fit.field.metric.geometry, pixels.coordinates)
        )
    else:
        images -= np.nanmean(images, axis=0)
        lasting = images.mean(axis=1, keepdims=True)
        images = np.hstack([lasting, (images - lasting) / np.sqrt(len(means))])
    patterns, shares = _leading(images)
    batches = list(map(guess.added_to, batches)) if (guess := guesses.of(job)) else batches
    reported = map(fit.likelihood.reported, ({"mean": each} for each in means), batches)
    filled = np.array([each["median" if "median" in each else "mean"] for each in reported])
    calendar = timeline.calendar
    return Strip(
        raster.canvas(schema.coordinates),
        [instants.label(calendar.start_of(each), calendar.seconds) for each in numbers],
        np.array([each["observed"] for each in seen]).reshape(-1, *raster.shape),
        _as_images(
            np.clip(filled, *fit.likelihood.bounds) if fit.likelihood.bounds else filled,
            rows,
            raster,
        ),
        _as_images(patterns, rows, raster),
        shares,
        _OBSERVATIONS,
    )


def _solved(asked: tuple[StepModel, Batch]) -> np.ndarray:
    (step, pixels), parts = asked, []
    rate = _OBSERVATIONS / max(step.model.observations, 1)
    for batch in (read() for read in step.readers):
        parts.append(batch.take(uniforms(location_keys(batch.coordinates + 0.0), 0) < rate))
    sample = Batch.joined(parts)
    model = replace(step.model, observations=len(sample))
    step = replace(step, model=model, readers=[lambda: sample])
    work = Workspace.in_memory(len(sample) + len(pixels))
    targets = Nodes([lambda: pixels], len(pixels))
    return step.condition(work, targets).of_response(pixels, 0)["mean"]


def _predicted(pixels: Batch, posterior: Posterior) -> np.ndarray:
    return posterior.of_response(pixels)["mean"]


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
