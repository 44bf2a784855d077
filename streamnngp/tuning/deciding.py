"""The choices that are made for the user before tuning. Every entry point makes them here.

For the transform and the limits, what the quantity is, by its names and units, comes first. The
values can overrule a name that they plainly contradict, and they decide alone only where the name
says nothing.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamnngp.notices import logger
from streamnngp.numerics.moments import Moments
from streamnngp.options import checked, flag_of
from streamnngp.options.model import ModelOptions
from streamnngp.readers.places.shoreline import LAND, SEA, Shore
from streamnngp.records import Variable
from streamnngp.storage.saved import Automatic
from streamnngp.storage.statistics import Statistics
from streamnngp.tuning.choices import ADVISED, Choices

_LEAST_OBSERVATIONS = 30  # for the shape of the values to be evidence
_SKEWED = 0.1  # the lognormal's gain in log-likelihood for each value: a skewness of about 1.2
_MOST_BIAS = 0.08  # the logarithm of a fitted lognormal's mean over that of the values
_CROWDED = 1.5  # standard deviations from zero to the mean, for values that crowd towards zero
_CROWDED_ON_ZERO = 2.0  # the same, if some value is exactly zero
_AT_BOTH_ENDS = 0.4  # of the greatest variance between 0 and 1; evenly spread values have a third
# A negative value is a stray if fewer than so many could be as low, or the largest is so many
# times its size.
_STRAYS = 5
_ATTRIBUTES = ("long_name", "standard_name")
_PERCENT = ("%", "percent")
# These match lower-case words that are parted by single spaces.
_SIGNED = re.compile(
    r"anomal|differen|(east|north)ward|zonal|meridional|velocity|temperature|elevation|altitude|"
    r"\b(temp|[ls]st|bias(?! corr| adj)|change|trend|tendency|log|ln|sea level)\b"
)
_FRACTION = re.compile(
    r"fraction|probability|proportion|albedo|ice ?conc|relative humidity|(\b|cloud|snow)cover"
)
_AMOUNT = re.compile(
    r"precip|concentration|speed|thickness|biomass|abundance|density|moisture|wave height|"
    r"(snow|optical) depth|\b(rain|snowfall|chl)|\b(prcp|catch|counts?|amount|swh|swe|aod|pm)\b"
)
_SIGNED_UNITS = re.compile(r"celsius|fahrenheit|kelvin|^(°|deg(ree)?s?)?[ _]?[cfk]$|^db", re.I)
_AMOUNT_UNITS = re.compile(r"[kmuµμn]?(g|mol)[ /.]+(c?m|l|kg|km|ha)[-^*\d²³]*|pp[mb]v?", re.I)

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


class Advice(NamedTuple):
    value: str  # as its flag would take it
    reason: str

    def entry(self, option: str) -> Automatic:
        return Automatic(option=option, value=self.value, reason=self.reason)


def advise(statistics: Statistics, variable: Variable) -> dict[str, Advice]:
    """For each option whose default does not suit the data."""
    names = " ".join([variable.name, *(variable.attrs.get(key, "") for key in _ATTRIBUTES)])
    words = " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", names).lower()))
    units, moments = variable.attrs.get("units", "").strip(), statistics.variables
    low, high, mean = moments.low[0], moments.high[0], moments.mean[0]
    sd = math.sqrt(moments.covariance[0, 0])
    if _SIGNED.search(words) or _SIGNED_UNITS.search(units) or _takes_both_signs(moments):
        return {}
    if units in _PERCENT or (_FRACTION.search(words) and units in ("", "1")):
        for whole in (100,) if units in _PERCENT else (1, 100):
            if high <= whole + sd and mean <= whole:
                reason = f"{variable.name} is a fraction of {whole}, by its name or units"
                return {"limits": Advice(f"0,{whole}", reason)}
    found, has_shape = {}, statistics.count >= _LEAST_OBSERVATIONS and low < high
    is_skewed = has_shape and low > 0 and _lognormal_gain(moments) > _SKEWED
    if is_skewed and _logarithm_keeps_mean(moments):
        reason = f"the values are positive and skewed, from {low:.3g} to {high:.3g}"
        found["transform"] = Advice("log", reason)
    is_crowded = is_skewed or mean < (_CROWDED if low else _CROWDED_ON_ZERO) * sd
    if _AMOUNT.search(words) or _FRACTION.search(words) or _AMOUNT_UNITS.fullmatch(units):
        found["limits"] = Advice("0,inf", f"{variable.name} is an amount, by its name or units")
    elif has_shape and (low, high) == (0, 1) and sd**2 > _AT_BOTH_ENDS * mean * (1 - mean):
        found["limits"] = Advice("0,1", "the values pile up at 0 and 1, and never pass them")
    elif has_shape and low >= 0 and is_crowded:
        found["limits"] = Advice("0,inf", "the values crowd towards 0, and none is negative")
    return found


def _takes_both_signs(moments: Moments) -> bool:
    """Whether negative values are more than stray readings, as when a logarithm keeps its name."""
    low, high, mean = moments.low[0], moments.high[0], moments.mean[0]
    sd = math.sqrt(moments.covariance[0, 0])
    is_slight = -low <= max(sd, high / _STRAYS)
    is_rare = _STRAYS * (mean - low) ** 2 > moments.scatter[0, 0]
    return bool(mean < -sd / 2 or not (is_slight or is_rare))


def _logarithm_keeps_mean(moments: Moments) -> bool:
    """Whether normal logarithms would give about the mean that the values have.

    Values very near 0 make it too high, and many at a floor, such as a detection limit, too low.
    Otherwise a shortfall comes from high patches, which the map follows.
    """
    center, variance = moments.mean[1], moments.covariance[1, 1]
    excess = center + variance / 2 - math.log(moments.mean[0])
    has_floor = center - moments.low[1] < math.sqrt(variance)  # as if half or more lay on it
    return bool((abs(excess) if has_floor else excess) <= _MOST_BIAS)


def _lognormal_gain(moments: Moments) -> float:
    """The log-likelihood of a positive value under a lognormal, less that under a normal."""
    variance, log_variance = moments.covariance.diagonal()[:2]
    return float(math.log(variance / max(log_variance, 1e-300)) / 2 - moments.mean[1])


class Evidence(NamedTuple):
    statistics: Statistics
    variable: Variable
    shore: Shore | None  # None unless the coordinates are places on the Earth
    is_geographic: bool
    waters: Callable[[Shore], np.ndarray]  # `Shore.waters` at a sample of the observations


class Decision(NamedTuple):
    choices: Choices  # the user's, with the automatic ones wherever those are silent
    entries: list[Automatic]

    @property
    def over(self) -> str:
        return str(next((x["value"] for x in self.entries if x["option"] == "over"), "all"))


def decide(
    given: Choices,
    evidence: Evidence,
    is_paper: bool = False,
    earlier: Sequence[Automatic] = (),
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


def _contradict(statistics: Statistics, entries: dict[str, Automatic]) -> bool:
    least, most = statistics.variables.low[0], statistics.variables.high[0]
    limits = entries["limits"]["value"] if "limits" in entries else "-inf,inf"
    low, high = map(float, limits.split(","))
    return bool(least < low or most > high or ("transform" in entries and least <= 0))


def _announce(old: dict[str, Automatic], new: dict[str, Automatic], given: Choices) -> None:
    for name, entry in new.items():
        if name not in old or entry["value"] != old[name]["value"]:
            flag, off = flag_of(name), "all" if name == "over" else "none"
            logger.info(
                "Chose %s %s, since %s. To undo that, give %s %s.",
                *(flag, entry["value"], entry["reason"], flag, off),
            )
    for name in ADVISED:
        if name in old and name not in new and name not in given:
            logger.info("The earlier %s %s no longer applies.", flag_of(name), old[name]["value"])


def _side(evidence: Evidence) -> Automatic | None:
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
