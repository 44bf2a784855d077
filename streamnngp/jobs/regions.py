"""Questions about a whole region, which take joint draws: its mean, and what exceeds a level."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from streamnngp import checks, writers
from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import contents, predict, predictors
from streamnngp.jobs.targets import open_targets
from streamnngp.models.prediction import Predictor, bytes_per_target, has_variances
from streamnngp.models.specification import Fit
from streamnngp.numerics.conjugate import LEVEL
from streamnngp.readers import Reading, Schema
from streamnngp.records import Batch, Frame, Targets, Variable
from streamnngp.report.images import cell_edges
from streamnngp.results import STATISTICS, as_dataset
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.writers.conventions import monotonic_axes

_DEFAULT_STEPS = 200  # along a region's longer side
_LEAST_DRAWS = 8
_TAILS = np.array([1 - LEVEL, 1 + LEVEL]) / 2


@dataclass
class _Totals:
    """Sums over the targets that have a prediction, each weighted by its area."""

    count: int = 0
    area: float = 0.0
    expected: float = 0.0  # of the quantity's posterior mean
    drawn: Any = 0.0  # (draws,), of its value in each draw

    @classmethod
    def of(cls, areas: np.ndarray, expected: np.ndarray, drawn: np.ndarray) -> "_Totals":
        kept = np.isfinite(expected)
        areas = areas[kept]
        return cls(len(areas), areas.sum(), areas @ expected[kept], areas @ drawn[kept])

    def add(self, other: "_Totals") -> None:
        for name, each in vars(other).items():
            setattr(self, name, getattr(self, name) + each)

    def summary(self, skewed: bool) -> dict[str, float]:
        """The mean is exact, so the draws need only say how far the truth may lie from it."""
        mean, draws = self.expected / self.area, self.drawn / self.area
        sd = np.sqrt(np.mean((draws - mean) ** 2))
        if skewed:  # a further draw falls between these with the stated probability
            bounds = np.quantile(draws, _TAILS, method="weibull")
        else:  # Student's t allows for the draws being few
            bounds = mean + sd * special.stdtrit(len(draws), _TAILS)
        return dict(zip(STATISTICS, map(float, (mean, sd, *bounds)), strict=True))


def average(
    session: Session, runner: Runner, budget: Budget, reading: Reading, where: Mapping[str, Any]
) -> dict[str, Any]:
    """The area-weighted mean of the signal over the targets."""
    fit, _ = contents.fitted(session)
    if obstacle := _obstacle(session.manifest, fit):
        raise InputError(f"A mean over a region {obstacle}.")
    targets = _targets(session.manifest, fit, budget, reading, where)
    if targets.frame.shape and not targets.frame.axes:
        raise InputError("The cells of a swath have no areas to weight by; use --grid.")
    predictor, batches = predictors.prepare(
        session, runner, budget, "joint", targets.batches, fit.draws
    )
    totals, task = _Totals(), partial(_average, predictor)
    with runner.progress.stage("average"):
        for part in runner.stream("average", task, _with_areas(Targets(targets.frame, batches))):
            totals.add(part)
    if not totals.count:
        raise InputError("No target has a prediction to average; choose another region or file.")
    value = Schema.from_json(session.manifest.schema).value
    return {
        "average": totals.summary(skewed=fit.design.logarithmic),
        "name": value.name,
        "units": value.attrs.get("units"),
        "n": totals.count,
        "draws": fit.draws,
    }


def exceed(
    session: Session,
    runner: Runner,
    budget: Budget,
    reading: Reading,
    where: Mapping[str, Any],
    threshold: float,
) -> xr.Dataset:
    """Each target's `probability` of a signal above the threshold.

    Given joint draws, also the `share` of the area that is above it, and the probability that
    the signal is above it `anywhere`.
    """
    manifest, (fit, _) = session.manifest, contents.fitted(session)
    threshold = checks.number("--threshold", threshold)
    if not has_variances(fit):
        raise InputError("Probabilities need draws; fit again without --draws 0.")
    targets = _targets(manifest, fit, budget, reading, where)
    if out := "out" in where and Path(where["out"]):
        predict.check_output(out, targets.frame, [where.get("at"), where.get("like")])
    method, draws = ("auto", 0) if _obstacle(manifest, fit) else ("joint", fit.draws)
    predictor, batches = predictors.prepare(session, runner, budget, method, targets.batches, draws)
    totals, task = _Totals(), partial(_exceed, predictor, threshold, draws)

    def blocks() -> Iterator[writers.Block]:
        weighted = _with_areas(Targets(targets.frame, batches))
        for block, part in runner.stream("exceed", task, weighted):
            totals.add(part)
            yield block

    value = Schema.from_json(manifest.schema).value
    level = f"{threshold:g} {value.attrs.get('units', '')}".strip()
    title = f"probability that {value.name} exceeds {level}, noise excluded"
    variable = Variable("probability", {"long_name": title, "units": "1"})
    layout = (
        targets.frame,
        [variable],
        {"title": f"Exceedance of {value.name}", "threshold": threshold},
    )
    with runner.progress.stage("exceed"):
        if out:
            result = writers.reopen(out, *layout, writers.write(out, *layout, blocks()))
        else:
            result = writers.collect(*layout, predict._within(budget, blocks()))
    if draws and totals.count:
        whole = {"share": totals.summary(skewed=True), "anywhere": np.mean(totals.drawn > 0)}
        result.update(as_dataset(whole))
    return result


def _obstacle(manifest: Manifest, fit: Fit) -> str | None:
    """What stands in the way of joint draws, and the remedy."""
    if fit.settings.model != "latent":
        return f"needs joint draws, which {fit.settings.model} lacks; fit with --model latent"
    if fit.draws < _LEAST_DRAWS:
        return f"needs at least {_LEAST_DRAWS} draws; fit with --draws 64"
    if not contents.is_current(manifest, manifest.fit):
        return "needs a fit of the store's present observations; run `streamnngp fit`"
    return None


def _targets(
    manifest: Manifest, fit: Fit, budget: Budget, reading: Reading, where: Mapping[str, Any]
) -> Targets:
    schema = Schema.from_json(manifest.schema)
    if not {"at", "grid", "like"} & set(where) and len(schema.coordinates) == 2:
        region = where.get("region", manifest.statistics.region(schema.geographic))
        parts = checks.parts("--region", region, "W,E,S,N")
        west, east, south, north = (checks.number("--region", each) for each in parts)
        side = max(east - west + 360 * (west > east), north - south)
        where = {**where, "region": region, "grid": side / _DEFAULT_STEPS if side > 0 else 1.0}
    rows = budget.rows(bytes_per_target(fit, fit.draws), predict.LARGEST_BATCH)
    return open_targets(manifest, reading, where, rows)


def _with_areas(targets: Targets) -> Iterator[tuple[Batch, np.ndarray]]:
    """A grid's nodes stand for their cells. Other targets count alike."""
    if targets.frame.axes is None:
        yield from ((batch, np.ones(len(batch))) for batch in targets.batches)
        return
    (widths, heights), row = _cell_sides(targets.frame), 0
    for batch in targets.batches:
        rows = len(batch) // len(widths)
        yield batch, np.outer(heights[row : row + rows], widths).ravel()
        row += rows


