"""A store's first guess, which stays in its file. A fit notes some values, to see a change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.records import Batch
from streamnngp.storage.granules import CHUNK_ROWS, Span, read_spans
from streamnngp.storage.repository import OBSERVATIONS

if TYPE_CHECKING:
    from streamnngp.jobs.job import Job
    from streamnngp.readers.first_guess import FirstGuess

_GRANULES, _ROWS_EACH = 8, 8  # at which the values are noted
_LEAST_COVERED = 0.5  # of those, that must lie on the grid


def of(job: Job) -> FirstGuess | None:
    """The one that this command has chosen, or else the fit's."""
    if job.drafts.guess is None:
        guess = _named(job, job.manifest.fitted_options if job.manifest.fit else {})
        if guess and not _is_as_fitted(job, guess):
            raise InputError(
                f"The first guess in {guess.file} has changed since the fit; restore it, or run "
                "`streamnngp update`."
            )
        job.drafts.guess = (guess,)
    return job.drafts.guess[0]


def choose(job: Job, options: Mapping[str, Any]) -> bool:
    """Make these options' first guess the command's. Says whether the fit had another."""
    job.drafts.guess = (guess := _named(job, options),)
    if guess and guess.covered(_probes(job)) < _LEAST_COVERED:
        raise InputError(
            f"--first-guess: most observations lie outside {guess.file}; give one that covers them."
        )
    saved = job.manifest.fit
    return bool(saved and not (_is_as_fitted(job, guess) if guess else not saved.guessed))


def noted(job: Job) -> tuple[tuple[float, ...], ...]:
    if (guess := of(job)) is None:
        return ()
    probes = _probes(job)
    times = [] if probes.time is None else [probes.time]
    return tuple(map(tuple, np.column_stack([probes.coordinates, *times, guess(probes)]).tolist()))


def _named(job: Job, options: Mapping[str, Any]) -> FirstGuess | None:
    if (file := options.get("first_guess")) in (None, "none"):
        if file is None and options.get("first_guess_value"):
            raise InputError("--first-guess-value names a variable; give --first-guess FILE too.")
        return None
    from streamnngp.readers.first_guess import FirstGuess  # slow to import

    manifest, is_log = job.manifest, options.get("transform") == "log"
    name = options.get("first_guess_value")
    return FirstGuess(str(file), name, manifest.reading_of(), manifest.schema, is_log)


def _probes(job: Job) -> Batch:
    granules, parts = sorted(job.manifest.granules, key=lambda each: each.id), []
    for granule in granules[:: -(-len(granules) // _GRANULES)]:
        rows = range(min(granule.statistics.count, CHUNK_ROWS))
        columns = replace(job.manifest.columns, has_noise=False)
        batch = read_spans([Span(job.root / OBSERVATIONS / granule.id, columns, rows)], False)
        parts.append(batch.take(np.linspace(0, len(batch) - 1, _ROWS_EACH).astype(int)))
    return Batch.joined(parts)


def _is_as_fitted(job: Job, guess: FirstGuess) -> bool:
    if not (job.manifest.fit and len(rows := np.array(job.manifest.fit.guessed))):
        return False
    time = rows[:, -2] if job.manifest.columns.has_time else None
    probes = Batch(rows[:, : len(job.manifest.schema.coordinates)], rows[:, :0], time=time)
    return bool(np.allclose(guess(probes), rows[:, -1], 0, 1e-6 * np.abs(rows[:, -1]).max()))
