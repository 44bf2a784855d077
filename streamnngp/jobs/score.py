"""Compares predictions with a file of values that the fit has not seen."""

from functools import partial
from pathlib import Path
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import contents, predictors
from streamnngp.jobs.predict import LARGEST_BATCH
from streamnngp.models.prediction import bytes_per_target
from streamnngp.models.scoring import score_batch, summarize
from streamnngp.readers import Reading, Schema, read_observations
from streamnngp.storage.repository import Session


def score(
    session: Session,
    runner: Runner,
    budget: Budget,
    reading: Reading,
    file: Path,
    method: str = "auto",
) -> dict[str, Any]:
    rows = budget.rows(bytes_per_target(contents.fitted(session)[0], 0), LARGEST_BATCH)
    read = read_observations(file, reading, Schema.from_json(session.manifest.schema), rows)
    predictor, batches = predictors.prepare(session, runner, budget, method, filter(len, read), 0)
    with runner.progress.stage("score"):
        sums = list(runner.stream("score", partial(score_batch, predictor), batches))
    if not sums:
        raise InputError(f"{file} has no valid observations to score against; use another file.")
    return summarize(sums) | {"method": "joint" if predictor.joint else "neighbors"}
