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
    ours, theirs = value.text("standard_name"), reading.standard_name
    theirs = schema.value.attrs.get("standard_name") if theirs is None else theirs
    if not (ours and theirs) or ours.lower() == theirs.lower():
        return
    found = f"{value.path} is {ours} here, and {theirs} in its sensor's first file"
    remedy = "give such files a --sensor of their own, which estimates the bias between the two."
    if not _are_akin(ours.lower(), theirs.lower()):
        raise InputError(f"{found}; {remedy}")
    warn(path, f"{found}, but they are pooled; {remedy}")


def _are_akin(*names: str) -> bool:
    """Whether they are the sea's temperature at two depths, or one is a narrower name."""
    fewer, more = sorted((set(re.split("[_ ]", name)) for name in names), key=len)
    is_narrower = fewer <= more and not units.DIFFERENCE.search(" ".join(more - fewer))
    return is_narrower or all(map(_SEA_TEMPERATURE.fullmatch, names))
