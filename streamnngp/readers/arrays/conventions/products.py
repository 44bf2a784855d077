"""Products whose `scale_factor` and `add_offset` do not mean what CF says.

    CF, and MODIS land temperature     stored * scale_factor + add_offset
    HDF4, and MODIS atmosphere         (stored - add_offset) * scale_factor
    MODIS and VIIRS land, above 1      (stored - add_offset) / scale_factor

Each is rewritten as CF's. A conversion to GeoTIFF or netCDF keeps the third, so that is recognised
in any format.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamnngp.readers.arrays.packing import as_meant
from streamnngp.readers.arrays.stored import Stored

_NAME = re.compile(r"(?:M[OYC]D|VNP|VJ[12])(?:\d\d|ATM|BGA)")
_ATMOSPHERE = re.compile(r"M[OY]D(?:0[2-8]|35|ATM)")
_ADDS_OFFSET = re.compile(r"M[OY]D(?:11|21)")
_STATED_AS_CF = re.compile(r"(?i)\*\s*scale_factor\)?\s*\+\s*add_offset")
_STATED_AS_HDF4 = re.compile(r"(?i)-\s*add_offset\s*\)")
_UNKNOWN_SCALE = re.compile(r"(?i)(^|_)(scal(e|ing)[_ ]?(factor)?s?|gain|multiplier)$")
_OFFSET = re.compile(r"(?i)(offset|intercept)s?$")
_REMEDY = "check its range, and give --scale and --add-offset if that is wrong."


def product_name(attrs: Mapping[str, Any], path: Path | str) -> str:
    """The start of a MODIS or VIIRS product's short name, such as MOD13. Empty for any other."""
    stated = [each for name, each in attrs.items() if name.lower() in ("shortname", "short_name")]
    found = (_NAME.match(str(each).strip()) for each in (*stated, Path(path).name))
    return next((match[0] for match in found if match), "")


def adds_offset(product: str) -> bool:
    return _ADDS_OFFSET.match(product) is not None


def as_cf(stored: Stored, product: str) -> Stored:
    """The array with CF's packing, and with any doubt about it to be told when it is read."""
    attrs, name = stored.field.attrs, stored.field.name
    scale, offset = (_number(attrs.get(key)) for key in ("scale_factor", "add_offset"))
    if "scale_factor" not in attrs and stored.dtype.kind in "iu" and (key := _other_scale(attrs)):
        return _scaled_by(key, stored)
    scale, offset = scale or 1.0, offset or 0.0
    prose = " ".join(each for each in attrs.values() if isinstance(each, str))
    is_power = scale >= 10 and math.log10(scale) % 1 == 0
    is_land = bool(product) and not _ATMOSPHERE.match(product)
    doubt = None
    if _STATED_AS_CF.search(prose) or adds_offset(product):
        return stored
    if is_land and is_power:
        scale = 1 / scale
    elif not stored.is_calibrated:
        return stored
    elif is_power and not product:
        doubt = f"{name} is multiplied by its scale_factor of {scale:g}, but some products divide"
    elif offset and not (_ATMOSPHERE.match(product) or _STATED_AS_HDF4.search(prose)):
        doubt = (
            f"{name} is unpacked by HDF4's rule, scale_factor * (stored - add_offset), but some "
            "products follow netCDF's"
        )
    if (scale, offset) == (1, 0):
        return stored
    packing = {"scale_factor": scale, "add_offset": float(f"{-scale * offset:.15g}") + 0.0}
    field = replace(stored.field, attrs={**attrs, **packing})
    return replace(stored, field=field, doubt=doubt and f"{doubt}; {_REMEDY}")


def _other_scale(attrs: Mapping[str, Any]) -> str | None:
    """The attribute that holds a scale, under a name that CF does not know."""
    for key in filter(_UNKNOWN_SCALE.search, attrs):
        number, is_float = _number(attrs[key]), np.asarray(attrs[key]).dtype.kind == "f"
        # A whole number that is called just `scale` may be a map's, or the size of a pixel.
        if number != 1 and (is_float or (number and (number < 1 or key.lower() != "scale"))):
            return key
    return None


def _scaled_by(key: str, stored: Stored) -> Stored:
    """A fraction can only be meant to multiply. Producers differ over all else."""
    attrs = stored.field.attrs
    scale = _number(attrs[key])
    offsets = [x for x in attrs if _OFFSET.search(x) and _number(attrs[x]) != 0]
    if scale and abs(scale) < 1 and (not offsets or "add_offset" in offsets):
        return replace(stored, field=replace(stored.field, attrs={**attrs, "scale_factor": scale}))
    return replace(
        stored,
        refusal=f"{stored.field.name} is packed by {' and '.join([key, *offsets])}, whose rule "
        "differs between producers; give --scale and --add-offset.",
    )


def _number(attribute: Any) -> float | None:
    try:
        (number,) = np.unique(np.ravel(attribute))
        number = as_meant(number if isinstance(number, np.floating) else float(number))
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
