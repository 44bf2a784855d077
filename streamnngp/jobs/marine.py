"""Whether a store's data is marine, which makes `--over sea` and `--barrier coast` its defaults."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner, run_each
from streamnngp.jobs import automatic, contents
from streamnngp.readers import Schema
from streamnngp.readers.shoreline import LAND, Shore
from streamnngp.records import Batch, Variable
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session

logger = logging.getLogger("streamnngp")

_OF_THE_SEA = re.compile(
    r"(^|_)(sea|ocean|marine|sst4?|sss|ssha?|sla|adt|swh|chl|chla|rrs|kd|poc|pic)(_|$)|chlor|"
    r"salinity|bathymetr|wave_height|seawater"
)
_NOT_THE_SEA = re.compile(r"sea_level_pressure|pressure_at.*sea_level|above_(mean_)?sea_level")
_CHUNKS, _ROWS_EACH, _PROBES = 16, 2000, 4000
# The shares of the observations that must be on water, if the name is marine and if it is not.
_IF_NAMED, _IF_NOT = 0.8, 0.98
_LEAST_LAND, _FEWEST = 0.1, 100  # of the region, and observations, for their places to tell


def decide(
    session: Session, runner: Runner, budget: Budget, over: str | None, has_grid: bool
) -> None:
    """Record the verdict unless the store has one, and any `over` that the user gave."""
    manifest = session.manifest
    if (shore := Shore.of(Schema.from_json(manifest.schema), manifest.geometry)) is None:
        return
    choices, made = dict(manifest.choices), automatic.made(manifest)
    if automatic.MARINE not in choices:
        choices[automatic.MARINE] = _reason(session, runner, budget, shore)
    others = [each for each in made if each["option"] != "over"]
    if over:
        choices |= {automatic.OVER: over, automatic.KEY: others}
    is_untold = (
        (reason := choices[automatic.MARINE]) and automatic.OVER not in choices and others == made
    )
    if is_untold and (has_grid or _share_of_land(manifest, shore)):  # or it has yet to matter
        logger.info("Chose --over sea, since %s. To undo that, give --over all.", reason)
        choices[automatic.KEY] = [*made, {"option": "over", "value": "sea", "reason": reason}]
    session.manifest = replace(manifest, choices=choices)


def _reason(session: Session, runner: Runner, budget: Budget, shore: Shore) -> str | None:
    manifest, chunks = session.manifest, contents.observations(session, budget).chunks
    chosen, value = chunks[:: -(-len(chunks) // _CHUNKS)], Schema.from_json(manifest.schema).value
    afloat = np.concatenate(run_each(runner, "sample", _afloat, chosen, shore)).mean()
    if _is_named_so(value) and afloat >= _IF_NAMED:
        return f"{value.name} is a marine quantity, and {afloat:.0%} of it lies on water"
    if afloat < _IF_NOT or manifest.statistics.count < _FEWEST:
        return None
    if (land := _share_of_land(manifest, shore)) < _LEAST_LAND:
        return None
    return f"{afloat:.0%} of the data lies on water, though {land:.0%} of its region is land"


def _share_of_land(manifest: Manifest, shore: Shore) -> float:
    west, east, south, north = manifest.statistics.region(manifest.geometry != "plane")
    probes = np.random.default_rng(0).uniform((west, south), (east, north), (_PROBES, 2))
    return float(np.mean(shore.waters(probes) == LAND))


def _is_named_so(value: Variable) -> bool:
    described = [value.name, *(value.attrs.get(key, "") for key in ("standard_name", "long_name"))]
    words = re.sub(r"[\W_]+", "_", " ".join(described).lower())
    return bool(_OF_THE_SEA.search(words) and not _NOT_THE_SEA.search(words))


def _afloat(read: Callable[[], Batch], shore: Shore) -> np.ndarray:
    coordinates = read().coordinates
    rows = np.linspace(0, len(coordinates) - 1, min(len(coordinates), _ROWS_EACH)).astype(int)
    return np.asarray(shore.waters(coordinates[rows]) != LAND)
