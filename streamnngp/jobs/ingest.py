"""Files into the store: all of them, or none."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.threads import idle_threads
from streamnngp.errors import InputError
from streamnngp.jobs import automatic, contents, quality
from streamnngp.jobs.sources import Source, keep, reading_with, sensor_names
from streamnngp.numerics.footprints import Footprint
from streamnngp.readers import (
    Address,
    Labelled,
    Reading,
    Schema,
    describe,
    last_time,
    read_observations,
)
from streamnngp.records import Batch
from streamnngp.storage import integrity
from streamnngp.storage.granules import write_footprint, write_granule
from streamnngp.storage.manifest import Granule, Manifest
from streamnngp.storage.repository import OBSERVATIONS, Session
from streamnngp.storage.statistics import Statistics

logger = logging.getLogger("streamnngp")

_ARRAYS, _OUTCOME = "arrays", "outcome.json"
_LONG_READ = 10**9  # bytes


class Prepared(NamedTuple):
    manifest: Manifest
    reading: Reading
    sensor: int


def prepare(manifest: Manifest, files: Sequence[Source], options: Mapping[str, Any]) -> Prepared:
    """Check the options against the store. A new store takes its form from the first file."""
    if not files:
        raise InputError("There are no files to ingest; name at least one.")
    for file in files:
        if isinstance(file, Path) and not file.exists():
            raise InputError(f"There is no file {file}; check its name.")
    reading, geometry = reading_with(manifest, options), options.get("geometry")
    if manifest.granules:
        return _for_sensor(manifest, files, reading, options)
    if geometry is not None:
        reading = replace(reading, geographic=geometry != "plane")
    if reading.value is None and isinstance(files[0], Labelled):
        reading = replace(reading, value=files[0].value)
    keep(files[0])
    schema = describe(files[0], reading)
    reading, made = quality.choose(files, reading, schema, options)
    manifest = Manifest(
        geometry or ("sphere" if schema.geographic else "plane"),
        reading.to_json(),
        schema.to_json(),
        choices={automatic.KEY: made} if made else {},
        sensors={str(options["sensor"]): reading.to_json()} if "sensor" in options else {},
    )
    return Prepared(manifest, reading, 0)


def check_options(manifest: Manifest, options: Mapping[str, Any]) -> None:
    """Refuse what no file could make right, for a store that has observations."""
    names, reading = sensor_names(manifest), reading_with(manifest, options)
    if "sensor" not in options and len(names) > 1:
        raise InputError(
            f"The store has several sensors ({', '.join(names)}); say which made these files with "
            "--sensor NAME."
        )
    stored = Reading.from_json(manifest.reading)
    if (name := str(options.get("sensor", names[0]))) in names[1:]:
        stored = Reading.from_json(manifest.sensors[name])
    elif name not in names:
        stored = replace(stored, value=reading.value, noise_sd=reading.noise_sd)
    _check_same_quantity(manifest, stored, reading, options.get("geometry"))


def _for_sensor(
    manifest: Manifest, files: Sequence[Source], reading: Reading, options: Mapping[str, Any]
) -> Prepared:
    """A sensor's first files settle how it is read."""
    check_options(manifest, options)
    names = sensor_names(manifest)
    if (name := str(options.get("sensor", names[0]))) in names:
        return Prepared(manifest, reading, names.index(name))
    reading, made = quality.choose(files, reading, Schema.from_json(manifest.schema), options)
    made = [each | {"reason": f"for the sensor {name}, {each['reason']}"} for each in made]
    sensors = (manifest.sensors or {names[0]: manifest.reading}) | {name: reading.to_json()}
    choices = manifest.choices | ({automatic.KEY: automatic.made(manifest) + made} if made else {})
    return Prepared(replace(manifest, sensors=sensors, choices=choices), reading, len(names))


def _check_same_quantity(
    manifest: Manifest, stored: Reading, reading: Reading, geometry: str | None
) -> None:
    noise_sd = reading.noise_sd or (stored.noise_sd if stored.typical_noise_sd else None)
    for option, before, now in (
        ("value", stored.value, reading.value),
        ("covariates", ",".join(stored.covariates), ",".join(reading.covariates)),
        ("noise-sd", stored.noise_sd, noise_sd),
        ("time", stored.time, reading.time and (stored.time or reading.time)),  # under any name
        ("offset", stored.offset, reading.offset and stored.offset),
        ("trials", stored.trials, reading.trials and stored.trials),
        ("geometry", manifest.geometry, geometry or manifest.geometry),
    ):
        if before != now:
            made = f"with --{option} {before}" if before else f"without --{option}"
            raise InputError(
                f"The store was made {made}, not {now or 'without it'}; leave the option out, or "
                "ingest into a new store."
            )


