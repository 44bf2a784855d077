"""Whether a file's value is a quantity that can be mapped, and the one that its sensor measures."""

from __future__ import annotations

import re
from pathlib import Path

from streamnngp.errors import InputError
from streamnngp.readers import units
from streamnngp.readers.options import Reading, Schema
from streamnngp.readers.source import Field, warn

_ANGLE = re.compile(
    r"(?i)(deg(rees?)?\.?|°|º|rad(ians?)?)[ _]*(\(?(t|true|m|magnetic)\)?|.*north)?"
)
_DIRECTION = re.compile(
    r"(?i)direction(?!al)|(?<!na)dir(?![a-z])|heading|bearing|azimuth|(?<![a-z])(aspect|course|m?wd)(?![a-z])"
)
_SPREAD = re.compile(r"(?i)spread|width|shear|accuracy|variance")
_SEA_TEMPERATURE = re.compile(r"sea_(surface_(\w+_)?|water_)temperature")
_SKIN = "sea_surface_skin_temperature"
_COOL_SKIN = 0.17  # kelvin; the skin is about this much cooler than the water just below it


def is_direction(value: Field) -> bool:
    """Whether the value is an angle that wraps round, unlike a slope or a direction's error."""
    described = value.text("standard_name") or f"{value.name} {value.text('long_name')}"
    is_angle = _ANGLE.fullmatch(value.units) if value.units else value.text("standard_name")
    is_spread = _SPREAD.search(described) or units.DIFFERENCE.search(described)
    return bool(is_angle and _DIRECTION.search(described) and not is_spread)


def check(path: Path | str, value: Field, reading: Reading, schema: Schema) -> None:
    """Refuse a value that must not join the store's observations."""
    if is_direction(value):
        raise InputError(
            f"{value.path} is a direction, so the mean of 359 and 1 degrees would come out as 180; "
            "map its eastward and northward components, each under its own name and units."
        )
    ours, theirs = _standard_names(value, reading, schema)
    if not (ours and theirs) or ours == theirs:
        return
    found = f"{value.path} is {ours} here, and {theirs} in its sensor's first file"
    remedy = "give such files a --sensor of their own, which estimates the bias between the two."
    if not _are_akin(ours, theirs):
        raise InputError(f"{found}; {remedy}")
    offset = skin_offset(value, reading, schema)
    outcome = f"so {offset:.2g} is added for the cool skin" if offset else "and they are pooled"
    warn(path, f"{found}, {outcome}; otherwise {remedy}")


def skin_offset(value: Field, reading: Reading, schema: Schema) -> float:
    """What takes the sea's temperature from its skin to below it, or back, in the store's units."""
    names = _standard_names(value, reading, schema)
    kelvin = units.between("kelvin", schema.value.attrs.get("units", "kelvin"))
    # The plain name does not say at which depth the sea was measured.
    if "sea_surface_temperature" in names or not all(map(_SEA_TEMPERATURE.fullmatch, names)):
        return 0.0
    return ((names[0] == _SKIN) - (names[1] == _SKIN)) * _COOL_SKIN * kelvin.factor if kelvin else 0


def _standard_names(value: Field, reading: Reading, schema: Schema) -> tuple[str, str]:
    """The file's, and that of its sensor's first file."""
    theirs = reading.standard_name
    theirs = schema.value.attrs.get("standard_name", "") if theirs is None else theirs
    return value.text("standard_name").lower(), theirs.lower()


def _are_akin(*names: str) -> bool:
    """Whether they are the sea's temperature at two depths, or one is a narrower name."""
    fewer, more = sorted((set(re.split("[_ ]", name)) for name in names), key=len)
    is_narrower = fewer <= more and not units.DIFFERENCE.search(" ".join(more - fewer))
    return is_narrower or all(map(_SEA_TEMPERATURE.fullmatch, names))
