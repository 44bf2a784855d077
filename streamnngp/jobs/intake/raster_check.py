"""Notices a covariate's raster that has changed since the store sampled it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamnngp.errors import InputError
from streamnngp.jobs.job import Job
from streamnngp.readers.options import Reading
from streamnngp.storage.granules import CHUNK_ROWS, Span, read_spans
from streamnngp.storage.repository import OBSERVATIONS

_PROBES = 32  # observations


def check(job: Job, reading: Reading, unplaced: Mapping[str, Path] | None = None) -> None:
    """Sample the rasters again at some of the oldest granule's observations.

    A file that the command names in place of the store's may differ on purpose, as for a scenario.
    `unplaced` has the folders of granules that are not yet in the store, by id.
    """
    manifest = job.manifest
    remembered = manifest.reading_of().rasters
    same = [name for name, file in reading.rasters.items() if remembered.get(name) == file]
    if not same or not manifest.granules:
        return
    from streamnngp.readers.rasters import sampled

    granule = manifest.granules[0]
    folder = (unplaced or {}).get(granule.id, job.root / OBSERVATIONS / granule.id)
    rows = range(min(granule.statistics.count, CHUNK_ROWS))
    batch = read_spans(
        [Span(folder, replace(manifest.columns, has_noise=granule.has_noise), rows)], False
    )
    batch = batch.take(np.linspace(0, len(batch) - 1, _PROBES).astype(int))
    now = sampled(reading, manifest.schema, list(batch.coordinates.T))
    for name, old, new in zip(
        reading.rasters, batch.covariates.T[-now.shape[1] :], now.T, strict=True
    ):
        if name in same and not np.allclose(new, old, 0, 1e-5 * np.abs(old).max()):
            raise InputError(
                f"{reading.rasters[name]} has changed since the store took the covariate {name} "
                "from it. Restore it, ingest all the files again, or if the change is meant, copy "
                f"it to another name and give --covariate-raster {name}=FILE."
            )
