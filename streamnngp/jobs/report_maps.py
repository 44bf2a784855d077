"""The images of a report's maps."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.engine.survey import OUTLIERS
from streamnngp.jobs import automatic, contents, predict, predictors, steps
from streamnngp.jobs.periods import POINTS, Period, asked
from streamnngp.jobs.sides import Side
from streamnngp.jobs.supports import Supports
from streamnngp.jobs.targets import AtTimes
from streamnngp.models.averaging import Averaged, Averaging
from streamnngp.models.outputs import Outputs
from streamnngp.models.prediction import Predictor, has_variances
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit
from streamnngp.numerics.geometry import coordinates_of
from streamnngp.readers import Reading, Schema
from streamnngp.readers.observations import CLOUD, EXCLUDED
from streamnngp.readers.rasters import WithRasters
from streamnngp.readers.shoreline import SEA, Shore
from streamnngp.records import Batch
from streamnngp.report.findings import LeftOut
from streamnngp.report.pixels import Raster
from streamnngp.storage.granules import read_footprint
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import OBSERVATIONS, Session
from streamnngp.storage.shelves import Bundle

_JOINT_LOCATIONS = 1_000_000  # joint maps take a second fit, which beyond this takes too long
_BATCH = 2**15
_LATEST = 30  # granules, whose left-out pixels are shown


def on_its_side(manifest: Manifest, raster: Raster, counts: np.ndarray) -> Raster:
    """The raster, showing only what `--over` does. `counts` are its pixels' observations."""
    shore, over = (
        Shore.of(Schema.from_json(manifest.schema), manifest.geometry),
        automatic.over(manifest),
    )
    if shore is None or over == "all":
        return raster
    waters = shore.waters(raster.places()[counts > 0])
    side = Side(shore, over, tuple(np.unique(waters[waters > SEA]).tolist()))
    return raster.showing(over, side.holds, (counts > 0) & (over == "sea"))


def targets(manifest: Manifest, raster: Raster, rows: int) -> list[Batch]:
    reading, schema = Reading.from_json(manifest.reading), Schema.from_json(manifest.schema)
    return list(WithRasters(raster.targets(rows), reading, schema))


def predicted(
    session: Session, runner: Runner, budget: Budget, fit: Fit, raster: Raster
) -> tuple[Outputs, bool]:
    """The maps, and whether they are joint."""
    manifest, draws = session.manifest, int(has_variances(fit))
    batches = targets(manifest, raster, min(predict.batch_rows(fit, budget, {}, draws), _BATCH))
    joint = (
        model_of(fit).is_joint
        and fit.locations <= _JOINT_LOCATIONS
        and contents.is_current(manifest, manifest.fit)
    )
    method = "joint" if joint else "neighbors"
    periods: list[Period] = []
    if manifest.statistics.time is not None:  # A mean over time gets only its fewest instants.
        timeline = steps.as_fitted(session, runner, budget)[0]
        periods += asked(manifest, timeline, None, POINTS).values()
    over = Supports(periods, None, Reading(), Schema.from_json(manifest.schema))
    spooled: Iterable[Batch] = list(AtTimes(batches, periods[0].instants)) if periods else batches
    if not (predictor := predictors.take_joint(session, list(spooled))) or over.most > 1:
        job = (session, runner, budget, None, batches, over, method, draws)
        predictor, pairs = predict.paired(*job)
        spooled = (batch for _, batch in pairs)
    with runner.progress.stage("map"):
        parts = list(runner.stream("map", partial(_images, predictor, draws), spooled))
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if draws:
        found["draw"] = found.pop("draws")[:, 0]
    return found, joint or predictor.joint


def left_out(session: Session, runner: Runner, budget: Budget, raster: Raster) -> LeftOut | None:
    """None if nothing is known to have been."""
    (fit, shelf), granules = contents.fitted(session), session.manifest.granules[-_LATEST:]
    if len(raster.edges) < 2:
        return None
    folders = [session.root / OBSERVATIONS / each.id for each in granules]
    tallies = runner.stream("bin", partial(_dropped, raster), folders)
    dropped = sum(tallies, np.zeros((2, raster.size)))
    found: Bundle = (
        shelf.get(OUTLIERS) if shelf.has(OUTLIERS) else {"count": 0, "points": np.empty((0, 3))}
    )
    if not (dropped.any() or found["count"]):
        return None
    kept = raster.observed(runner, contents.readers(session, granules, budget))["count"]
    places = coordinates_of(fit.metric.geometry, fit.metric.embedded(found["points"]))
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


def _images(predictor: Predictor, draws: int, batch: Batch) -> Outputs:
    if isinstance(predictor, Averaging) and isinstance(batch, Averaged):
        first = _images(predictor.points, predictor.draws, batch.parts[0])
        return {name: each[: len(batch)] for name, each in first.items()} | predictor(batch, draws)
    found, fit = predictor.of_response(batch, draws), predictor.fit
    extra = {}
    if fit.settings.variance == "local" and "sd" in found:  # which scales the noise too
        noise = np.maximum(found["sd"] ** 2 - found["signal_sd"] ** 2, 0)
        extra["variance"] = noise / (fit.posterior.sigma2 * fit.settings.delta2)
    return predictor.limited(predictor.untransformed(found, batch)) | extra
