"""The one small file that says what a store holds. Replacing it is the only kind of commit."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import xxhash

from streamnngp.errors import InputError
from streamnngp.storage import migration
from streamnngp.storage.statistics import Statistics

FORMAT = 3
NAME = "manifest.json"
STRAY_GAP = 7 * 86_400.0  # seconds; a date that is nearer than this to the rest is never a stray
_VERSION_KEY = "streamnngp_format"
_GRANULES = ("granules", "withdrawn")
_HEAD = f'{{"{_VERSION_KEY}": {FORMAT}, "checksum": '


@dataclass(frozen=True, kw_only=True)
class Identity:
    """What tells one granule from another, and from a new version of itself."""

    id: str  # a digest of the observations, and the name of their folder
    file: str  # without its folder
    sensor: int = 0  # its place among the manifest's sensors
    covers: Sequence[float] | None = None  # the first and last times but for strays, if known
    origins: Sequence[str] = ()  # digests of the paths or URLs that it has come from, if known
    part: str = ""  # the options that chose a part of the file, such as a sheet
    where: str | None = None

    def identity(self) -> "Identity":
        return Identity(**{each.name: getattr(self, each.name) for each in fields(Identity)})


@dataclass(frozen=True, kw_only=True)
class Granule(Identity):
    dropped: dict[str, int]
    statistics: Statistics
    acquired: float | None = None  # seconds since 1970, if the file's metadata says
    has_noise: bool = False  # whether its observations have stated errors

    @property
    def end(self) -> float | None:
        """When it was last observed."""
        times = self.statistics.time
        return self.acquired if times is None else float(times.high[0])

    @property
    def times(self) -> tuple[float, float]:
        """The first and the last, in a store that has times."""
        times = self.statistics.time
        assert times is not None
        return float(times.low[0]), float(times.high[0])

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"statistics": self.statistics.to_json()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Granule":
        if not content["id"].isalnum():
            raise ValueError("a granule's id is not a plain name")
        parsed: dict[str, Any] = {"statistics": Statistics.from_json(content["statistics"])}
        return cls(**content | parsed)


@dataclass(frozen=True)
class Manifest:
    """The dicts belong to the layers above, and are plain JSON."""

    geometry: str = "plane"
    reading: dict[str, Any] = field(default_factory=dict)
    schema: dict[str, Any] = field(default_factory=dict)
    granules: tuple[Granule, ...] = ()
    tuning: dict[str, Any] | None = None
    fit: dict[str, Any] | None = None
    choices: dict[str, Any] = field(default_factory=dict)  # the options given, by command
    sensors: dict[str, Any] = field(default_factory=dict)  # how each reads, by name, if any has one
    retired: dict[str, Identity] = field(default_factory=dict)  # by id; only patterns recall them
    withdrawn: tuple[Granule, ...] = ()  # removed or replaced, but still in the fit
    removed: Sequence[str] = ()  # the ids, names and origins of the latest that --remove dropped
    format: int = FORMAT  # of the file that it was read from

    @cached_property
    def statistics(self) -> Statistics:
        # In a fixed order, so that not even rounding depends on the order of ingestion.
        granules = sorted(self.granules, key=lambda granule: granule.id)
        merged = Statistics.merged(each.statistics for each in granules)
        # The typical error is that of the first sensor to state any. Others are relative to it.
        first = min((each.sensor for each in granules if each.has_noise), default=None)
        stating = [each.statistics for each in granules if each.has_noise and each.sensor == first]
        if len(stating) in (0, len(granules)):
            return merged
        return replace(merged, noise_variance=Statistics.merged(stating).noise_variance)

    @property
    def first_sensor(self) -> int:
        """Of those that have observations."""
        return min(granule.sensor for granule in self.granules)

    def dumps(self) -> str:
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        del content["format"]
        for name in _GRANULES:
            content[name] = [granule.to_json() for granule in content[name]]
        content["retired"] = {id: vars(each) for id, each in self.retired.items()}
        body = json.dumps(content)
        return f'{_HEAD}"{_checksum(body)}", {body[1:]}'

    @classmethod
    def check(cls, store: Path) -> None:
        """Refuse a folder that is not a store of this format, reading little of one that is."""
        with suppress(OSError), (store / NAME).open("rb") as file:
            if file.read(len(_HEAD)) == _HEAD.encode():
                return
        cls.read(store)

    @classmethod
    def read(cls, store: Path) -> "Manifest":
        if not store.exists():
            raise InputError(f"There is no store at {store}; make one with `streamnngp ingest`.")
        foreign = InputError(f"{store} is not a streamnngp store; name a store, or a new folder.")
        if not (store / NAME).is_file():
            raise foreign
        try:
            content = json.loads(text := (store / NAME).read_text("utf-8"))
            if _VERSION_KEY not in content:
                raise foreign
            version = content.pop(_VERSION_KEY)
            if version > FORMAT:
                raise InputError(
                    f"{store} has store format {version} and this release reads up to {FORMAT}; "
                    "upgrade streamnngp."
                )
            checksum = content.pop("checksum")
            as_written = "{" + text.removeprefix(f'{_HEAD}"{checksum}", ')
            if checksum != _checksum(as_written) and checksum != _checksum(json.dumps(content)):
                raise ValueError("its checksum does not match")
            if content["fit"] and not content["fit"]["folder"].isalnum():
                raise ValueError("the fit's folder is not a plain name")
            content = migration.from_format_1(content) if version == 1 else content
            content = migration.from_format_2(content) if version <= 2 else content
            content |= {name: tuple(map(Granule.from_json, content[name])) for name in _GRANULES}
            content["retired"] = {id: Identity(**each) for id, each in content["retired"].items()}
            return cls(**content | {"format": version})
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{store / NAME} is damaged ({error}); restore it, or ingest into a new store."
            ) from error


def latest(granules: Sequence[Granule]) -> float | None:
    """The last time observed, but for stray dates. A file that is alone in the future is one."""
    if not (spans := sorted(tuple(each.covers) for each in granules if each.covers)):
        return None
    start, end = spans[0]
    for first, last in spans[1:]:
        if first > time.time() and first - end > max(end - start, STRAY_GAP) and end < time.time():
            break
        end = max(end, last)
    return end


def _checksum(body: str) -> str:
    return xxhash.xxh3_64_hexdigest(body.encode())
