"""Streams targets through the fit to a file, or to a Dataset in memory."""

import json
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from streamnngp import checks, writers
from streamnngp._version import __version__
from streamnngp.engine.plan import Budget, format_bytes
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import contents, predictors
from streamnngp.jobs.targets import open_targets, target_time
from streamnngp.models import prediction
from streamnngp.models.settings import MAX_DRAWS
from streamnngp.models.specification import Fit
from streamnngp.readers import Reading, Schema
from streamnngp.records import Batch, Frame, Targets, Variable
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")

LARGEST_BATCH = 2**16
_MEANINGS = {
    "mean": "posterior mean of {}",
    "median": "posterior median of {}",
    "sd": "predictive standard deviation of {}, noise included",
    "lower": "lower end of the 95% predictive interval of {}",
    "upper": "upper end of the 95% predictive interval of {}",
    "signal_sd": "posterior standard deviation of {}, noise excluded",
    "latent_mean": "posterior mean of the latent field of {}",
    "latent_sd": "posterior standard deviation of the latent field of {}",
    "draws": "posterior draws of {}, noise excluded",
}


def predict(
    session: Session,
    runner: Runner,
    budget: Budget,
    reading: Reading,
    where: Mapping[str, Any],
    method: str = "auto",
    draws: int = 0,
) -> xr.Dataset:
    fit, _ = contents.fitted(session)
    draws = checks.integer("--draws", draws, 0, MAX_DRAWS)
    if draws > fit.draws and fit.settings.model == "latent":
        raise InputError(
            f"The fit holds {fit.draws} draws, not {draws}; ask for fewer, or fit with "
            f"--draws {draws}."
        )
    rows = budget.rows(prediction.bytes_per_target(fit, draws), LARGEST_BATCH)
    targets = open_targets(session.manifest, reading, where, rows)
    if out := "out" in where and Path(where["out"]):
        check_output(out, targets.frame, [where.get("at"), where.get("like")])
    predictor, batches = predictors.prepare(session, runner, budget, method, targets.batches, draws)
    variables = _variables(session.manifest, fit, draws)
    attributes = _attributes(session.manifest, fit, predictor.joint)
    if (when := target_time(session.manifest, where)) is not None and (
        "when" in where or "at" not in where
    ):
        attributes["time"] = datetime.fromtimestamp(when, UTC).isoformat()
    layout = (targets.frame, variables, attributes)
    blocks = _blocks(runner, Targets(targets.frame, batches), partial(predictor, draws=draws))
    with runner.progress.stage("predict"):
        if not out:
            return writers.collect(*layout, _within(budget, blocks))
        count = writers.write(out, *layout, blocks)
    return writers.reopen(out, *layout, count, draws)


def check_output(out: Path, frame: Frame, inputs: Iterable[Any]) -> None:
    for file in (Path(each) for each in inputs if isinstance(each, str | PathLike)):
        if out.exists() and file.exists() and out.samefile(file):
            raise InputError(f"--out would overwrite the input file {out}; name another.")
    writers.check_output(out, frame)


def _blocks(
    runner: Runner, targets: Targets, predictor: Callable[[Batch], dict[str, np.ndarray]]
) -> Iterator[writers.Block]:
    shape = targets.frame.shape
    runner.progress.expect(math.prod(shape) if shape else None)
    incomplete = 0
    for block, lacking in runner.stream("predict", partial(_block, predictor), targets.batches):
        incomplete += lacking
        runner.progress.advance(len(block))
        yield block
    if incomplete:
        logger.warning(
            "%s target(s) lack a location or a covariate, and are left empty", f"{incomplete:,}"
        )


def _block(
    predictor: Callable[[Batch], dict[str, np.ndarray]], batch: Batch
) -> tuple[writers.Block, int]:
    complete = batch.located() & np.isfinite(batch.covariates).all(axis=1)
    return writers.Block(batch.coordinates, predictor(batch)), int(np.sum(~complete))


def _within(budget: Budget, blocks: Iterator[writers.Block]) -> Iterator[writers.Block]:
    held = 0
    for block in blocks:
        held += sum(each.nbytes for each in block.values.values())
        if held > budget.share * budget.threads / 2:
            raise InputError(
                f"The result does not fit the budget of {format_bytes(budget.memory)}; write it "
                "to a file with out=, or raise memory=."
            )
        yield block


def _variables(manifest: Manifest, fit: Fit, draws: int) -> list[Variable]:
    value = Schema.from_json(manifest.schema).value
    subject = value.attrs.get("long_name", value.name)
    variables = []
    for name in prediction.output_names(fit) + ("draws",) * bool(draws):
        kept = ("units", "standard_name") if name == "mean" else ("units",)
        attrs = {key: value.attrs[key] for key in kept if key in value.attrs}
        attrs["long_name"] = _MEANINGS[name].format(subject)
        if fit.design.logarithmic and name.startswith("latent"):
            attrs = {"long_name": _MEANINGS[name].format(f"log({subject})"), "units": "1"}
        variables.append(Variable(name, attrs))
    return variables


def _attributes(manifest: Manifest, fit: Fit, joint: bool) -> dict[str, Any]:
    """The settings that made a result."""
    name = Schema.from_json(manifest.schema).value.name
    facts = fit.settings.to_json() | {
        "title": f"Prediction of {name}",
        "source": f"streamnngp {__version__}",
        "method": "joint" if joint else "neighbors",
        "geometry": manifest.geometry,
        "where": manifest.reading.get("where"),
        "observations": fit.observations,
        "sigma2": fit.posterior.sigma2,
        "tau2": fit.posterior.sigma2 * fit.settings.delta2,
    }
    facts["fit_draws"] = facts.pop("draws")  # `draws` may be a variable
    return {
        key: each if isinstance(each, str | int | float) else json.dumps(each)
        for key, each in facts.items()
        if each is not None
    }
