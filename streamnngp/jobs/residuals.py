"""Each observation's leave-one-out residual, and whether it is an outlier."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from streamnngp import writers
from streamnngp.engine.plan import Budget
from streamnngp.engine.pooling import Unpooled
from streamnngp.engine.runners import Runner
from streamnngp.engine.survey import residuals_of
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import InputError
from streamnngp.jobs import contents, predict, provenance, steps
from streamnngp.models import adapting
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit, Reader, Specification
from streamnngp.models.steps.solving import Problem
from streamnngp.numerics import robust
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.robust import OUTLIER
from streamnngp.readers import Schema
from streamnngp.records import Frame, Variable
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import Shelf


def residuals(
    session: Session, runner: Runner, budget: Budget, where: Mapping[str, Any]
) -> xr.Dataset:
    """A row for each of the store's observations, in the order of `Store.observations`.

    With patterns, the rows are in that order within each step, and the steps follow one another.
    """
    manifest, (fit, _) = session.manifest, contents.fitted(session)
    if not model_of(fit).has_field:
        raise InputError("Residuals come from neighbours, so they need a --model with a field.")
    if fit.settings.has_family:
        raise InputError(
            f"Residuals need the gaussian family, not {fit.settings.family}; `streamnngp "
            "report` and `streamnngp score` check the fit."
        )
    if not contents.is_current(manifest, manifest.fit):
        raise InputError("The fit predates the store's latest changes; run `streamnngp update`.")
    schema = Schema.from_json(manifest.schema)
    frame = Frame(schema.coordinates, schema.geographic, crs=schema.crs)
    out = predict.checked_output(session, where, frame)

    if fit.settings.has_patterns:
        batches = _by_step(session, runner, budget, fit)
    else:
        readers = contents.readers(session, manifest.granules, budget)
        # A stepwise fit's coefficients and sigma2 are those of its latest step alone.
        known = None if contents.is_stepwise(manifest) else fit.posterior
        batches = _batches(
            Workspace.in_folder(runner, budget, session.scratch), fit, readers, known
        )
    variables = [writers.TIME] * contents.columns(manifest).has_time + _variables(schema.value)
    title = f"Leave-one-out residuals of {schema.value.name}"
    layout = (
        frame,
        predict.with_dtype(variables, where),
        provenance.attributes(session, where, {"title": title}),
    )
    with runner.progress.stage("write"):
        if out:
            return writers.reopen(out, *layout, writers.write(out, *layout, batches))
        return writers.collect(*layout, predict.within(budget, batches))


def _batches(
    work: Workspace, spec: Specification, readers: Sequence[Reader], known: Posterior | None
) -> Iterator[writers.OutputBatch]:
    adapting.tile(work, spec, chunks := spec.chunks(readers))
    with work.runner.progress.stage("survey"):
        survey, _, sigma2 = adapting.survey(work, spec, chunks)
        counted = survey.predict(known and known.beta)
    if not spec.settings.adapts:
        sigma2 = known.sigma2 if known else robust.variance(counted, clipped=False)
    task = partial(_rows, survey.rows, survey.factors, sigma2, spec.logarithmic)
    return work.runner.stream("residual", task, enumerate(readers))


def _by_step(
    session: Session, runner: Runner, budget: Budget, fit: Fit
) -> Iterator[writers.OutputBatch]:
    timeline, library = steps.as_fitted(session, runner, budget)
    for number in timeline.numbers:
        own = replace(session, scratch=session.folder("step"))
        problem, _ = Problem.of(fit, timeline, library, number).posed(
            Workspace.in_folder(runner, budget, own.scratch)
        )
        yield from _batches(
            Workspace.in_folder(runner, budget, own.scratch), problem.spec, problem.readers, None
        )
        shutil.rmtree(own.scratch, ignore_errors=True)


def _rows(
    rows: Unpooled, factors: Shelf | None, sigma2: float, log: bool, numbered: tuple[int, Reader]
) -> writers.OutputBatch:
    chunk, batch = numbered[0], numbered[1]()
    assert batch.value is not None
    found, order = residuals_of(chunk, rows, factors), rows.as_read(chunk)
    error, z = found.error[order], found.scores(sigma2)[order]
    values = {
        "value": batch.value,
        "residual": -batch.value * np.expm1(-error) if log else error,
        "z": z,
        "outlier": (np.abs(z) > OUTLIER).astype(float),
    }
    times = {} if batch.time is None else {writers.TIME.name: batch.time}
    return writers.OutputBatch(batch.coordinates, values | times)


def _variables(value: Variable) -> list[Variable]:
    units = {key: value.attrs[key] for key in ("units",) if key in value.attrs}
    meanings = {
        "value": value.attrs.get("long_name", value.name),
        "residual": "the value less its prediction from the other observations",
        "z": "the residual over its standard deviation",
        "outlier": f"1 where z is beyond {OUTLIER} either way, and otherwise 0",
    }
    return [
        Variable(
            name, {"long_name": text} | (units if name in ("value", "residual") else {"units": "1"})
        )
        for name, text in meanings.items()
    ]
