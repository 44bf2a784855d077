"""What a version of a store holds, in the terms of the layers that use it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from streamnngp.engine.plan import Budget
from streamnngp.errors import InputError
from streamnngp.jobs import automatic
from streamnngp.models.observations import Barriers, Calibration, KeptWalls, Observations
from streamnngp.readers import Schema
from streamnngp.records import Batch
from streamnngp.storage.granules import CHUNK_ROWS, Columns, Span, read_spans
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import FITS, OBSERVATIONS, Session
from streamnngp.storage.shelves import DiskShelf

if TYPE_CHECKING:
    from streamnngp.models.specification import Fit

BARRIER = "barrier"  # among a session's drafts


def columns(manifest: Manifest) -> Columns:
    """Those that all the granules have. Each may have stated errors too."""
    schema = Schema.from_json(manifest.schema)
    optional = [manifest.reading.get(name) is not None for name in ("time", "offset", "trials")]
    return Columns(schema.value, schema.coordinates, schema.covariates, False, *optional)


def columns_of(manifest: Manifest, granule: Granule) -> Columns:
    return replace(columns(manifest), has_noise=granule.has_noise)


def require_observations(session: Session) -> None:
    if not session.manifest.granules:
        raise InputError(f"{session.root} has no observations; add some with `streamnngp ingest`.")


def batch_rows(manifest: Manifest, budget: Budget) -> int:
    """How many observations a task reads at once."""
    arrays = replace(columns(manifest), has_noise=True).arrays()
    return budget.rows(200 + 64 * len(arrays), 2 * CHUNK_ROWS)


def readers(
    session: Session, granules: Iterable[Granule], budget: Budget
) -> list[Callable[[], Batch]]:
    """Chunks of some granules. Small granules share a chunk, and large ones fill several."""
    chunker = Chunker(session, budget)
    return chunker.readers(part for granule in granules for part in chunker.parts(granule))


class Chunker:
    """Packs rows of granules into chunks that a task can hold."""

    def __init__(self, session: Session, budget: Budget) -> None:
        manifest = session.manifest
        self.folder, self.size = session.root / OBSERVATIONS, batch_rows(manifest, budget)
        self.columns = [replace(columns(manifest), has_noise=each) for each in (False, True)]
        self.has_noise = any(x.has_noise for x in (*manifest.granules, *manifest.withdrawn))
        self.has_sensors = len(manifest.sensors) > 1
        self.copies: dict[str, str] = {}  # by granule id: folders to read in place of theirs

    def name(self, granule: Granule) -> str:
        return self.copies.get(granule.id, granule.id)

    def parts(self, granule: Granule) -> list[tuple[Granule, range]]:
        rows = range(granule.statistics.count)
        return [(granule, rows[start : start + self.size]) for start in rows[:: self.size]]

    def readers(self, parts: Iterable[tuple[Granule, range]]) -> list[Callable[[], Batch]]:
        chunks: list[list[Span]] = []
        room = 0
        for granule, rows in parts:
            sensor = granule.sensor if self.has_sensors else None
            span = Span(
                self.folder / self.name(granule), self.columns[granule.has_noise], rows, sensor
            )
            if len(rows) > room:
                chunks.append([])
                room = self.size
            elif (last := chunks[-1][-1]).folder == span.folder and last.rows.stop == rows.start:
                span = span._replace(rows=range(chunks[-1].pop().rows.start, rows.stop))
            chunks[-1].append(span)
            room -= len(rows)
        return [partial(read_spans, spans, self.has_noise) for spans in chunks]


def observations(session: Session, budget: Budget) -> Observations:
    require_observations(session)
    manifest, stored = session.manifest, columns(session.manifest)
    granules = sorted(manifest.granules, key=lambda granule: granule.id)
    return Observations(
        readers(session, granules, budget),
        manifest.statistics,
        manifest.geometry,
        tuple(each.name for each in stored.coordinates),
        tuple(each.name for each in stored.covariates),
        tuple(granule.statistics.count for granule in granules),
        barriers=barriers(session),
    )


def barriers(session: Session) -> Barriers:
    """A file's walls are those that this command has read, or else the fit's."""
    from streamnngp.readers.shoreline import Shore  # `ingest` and `info` need no compiled code

    manifest, file = session.manifest, None
    if BARRIER in session.drafts:
        file = session.drafts[BARRIER][1]
    elif manifest.fit:
        file = KeptWalls(_shelf_of_fit(session))
    shore = Shore.of(Schema.from_json(manifest.schema), manifest.geometry)
    return Barriers(shore, file, bool(manifest.choices.get(automatic.MARINE)))


def fingerprint(manifest: Manifest) -> str:
    """Of the set of granules, to tell whether a result is up to date."""
    ids = " ".join(sorted(granule.id for granule in manifest.granules))
    return hashlib.sha256(ids.encode()).hexdigest()[:24]


def is_current(manifest: Manifest, result: Mapping[str, Any] | None) -> bool:
    return result is not None and result["granules"] == fingerprint(manifest)


def fit_of(manifest: Manifest) -> Fit:
    from streamnngp.models.specification import Fit  # `ingest` and `info` need no engine

    assert manifest.fit is not None
    return Fit.from_json(manifest.fit["result"])


def fitted(session: Session) -> tuple[Fit, DiskShelf]:
    if session.manifest.fit is None:
        raise InputError(f"{session.root} has not been fitted; run `streamnngp fit` first.")
    fit, shelf = fit_of(session.manifest), _shelf_of_fit(session)
    if fit.settings.barrier == "none":
        return fit, shelf
    from streamnngp.models.fitting import barrier_for

    known = barriers(session)._replace(file=KeptWalls(shelf))
    return replace(fit, barrier=barrier_for(known, fit.settings, fit.metric)), shelf


def _shelf_of_fit(session: Session) -> DiskShelf:
    return DiskShelf(session.root / FITS / (session.manifest.fit or {})["folder"])


def is_stepwise(manifest: Manifest) -> bool:
    """Whether the fit maps each step on its own. Steps are then solved when they are asked for."""
    return bool(manifest.fit and manifest.fit.get("steps"))


def as_fitted(session: Session, budget: Budget) -> Observations:
    """The observations, with their sensors compared as the fit has them."""
    biases, precisions = fitted(session)[0].observation_model.calibration
    later = len(session.manifest.sensors) - len(biases)  # sensors that the fit has not seen
    calibration = Calibration(biases + (0.0,) * later, precisions + (1.0,) * later)
    return replace(observations(session, budget), calibration=calibration)
