"""Coordinate reference systems, or CRSs: their units, and transformations between them."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.numerics.geometry import embed
from streamnngp.readers import units
from streamnngp.readers.source import Field

WGS84 = "OGC:CRS84"
_RADIANS = {
    r"rad(ian)?s?": 1.0,
    r"m(illi)?rad(ian)?s?": 1e-3,
    r"(u|µ|micro)rad(ian)?s?": 1e-6,
    r"(deg(ree)?s?|°)([ _]?(e|n|east|north))?": math.pi / 180,
}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(us[ _-]?)?survey[ _]f(oo|ee)?t|us[ _-]?f(oo|ee)?t|f(oo)?t[ _]?us": 1200 / 3937,
    r"(international[ _])?f(oo|ee)?t": 0.3048,
}
_RETURNS = 1.0  # km, within which a place must come back for a projection to hold there


@lru_cache(maxsize=64)
def horizontal(crs: str) -> Any:
    """The CRS without any heights, or any instructions for reaching another datum."""
    from pyproj import CRS

    system = CRS(crs)
    system = system.sub_crs_list[0] if system.is_compound else system
    return system.source_crs if system.is_bound else system


def is_lon_lat(crs: str) -> bool:
    """Whether it is in true degrees of longitude and latitude. A rotated pole's are not."""
    system = horizontal(crs)
    plain = system.is_geographic and not system.is_derived
    return bool(plain and system.axis_info[0].unit_name.lower() == "degree")


def radians_in(unit: str | None) -> float | None:
    return _size(unit, _RADIANS)


def metres_in(unit: str | None, height: float | None = None) -> float | None:
    """An angle counts only as a scan angle, of a geostationary satellite at this height."""
    if height and (radians := radians_in(unit)):
        return radians * height
    if size := _size(unit, _METRES):
        return size
    conversion = units.between(unit, "m") if unit else None
    return conversion.factor if conversion else None


def crs_units_in(unit: str | None, crs: str) -> float:
    """How many of the CRS's own units a coordinate's unit is."""
    system = horizontal(crs)
    own = system.axis_info[0]
    if unit is None or unit == own.unit_name:
        return 1.0
    if system.is_geographic:
        size = radians_in(unit) or own.unit_conversion_factor
    elif not (size := metres_in(unit, _satellite_height(system))):
        raise InputError(
            f"projected coordinates in {unit!r} cannot be placed; add longitude and latitude."
        )
    # Plain "feet" beside a CRS in survey feet means those.
    factor = float(size / own.unit_conversion_factor)
    return 1.0 if math.isclose(factor, 1, rel_tol=1e-5) else factor


@lru_cache(maxsize=64)
def transformer(source: str | None, target: str | None) -> Any:
    """None if either is unknown, or they are the same. Threads may share it."""
    if source is None or target is None or source == target:
        return None
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    if CRS(source).equals(target, ignore_axis_order=True):
        return None
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"its coordinate system ({CRS(source).name}) cannot be converted to the store's "
            f"({CRS(target).name}); give it a store of its own."
        ) from None


def coordinate_field(crs: str | None, axis: int) -> Field:
    """The name and attributes for the x (0) or y (1) of a CRS."""
    if crs and is_lon_lat(crs):
        return Field(("lon", "lat")[axis], attrs={"units": ("degrees_east", "degrees_north")[axis]})
    attrs = {"standard_name": f"projection_{'xy'[axis]}_coordinate"}
    system = horizontal(crs) if crs else None
    if system and system.is_projected:
        metres = system.axis_info[0].unit_conversion_factor
        attrs["units"] = "m" if metres == 1 else f"{metres!r} m"
    elif system and system.is_geographic and system.is_derived:
        attrs = {"standard_name": ("grid_longitude", "grid_latitude")[axis], "units": "degrees"}
    return Field("xy"[axis], attrs=attrs)


def _size(unit: str | None, sizes: dict[str, float]) -> float | None:
    found = (size for form, size in sizes.items() if re.fullmatch(form, unit or "", re.IGNORECASE))
    return next(found, None)


def _satellite_height(system: Any) -> float | None:
    for each in system.coordinate_operation.params if system.coordinate_operation else ():
        if each.name.lower().replace("_", " ") == "satellite height":
            return float(each.value * each.unit_conversion_factor)
    return None


@dataclass(frozen=True)
class Projection:
    crs: str | None = None  # None for longitude and latitude themselves
    units: tuple[float, ...] = (1.0, 1.0)  # of the coordinates, in the CRS's
    middle: float | None = None  # if the first is a longitude, the one that it stays around

    def to_degrees(self, coordinates: np.ndarray) -> np.ndarray:
        """Not finite off the Earth."""
        if not (onto := transformer(self.crs, WGS84)):
            return coordinates
        return np.column_stack(onto.transform(*(coordinates * self.units).T))

    def from_degrees(self, degrees: np.ndarray) -> np.ndarray:
        """NaN where the projection does not hold."""
        onto, middle = transformer(WGS84, self.crs), self.middle or 0.0
        coordinates = (
            np.column_stack(onto.transform(*degrees.T)) / self.units if onto else degrees + 0.0
        )
        with np.errstate(invalid="ignore"):
            if self.crs is None or horizontal(self.crs).is_geographic:
                turns = np.round((coordinates[:, 0] - middle) / 360 * (1 - 1e-12))
                coordinates[:, 0] -= 360 * turns
            if not onto:
                return coordinates
            missed = embed("sphere", self.to_degrees(coordinates)) - embed("sphere", degrees)
        return np.where(np.abs(missed).max(axis=1, keepdims=True) < _RETURNS, coordinates, np.nan)
