"""Compares predictions with a file of values that the fit has not seen."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.inference.posterior import bytes_per_target, score_batch, summarize
from streamnngp.jobs import contents
from streamnngp.jobs.intake import sources
from streamnngp.jobs.job import Job
from streamnngp.jobs.mapping import posteriors
from streamnngp.jobs.mapping.predict import LARGEST_BATCH
from streamnngp.notices import logger
from streamnngp.readers.observations import read_observations
from streamnngp.readers.options import Reading
from streamnngp.records import Batch


def score(
    job: Job, reading: Reading, file: Any, sensor: int | None, method: str = "auto"
) -> dict[str, Any]:
    rows = job.budget.rows(bytes_per_target(contents.fitted(job)[0], 0), LARGEST_BATCH)
    file, dropped = sources.single("score", file), Counter[str]()
    if not any(each.has_noise for each in job.manifest.granules):
        reading = replace(reading, noise_sd="")  # The fit has no scale for stated errors.
    read = read_observations(file, reading, job.manifest.schema, rows, scoring=True)
    if sensor is not None and len(job.manifest.sensors) > 1:
        if sensor >= max(len(contents.fitted(job)[0].likelihood.calibration.biases), 1):
            raise InputError("The fit predates this sensor; run `streamnngp update` first.")
        read = (replace(x, sensor=np.full(len(x), sensor)) for x in read)
    posterior, batches = posteriors.posterior_for(job, method, _tallied(read, dropped), 0)
    with job.runner.progress.stage("score"):
        sums = list(job.runner.stream("score", partial(score_batch, posterior), batches))
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    if not sums:
        raise InputError(
            f"{file} has no valid observations to score against ({reasons or 'no rows'}); use "
            "another file."
        )
    if dropped:
        logger.warning("%s: %s row(s) are not scored: %s", file, f"{dropped.total():,}", reasons)
    return summarize(sums) | {"method": "joint" if posterior.joint else "neighbors"}


def _tallied(batches: Iterable[Batch], dropped: Counter[str]) -> Iterator[Batch]:
    """The batches that have rows, with what all of them left out added to `dropped`."""
    for batch in batches:
        dropped.update(batch.dropped)
        if len(batch):
            yield batch
