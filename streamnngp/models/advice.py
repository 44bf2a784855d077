"""The transform and the limits that suit a quantity.

What the quantity is, by its names and units, comes first. The values can overrule a name that they
plainly contradict, and they decide alone only where the name says nothing.
"""

import math
import re
from typing import Any, NamedTuple

from streamnngp.numerics.moments import Moments
from streamnngp.records import Variable
from streamnngp.storage.statistics import Statistics

_LEAST_OBSERVATIONS = 30  # for the shape of the values to be evidence
_SKEWED = 0.1  # the lognormal's gain in log-likelihood for each value: a skewness of about 1.2
_MOST_BIAS = 0.08  # the logarithm of a fitted lognormal's mean over that of the values
_CROWDED = 1.5  # standard deviations from zero to the mean, for values that crowd towards zero
_CROWDED_ON_ZERO = 2.0  # the same, if some value is exactly zero
_AT_BOTH_ENDS = 0.4  # of the greatest variance between 0 and 1; evenly spread values have a third
# A negative value is a stray if fewer than so many could be as low, or the largest is so many
# times its size.
_STRAYS = 5
_NAMES = ("long_name", "standard_name")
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


class Advice(NamedTuple):
    value: str  # as its flag would take it
    reason: str

    def entry(self, option: str) -> dict[str, Any]:
        return {"option": option, **self._asdict()}


def advise(statistics: Statistics, variable: Variable) -> dict[str, Advice]:
    """For each option whose default does not suit the data."""
    names = " ".join([variable.name, *(variable.attrs.get(key, "") for key in _NAMES)])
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
