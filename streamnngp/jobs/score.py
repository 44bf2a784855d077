"""Compares predictions with a file of values that the fit has not seen."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import contents, predictors, sources
from streamnngp.jobs.predict import LARGEST_BATCH
from streamnngp.models.prediction import bytes_per_target
from streamnngp.models.scoring import score_batch, summarize
from streamnngp.readers import Reading, Schema, read_observations
from streamnngp.records import Batch
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")


def score(
    session: Session,
    runner: Runner,
    budget: Budget,
    reading: Reading,
    file: Any,
    sensor: int | None,
    method: str = "auto",
) -> dict[str, Any]:
    rows = budget.rows(bytes_per_target(contents.fitted(session)[0], 0), LARGEST_BATCH)
    file, dropped = sources.single("score", file), Counter[str]()
    if not any(each.has_noise for each in session.manifest.granules):
        reading = replace(reading, noise_sd="")  # The fit has no scale for stated errors.
    read = read_observations(
        file, reading, Schema.from_json(session.manifest.schema), rows, scoring=True
    )
    if sensor is not None and len(session.manifest.sensors) > 1:
        if sensor >= max(len(contents.fitted(session)[0].observation_model.calibration.biases), 1):
            raise InputError("The fit predates this sensor; run `streamnngp update` first.")
        read = (replace(x, sensor=np.full(len(x), sensor)) for x in read)
    predictor, batches = predictors.prepare(
        session, runner, budget, method, _tallied(read, dropped), 0
    )
    with runner.progress.stage("score"):
        sums = list(runner.stream("score", partial(score_batch, predictor), batches))
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    if not sums:
        raise InputError(
            f"{file} has no valid observations to score against ({reasons or 'no rows'}); use "
            "another file."
        )
    if dropped:
        logger.warning("%s: %s row(s) are not scored: %s", file, f"{dropped.total():,}", reasons)
    return summarize(sums) | {"method": "joint" if predictor.joint else "neighbors"}


def _tallied(batches: Iterable[Batch], dropped: Counter[str]) -> Iterator[Batch]:
    """The batches that have rows, with what all of them left out added to `dropped`."""
    for batch in batches:
        dropped.update(batch.dropped)
        if len(batch):
            yield batch