def read(
    session: Session,
    runner: Runner,
    budget: Budget,
    manifest: Manifest,
    reading: Reading,
    sensor: int,
    files: Sequence[Source],
    can_wait: bool = False,
) -> tuple[Manifest, dict[Path, Path], list[dict[str, Any]]]:
    """Read the files into scratch folders, and commit nothing.

    Returns the manifest with their granules, where each folder must move to, and a report on each
    file. If the automatic tests would leave the store empty, the files are read without them,
    unless the caller `can_wait` for better files.
    """
    files = list({_identity(file): file for file in files}.values())
    folders = [_folder(session, file, manifest, reading) for file in files]
    rows = contents.batch_rows(manifest, budget)
    if sum(file.stat().st_size for file in files if isinstance(file, Path)) > _LONG_READ:
        runner.expect_long_steps()
    with runner.progress.stage("read"):
        results = _read_all(runner, list(zip(files, folders, strict=True)), manifest, reading, rows)

    granules = {granule.id: granule for granule in manifest.granules}
    held, moves, reports = {each.id for each in session.manifest.granules}, {}, []
    for file, folder, (granule, dropped) in zip(files, folders, results, strict=True):
        status = "empty" if granule is None else "duplicate" if granule.id in granules else "added"
        place = Path(OBSERVATIONS, granule.id if granule else "")
        if (
            status == "duplicate"
            and place.name in held
            and not integrity.is_whole(session.root, place)
        ):
            status = "repaired"
        if status in ("added", "repaired"):
            granules.setdefault(granule.id, replace(granule, sensor=sensor))
            moves[folder / _ARRAYS] = place
        kept = granule.statistics.count if granule else 0
        reports.append(
            {
                "file": str(file),
                "id": granule and granule.id,
                "status": status,
                "kept": kept,
                "dropped": dropped,
            }
        )
    tests: dict[str, str] = {name: "" for name in ("where", "screen") if name in reading.automatic}
    if not granules and tests and not can_wait:
        logger.warning(
            "No value passes the automatic quality tests, so they are skipped for these files; "
            "do not trust the result"
        )
        return read(session, runner, budget, manifest, reading.changed(tests), sensor, files)
    if not granules:
        raise _no_observations(files, reports)
    return replace(manifest, granules=tuple(granules.values())), moves, reports


def _identity(file: Source) -> object:
    return file.location if isinstance(file, Address) else file


def _folder(session: Session, file: Source, manifest: Manifest, reading: Reading) -> Path:
    """For a plain file, the one in which a killed command may have left it already read."""
    if not isinstance(file, Path) or not file.is_file():
        return session.folder("granule")
    version = [str(file.absolute()), file.stat().st_size, file.stat().st_mtime_ns]
    job = json.dumps([*version, manifest.geometry, manifest.schema, reading.to_json()])
    return session.resumable(job, _ARRAYS)[0].parent


def _read_all(runner: Runner, sources: list[tuple[Source, Path]], *args: Any) -> list[Any]:
    """A task reads each file. An xarray object stays here, where its own scheduler serves it."""
    files = [
        (file.absolute() if isinstance(file, Path) else file, folder)
        for file, folder in sources
        if not isinstance(file, Labelled)
    ]
    from_files = iter(run_each(runner, "ingest", _read, files, *args) if files else ())
    return [
        _read(source, *args) if isinstance(source[0], Labelled) else next(from_files)
        for source in sources
    ]


def _read(
    source: tuple[Source, Path], manifest: Manifest, reading: Reading, rows: int
) -> tuple[Granule | None, dict[str, int]]:
    file, folder = source
    with suppress(OSError, ValueError):
        saved, reasons = json.loads((folder / _OUTCOME).read_bytes())
        return saved and Granule.from_json(saved), reasons
    keep(file)
    schema = Schema.from_json(manifest.schema)
    dropped: Counter[str] = Counter()
    parts: list[Statistics] = []
    footprint = Footprint()

    def batches() -> Iterator[Batch]:
        read = read_observations(file, reading, schema, rows)
        summarize = partial(_with_statistics, manifest.geometry)
        for batch, statistics in idle_threads().stream("summarize", summarize, read):
            dropped.update(batch.dropped)
            for kind, places in enumerate(batch.rejected if len(schema.coordinates) > 1 else ()):
                footprint.add(places[:, :2].astype(float), kind)
            if statistics:
                parts[:] = [Statistics.merged([*parts, statistics])]
                yield batch

    has_noise = bool(reading.noise_sd or reading.typical_noise_sd)
    columns = replace(contents.columns(manifest), has_noise=has_noise)
    digest = write_granule(folder / _ARRAYS, columns, batches())
    write_footprint(folder / _ARRAYS, footprint)
    reasons = {reason: int(count) for reason, count in dropped.items() if count}
    granule = None
    if parts:
        acquired = None if reading.time else last_time(file, reading, schema, rows)
        granule = Granule(digest, file.name, reasons, parts[0], acquired)
    (folder / _OUTCOME).write_text(json.dumps([granule and granule.to_json(), reasons]))
    return granule, reasons


def _with_statistics(geometry: str, batch: Batch) -> tuple[Batch, Statistics | None]:
    return batch, Statistics.of(batch, geometry) if len(batch) else None


def _no_observations(files: Sequence[Source], reports: list[dict[str, Any]]) -> InputError:
    dropped = sum((Counter(report["dropped"]) for report in reports), Counter[str]())
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    subject = f"{files[0]} has" if len(files) == 1 else f"The {len(files)} files have"
    return InputError(
        f"{subject} no valid observations ({reasons or 'no rows'}); check --value and --where, "
        "or use another file."
    )
