"""Gathers what a report shows, at a cost that hardly grows with the data."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError, StreamNNGPError
from streamnngp.jobs import contents, raster_check, report_maps, report_steps, steps, summaries
from streamnngp.jobs.destinations import destination
from streamnngp.models.observations import Observations
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit
from streamnngp.readers import Reading, Schema
from streamnngp.report.advice import warnings_about
from streamnngp.report.diagnostics import diagnose
from streamnngp.report.findings import Diagnostics, Findings, Traits
from streamnngp.report.painter import Painter
from streamnngp.report.pixels import Raster
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning.steps.leftover import leftover, time_scale_for
from streamnngp.writers.destination import Destination, absolute, check_place, staged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger("streamnngp")

_PIXELS = (5000, 20_000, 120_000)  # the least, what a few observations get at most, and the most
_PIXELS_EACH = 20  # for each of those few
_COSTLY_PIXELS = 6000  # for models that need dense algebra or a mixture for each pixel


def report(
    session: Session, runner: Runner, budget: Budget, painter: Painter, out: Path | None
) -> dict[str, Any]:
    """Write the page to `out`, or by default beside the store."""
    page = check_output(session, out)
    findings, check = _findings(session, runner, budget)
    with painter.beginning(findings, session.call.text) as finish:
        findings = replace(findings, diagnostics=check())
        with runner.progress.stage("report"), staged(page) as path:
            path.write_bytes(finish(findings.diagnostics))
    return {
        "out": str(page),
        "bytes": absolute(page).stat().st_size,
        "held_out": findings.diagnostics and findings.diagnostics.summary(),
        "warnings": warnings_about(findings),
    }


def after_run(session: Session, runner: Runner, budget: Budget, painter: Painter) -> str | None:
    """Write the page beside the store. A failure to write it does not fail the job."""
    try:
        return str(report(session, runner, budget, painter, None)["out"])
    except StreamNNGPError as error:
        logger.warning("No report was written. %s", error)
        return None


def figures(session: Session, runner: Runner, budget: Budget) -> dict[str, Figure]:
    """The page's figures, by name."""
    from streamnngp.report import page

    findings, check = _findings(session, runner, budget)
    return page.figures(replace(findings, diagnostics=check()))


def check_output(session: Session, out: Path | None) -> Destination:
    """Where the page goes: `sst.zarr` has `sst.report.html`."""
    store = session.root
    out = out or store.with_name(f"{store.name.removesuffix('.zarr')}.report.html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, which {out} is not; end the name in .html.")
    check_place(place := destination(session, out))
    return place


def _findings(
    session: Session, runner: Runner, budget: Budget
) -> tuple[Findings, Callable[[], Diagnostics | None]]:
    """All but the diagnostics, and the function that makes those."""
    manifest, (fit, _) = session.manifest, contents.fitted(session)
    assert manifest.fit is not None
    raster_check.check(session, Reading.from_json(manifest.reading))
    store, data = summaries.of_store(manifest), contents.as_fitted(session, budget)
    raster = Raster.of(data, _pixels(fit), schema := Schema.from_json(manifest.schema))
    shown, modelled, plain = _by_step(session, runner, budget, data, fit)
    observed = raster.observed(runner, shown.chunks, fit.observation_model.link)
    raster = report_maps.on_its_side(manifest, raster, observed["count"])
    predicted, joint = report_maps.predicted(session, runner, budget, fit, raster)
    with_surface = model_of(fit).has_field and "surface" not in (store["tuning"] or {})
    with runner.progress.stage("check"):
        left_out = report_maps.left_out(session, runner, budget, raster)
        strip = report_steps.strip(session, runner, budget, data)

    def check() -> Diagnostics | None:
        with runner.progress.stage("check"):
            shelf = DiskShelf(session.folder("sample"))
            return diagnose(runner, budget, modelled, plain, shelf, with_surface)

    maps, peaks = (
        raster.maps(observed | predicted, schema.coordinates),
        manifest.fit.get("peak_bytes", {}),
    )
    traits = Traits._make(getattr(model_of(fit), name) for name in Traits._fields)
    return Findings(store, traits, maps, joint, None, fit.errors, peaks, left_out, strip), check


def _by_step(
    session: Session, runner: Runner, budget: Budget, data: Observations, fit: Fit
) -> tuple[Observations, Observations, Fit]:
    """The observations to show, and those to check a fit without patterns on."""
    if not contents.is_stepwise(session.manifest):
        return data, data, fit
    timeline, library = steps.as_fitted(session, runner, budget)
    latest = timeline.observations(data, timeline.numbers[-1:])
    if not (fit.settings.has_patterns and library):
        return latest, data, fit
    left = leftover(runner, data, fit, timeline, library, DiskShelf(session.folder("left")))
    plain = {"patterns": "none", "transform": "none", "beta_prior": None}
    return latest, left, fit.changed(**plain, time_scale=time_scale_for(left) or 1.0)


def _pixels(fit: Fit) -> int:
    if not model_of(fit).is_costly:
        few = np.clip(_PIXELS_EACH * fit.observations, *_PIXELS[:2])
        return int(np.clip(fit.observations, few, _PIXELS[2]))
    return _COSTLY_PIXELS
