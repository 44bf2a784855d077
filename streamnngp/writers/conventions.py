"""Names and attributes as the CF conventions want them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamnngp._version import __version__
from streamnngp.readers.places.reference_systems import crs_units_in, horizontal
from streamnngp.records import Frame, Variable

Attributes = Mapping[str, str | int | float]

_GEOGRAPHIC = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_LONGEST_NAME = 200  # netCDF and file systems stop near 255


def safe_name(name: str) -> str:
    """Rewrite `name` as a letter followed by letters, digits and underscores."""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        name = "_".join(re.findall("[A-Za-z0-9]+", unaccented))
    if not name[:1].isalpha():
        name = f"coordinate_{name}".rstrip("_")
    return name[:_LONGEST_NAME]


def distinct(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Coordinate names that differ from `taken` and each other, even when case is ignored."""
    seen = {name.casefold() for name in taken}
    result = []
    for name in names:
        while name.casefold() in seen:
            name += "_coordinate"
        seen.add(name.casefold())
        result.append(name)
    return result


def variable_attrs(variable: Variable) -> dict[str, Any]:
    return {"long_name": variable.name, **_storable(variable.attrs)}


def coordinate_attrs(frame: Frame, index: int) -> dict[str, Any]:
    attrs = variable_attrs(frame.coordinates[index])
    if index >= 2:
        return attrs
    if frame.geographic:
        attrs |= _GEOGRAPHIC[index]
    elif frame.crs:
        attrs = _projected_attrs(frame.crs, "XY"[index]) | attrs
    if frame.axes and (frame.geographic or frame.crs):
        attrs["axis"] = "XY"[index]
    return attrs


def global_attrs(attrs: Attributes) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.9",
        "title": "Spatial prediction",
        "source": f"streamnngp {__version__}",
        "history": f"Written by streamnngp {__version__}",
        **_storable(attrs),
    }


def grid_mapping(frame: Frame) -> dict[str, Any]:
    """CF has the false origin in the coordinates' units, whatever those of the WKT."""
    import pyproj

    crs = str(frame.crs)
    attrs, system = pyproj.CRS(crs).to_cf(), horizontal(crs)
    if system.is_projected and "grid_mapping_name" in attrs:
        metres = crs_units(frame)[0] * system.axis_info[0].unit_conversion_factor
        for each in system.coordinate_operation.params:
            for name in ("easting", "northing"):
                if name in each.name.lower():
                    attrs[f"false_{name}"] = each.value * each.unit_conversion_factor / metres
        if attrs["grid_mapping_name"] == "lambert_conformal_conic":
            attrs.setdefault("latitude_of_projection_origin", attrs["standard_parallel"])
    return {"long_name": "coordinate reference system", **_storable(attrs)}


def crs_units(frame: Frame) -> list[float]:
    """For each of the first two coordinates, how many of the CRS's units its own unit is."""
    units = (each.attrs.get("units") for each in frame.coordinates[:2])
    return [crs_units_in(unit, frame.crs) if frame.crs else 1.0 for unit in units]


def monotonic_axes(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """A grid's axes, with longitudes carried on past the date line rather than wrapped."""
    assert frame.axes is not None
    x, y = (np.asarray(axis, dtype=np.float64) for axis in frame.axes)
    steps = np.diff(x)
    if frame.geographic and (steps > 0).any() and (steps < 0).any():
        x = np.unwrap(x, period=360.0)
    return x, y


def _projected_attrs(crs: str, axis: str) -> dict[str, Any]:
    described = {attrs.get("axis"): attrs for attrs in horizontal(crs).cs_to_cf()}.get(axis, {})
    return {key: described[key] for key in ("standard_name", "units") if key in described}


def _storable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Convert attributes to the types that both netCDF and JSON can hold."""
    storable = {}
    for key, value in attrs.items():
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, bool) or (isinstance(value, int) and abs(value) >= 2**63):
            value = str(value).lower()
        if value is not None:
            storable[key] = value
    return storable
