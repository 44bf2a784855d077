"""The choices that are made for the user before tuning. Every entry point makes them here."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamnngp.models.advice import advise
from streamnngp.models.choices import ADVISED, Choices
from streamnngp.options import checked, flag_of
from streamnngp.options.model import ModelOptions
from streamnngp.readers.shoreline import LAND, SEA, Shore
from streamnngp.records import Variable
from streamnngp.storage.statistics import Statistics

logger = logging.getLogger("streamnngp")

Entry = dict[str, Any]  # an `option`, its `value` as the flag would take it, and the `reason`

_NAMES = {
    "sea": re.compile(
        r"(^|_)(sea|ocean|marine|sst4?|sss|ssha?|sla|adt|swh|chl|chla|rrs|kd|poc|pic)(_|$)|chlor|"
        r"salinity|bathymetr|wave_height|seawater"
    ),
    "land": re.compile(
        r"(^|_)(land|lst|ndvi|evi2?|lai|fa?par|gpp|agb|swe|crop|tree)(_|$)|soil|vegetation|"
        r"leaf_area|canopy|forest|groundwater|evapotranspiration|snow_(depth|cover|water)"
    ),
}
_NOT_THE_SEA = re.compile(r"sea_level_pressure|pressure_at.*sea_level|above_(mean_)?sea_level")
_PROBES = 4000
# The shares of the observations that must be on one side, if the name speaks of it and if not.
_IF_NAMED, _IF_NOT = 0.8, 0.98
_LEAST_LAND, _FEWEST = 0.1, 100  # of the region, and observations, for their places to tell


class Evidence(NamedTuple):
    statistics: Statistics
    variable: Variable
    shore: Shore | None  # None unless the coordinates are places on the Earth
    is_geographic: bool
    waters: Callable[[Shore], np.ndarray]  # `Shore.waters` at a sample of the observations


class Decision(NamedTuple):
    choices: Choices  # the user's, with the automatic ones wherever those are silent
    entries: list[Entry]

    @property
    def over(self) -> str:
        return str(next((x["value"] for x in self.entries if x["option"] == "over"), "all"))


def decide(
    given: Choices,
    evidence: Evidence,
    is_paper: bool = False,
    earlier: Sequence[Entry] = (),
    stands: bool = False,
) -> Decision:
    """The paper's model gets a transform and limits only where it is given `auto`.

    A choice that differs from the `earlier` ones is logged. If the fit `stands`, so do they,
    unless the values contradict them, so that an update does not refit on a near tie.
    """
    old = {each["option"]: each for each in earlier}
    wanted = [x for x in ADVISED if given.given.get(x, "none" if is_paper else "auto") == "auto"]
    # phi and delta2 are meant for the values as they are, and a logarithm's mean needs draws.
    is_plain = "phi" in given or "delta2" in given or given.get("draws") == 0
    if is_plain and "transform" not in given and not (stands and "transform" in old):
        wanted = [name for name in wanted if name != "transform"]
    if stands and not _contradict(evidence.statistics, old):
        found = {name: old[name] for name in wanted if name in old}
    else:
        advice = advise(evidence.statistics, evidence.variable)
        found = {name: advice[name].entry(name) for name in wanted if name in advice}
    if "transform" in found or given.get("transform") == "log":  # which is never negative
        found.pop("limits", None)
    if given.has_family:  # whose link does the work of both
        found = {}
    asked = {name: "none" for name in ADVISED if given.given.get(name) == "auto"}
    choices = given.then(
        checked(asked | {x: each["value"] for x, each in found.items()}, ModelOptions)
    )
    if side := old["over"] if stands and "over" in old else _side(evidence):
        found["over"] = side
    _announce(old, found, given)
    values = evidence.statistics.variables
    is_binary = (values.low[0], values.high[0]) == (0, 1) and values.has_two_values[0]
    if is_binary and "family" not in given and not stands:
        logger.info("Every value is 0 or 1. For a model of presences, give --family binomial.")
    return Decision(choices, list(found.values()))


def _contradict(statistics: Statistics, entries: dict[str, Entry]) -> bool:
    least, most = statistics.variables.low[0], statistics.variables.high[0]
    limits = entries["limits"]["value"] if "limits" in entries else "-inf,inf"
    low, high = map(float, limits.split(","))
    return bool(least < low or most > high or ("transform" in entries and least <= 0))


def _announce(old: dict[str, Entry], new: dict[str, Entry], given: Choices) -> None:
    for name, entry in new.items():
        if entry["value"] != old.get(name, {}).get("value"):
            flag, off = flag_of(name), "all" if name == "over" else "none"
            logger.info(
                "Chose %s %s, since %s. To undo that, give %s %s.",
                *(flag, entry["value"], entry["reason"], flag, off),
            )
    for name in ADVISED:
        if name in old and name not in new and name not in given:
            logger.info("The earlier %s %s no longer applies.", flag_of(name), old[name]["value"])


def _side(evidence: Evidence) -> Entry | None:
    """Which side of the shore the quantity belongs to, if it belongs to one."""
    if (shore := evidence.shore) is None:
        return None
    value, waters = evidence.variable, evidence.waters(shore)
    described = [value.name, *(value.attrs.get(key, "") for key in ("standard_name", "long_name"))]
    words = _NOT_THE_SEA.sub("", re.sub(r"[\W_]+", "_", " ".join(described).lower()))
    shares = {"sea": np.mean(waters != LAND), "land": np.mean(waters != SEA)}
    for side, names in _NAMES.items():
        if names.search(words) and shares[side] >= _IF_NAMED:
            reason = (
                f"{value.name} is a quantity of the {side}, and {shares[side]:.0%} of it is there"
            )
            return {"option": "over", "value": side, "reason": reason}
    if shares["sea"] < _IF_NOT or evidence.statistics.count < _FEWEST:
        return None
    west, east, south, north = evidence.statistics.region(evidence.is_geographic)
    probes = np.random.default_rng(0).uniform((west, south), (east, north), (_PROBES, 2))
    if (land := np.mean(shore.waters(probes) == LAND)) < _LEAST_LAND:
        return None
    reason = (
        f"{shares['sea']:.0%} of the data lies on water, though {land:.0%} of its region is land"
    )
    return {"option": "over", "value": "sea", "reason": reason}


def sampled_waters(coordinates: np.ndarray, shore: Shore) -> np.ndarray:
    rows = np.linspace(0, len(coordinates) - 1, min(len(coordinates), _PROBES // 2)).astype(int)
    return shore.waters(coordinates[rows])