def _cell_sides(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    x, y = map(cell_edges, monotonic_axes(frame))
    if frame.geographic:
        y = np.sin(np.radians(np.clip(y, -90, 90)))
    return np.abs(np.diff(x)), np.abs(np.diff(y))


def _average(predictor: Predictor, weighted: tuple[Batch, np.ndarray]) -> _Totals:
    batch, areas = weighted
    found = predictor(batch, predictor.fit.draws)
    return _Totals.of(areas, found["mean"], found["draws"])


def _exceed(
    predictor: Predictor, threshold: float, draws: int, weighted: tuple[Batch, np.ndarray]
) -> tuple[writers.Block, _Totals]:
    (batch, areas), fit = weighted, predictor.fit
    if fit.design.logarithmic:
        threshold = math.log(threshold) if threshold > 0 else -math.inf
    found = predictor.of_response(batch, draws)
    # One target's signal has a t distribution, which is smoother than a count of draws.
    shape = fit.posterior.shape
    with np.errstate(divide="ignore"):
        scores = (found["mean"] - threshold) / (found["signal_sd"] * np.sqrt(1 - 1 / shape))
    probability = special.stdtr(2 * shape, scores)
    totals = _Totals.of(areas, probability, found["draws"] > threshold) if draws else _Totals()
    return writers.Block(batch.coordinates, {"probability": probability}), totals
