"""Convert between the units that different files give one quantity."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from streamnngp import notices
from streamnngp.errors import InputError
from streamnngp.readers.source import Field
from streamnngp.records import Variable

_DEGREE = r"(?:(?:deg(?:rees?)?\.?|°|º)[ _]*)?"
_SPELLINGS = {
    "kelvin": _DEGREE + r"(?:k|kelvins?)",
    "degC": _DEGREE + r"(?:c|celsius|centigrade)|℃",
    "degF": _DEGREE + r"(?:f|fahrenheit)|℉",
    "millibar": r"mb|mbar|millibars?",
    "knot": r"kts?|knots?",
    "ppm": r"ppmv?|parts per million",
    "ppb": r"ppbv?|parts per billion",
    "psu": r"psu|pss(?:-?78)?|1e-0*3|0\.001",
    "1": r"1|none|unitless|dimensionless",
}
# Files label the very same salinities as 1, 1e-3 or ppt, so these units are never converted.
_UNRELIABLE = {"1", "psu", "ppt"}
DIFFERENCE = re.compile(
    r"anomal|anom\b|(?<![a-z])ssta|diff(?!us)|bias|error|deviation|uncertaint|departure|increment"
    r"|(?<!ex)change|(?<![a-z])(std|stdd?ev|sd|rmse?|delta|amplitude|range|tendency)(?![a-z])",
    re.IGNORECASE,
)
# A quantity whose bias has been removed is not itself a bias.
_CORRECTED = re.compile(
    r"(un|de|non?)[_ -]?bias(ed)?|(bias|error)[_ -]?(corr(?!ection)|adj(?!ustment)|removed|free)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Conversion:
    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        numbers = np.asarray(numbers, np.float64)
        return numbers if self == Conversion() else numbers * self.factor + self.offset


def to_units_of(target: Variable, field: Field) -> Conversion:
    """The conversion of `field` to the units of `target`.

    If either declares no units, they are taken to agree. A temperature difference, such as an
    anomaly, is multiplied by the factor but gets no offset.
    """
    ours, theirs = field.units, target.attrs.get("units")
    if ours is None or theirs is None:
        return Conversion()
    conversion = between(ours, theirs)
    if conversion is None:
        raise InputError(
            f"{field.path} is in {ours!r}, which cannot be converted to the {theirs!r} of "
            f"{target.name}; correct the file's units, or give it a store of its own."
        )
    if not conversion.offset:
        return conversion
    both = (field.variable(), target)
    stated = next(
        (said for each in both if (said := _is_stated_difference(each)) is not None), None
    )
    if stated is None and any(map(_is_named_difference, both)):
        notices.warn_once(
            f"By its name, {field.path} is a difference, so it is converted from {ours} to "
            f"{theirs} without their offset; if it is not one, give it the units_metadata "
            '"temperature: on_scale".'
        )
        stated = True
    return Conversion(conversion.factor) if stated else conversion


def by_values(
    field: Field, stored: str | None, typical: Callable[[], float | None], level: float | None
) -> Conversion | None:
    """The conversion of a temperature, where only the file or only the store names its scale.

    It is the one that brings the file's `typical` value nearest to the store's `level`, and None
    if that is no conversion. Fahrenheit overlaps Celsius, so values alone never prove it.
    """
    pairs = [(field.units or each, stored or each) for each in ("kelvin", "degC", "degF")]
    scale = _standard(field.units or stored or "")
    if level is None or scale not in ("kelvin", "degC", "degF") or (own := typical()) is None:
        return None
    found = {each: abs(each(np.array(own)) - level) for pair in pairs if (each := between(*pair))}
    best, second, _ = sorted(found, key=found.__getitem__)
    is_clear = 2 * found[best] < found[second]
    if best == Conversion() or (second == Conversion() and not is_clear):
        return None
    if is_clear and best.factor == 1:
        return best
    raise InputError(
        f"{field.path} is about {own:.4g} here and {level:.4g} in the store, and only one of the "
        "two has units; state them, or convert the file with --scale and --add-offset."
    )


def of_difference(target: Variable, field: Field, value: Field | None) -> Conversion:
    """The conversion of an error or a bias. One without units has those of the file's value."""
    declaring = field if field.units or value is None else value
    if "units" not in target.attrs and value is not None:
        target = value.variable()
    return Conversion(to_units_of(target, declaring).factor)


def between(source: str, target: str) -> Conversion | None:
    """The conversion between two units, or None where there is none to be trusted."""
    source, target = _standard(source), _standard(target)
    if source == target:
        return Conversion()
    if {source, target} & _UNRELIABLE:
        return None
    try:
        zero, one, two = (_magnitude(number, source, target) for number in (0.0, 1.0, 2.0))
    except Exception:  # pint raises a dozen unrelated types on text that is not a unit
        return None
    if not math.isclose(two - one, one - zero, rel_tol=1e-9):  # decibels
        return None
    return Conversion(float(f"{one - zero:.12g}"), zero)


def is_known(units: str) -> bool:
    """Whether the text is a unit of measurement."""
    return _standard(units) in _SPELLINGS or between(units, f"1 {_standard(units)}") is not None


def _is_stated_difference(variable: Variable) -> bool | None:
    """None if the metadata does not say."""
    metadata, standard = (
        variable.attrs.get(key, "") for key in ("units_metadata", "standard_name")
    )
    if "on_scale" in metadata or "difference" in metadata:
        return "difference" in metadata
    if "anomal" in variable.attrs.get("long_name", "").lower() or DIFFERENCE.search(standard):
        return True
    return False if standard else None


def _is_named_difference(variable: Variable) -> bool:
    return DIFFERENCE.search(_CORRECTED.sub(" ", variable.name)) is not None


def _standard(units: str) -> str:
    units = " ".join(units.split())
    for standard, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, units, re.IGNORECASE):
            return standard
    return units.lower() if units.isalpha() and len(units) > 4 else units


def _magnitude(number: float, source: str, target: str) -> float:
    source_factor, source_unit = _parse(source)
    target_factor, target_unit = _parse(target)
    quantity = _registry().Quantity(number * source_factor, source_unit)
    return float(quantity.to(target_unit).magnitude) / target_factor


def _parse(units: str) -> tuple[float, Any]:
    """Split CF's `1e-3 kg m-2` into a factor and a pint unit."""
    factor, rest = 1.0, units
    if leading := re.match(r"\d+(\.\d+)?([eE][+-]?\d+)?(\s+|$)", units):
        factor, rest = float(leading[0]), units[leading.end() :]
    power = r"(?:\^|\*\*)?([+-]?\d)"
    if len(rest) > 100 or not re.fullmatch(rf"(?:(?:[^\W\d]|%)++(?:{power})?[ ./*]{{0,3}})*", rest):
        raise ValueError(units)
    rest = re.sub(rf"(?<=[^\W\d]){power}", r"**\1", rest).replace(".", " ")
    return factor, _registry().Unit(rest)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("ppb = 1e-9")
    return registry
