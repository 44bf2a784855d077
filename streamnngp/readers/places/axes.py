"""Recognise coordinates by their CF metadata or their usual names."""

from __future__ import annotations

import re
from typing import NamedTuple

from streamnngp.readers.source import Field

_WORDS = {
    "longitude": ("longitude", "lon", "long", "lng", "longitudes", "lons", "longitud", "xlong"),
    "latitude": ("latitude", "lat", "latitudes", "lats", "latitud", "xlat"),
    "x": ("x", "easting", "eastings"),
    "y": ("y", "northing", "northings"),
}
_JOINED = {
    "xlong": "x_lon", "xlat": "x_lat", "geolon": "geo_lon", "geolat": "geo_lat",
    "tlong": "t_lon", "tlon": "t_lon", "tlat": "t_lat", "sx": "s_x", "sy": "s_y",
    "xc": "c_x", "yc": "c_y", "xcoord": "coord_x", "ycoord": "coord_y",
    "utme": "utm_x", "utmn": "utm_y", "utm_e": "utm_x", "utm_n": "utm_y",
    "east": "local_x", "north": "local_y", "rlon": "rotated_x", "rlat": "rotated_y",
    "decimallongitude": "decimal_lon", "decimallatitude": "decimal_lat",
}  # fmt: skip
_STANDARD_NAMES = {
    "longitude": "longitude", "latitude": "latitude",
    "projection_x_coordinate": "x", "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x", "projection_y_angular_coordinate": "y",
    "grid_longitude": "x", "grid_latitude": "y",
}  # fmt: skip
_PLANE_QUALIFIERS = {"s", "c", "coord", "coords", "coordinate", "utm", "point", "pos", "position",
                     "local", "proj", "loc", "m", "km", "rotated"}  # fmt: skip
_EDGES = {"bnds", "bounds", "bnd", "vertices"}
_NOT_A_PLACE = {"err", "error", "sd", "std", "uncertainty", "min", "minutes", "sec", "seconds",
                "index", "idx", "step", "delta", *_EDGES}  # fmt: skip
_PLATFORMS = {"sat", "satellite", "subsat", "subsatellite", "subpoint", "sc", "spacecraft", "nadir",
              "sun", "solar", "subsolar", "corner", "corners"}  # fmt: skip
_COMPASS = {"e", "w", "n", "east", "west", "north", "south", "s"}
# The group is atomic, so that "degrees" is not read as "degree" followed by "s" for south.
_DEGREES = re.compile(r"(?>deg(?:ree)?s?\.?|°|º)?[ _]*(e|w|n|s|east|west|north|south)", re.I)
_BACKWARDS = re.compile(r"(?i:lon\w*?)[ _°]+(W|(?i:west))$|(?i:lat\w*?)[ _°]+(S|(?i:south))$")


class Axis(NamedTuple):
    role: str  # "longitude", "latitude", "x" or "y"
    qualifier: str  # the rest of the name: "nav" for nav_lon, which pairs with nav_lat
    declared: bool  # whether metadata gives the role, and not just the name


def recognise(field: Field) -> Axis | None:
    if len(field.shape) > 1 and _EDGES.intersection(_words(field.name)):
        return None
    named = from_name(field.name)
    qualifier = named.qualifier if named else field.name
    if role := _declared_role(field):
        return Axis(role, qualifier, declared=True)
    if named is None and field.text("axis") in ("X", "Y") and field.units not in (None, "1"):
        return Axis(field.text("axis").lower(), "", declared=False)
    return named


def role_of(field: Field) -> str | None:
    axis = recognise(field)
    return axis.role if axis else None


def from_name(name: str) -> Axis | None:
    words = _words(name)
    for role, spellings in _WORDS.items():
        found = [word for word in words if word in spellings]
        rest = [word for word in words if word not in spellings]
        if len(found) != 1 or _NOT_A_PLACE.intersection(rest):
            continue
        if role in ("longitude", "latitude"):
            rest = [word for word in rest if word not in _COMPASS]
        elif len(found[0]) > 1:
            rest.append("map")
        elif not _PLANE_QUALIFIERS.issuperset(rest):
            continue
        return Axis(role, "_".join(rest), declared=False)
    return None


def counts_backwards(field: Field) -> bool:
    """Whether the field is in degrees west or south, by its units or a name like `Lon_W`."""
    if match := _DEGREES.fullmatch(field.units or ""):
        return match[1][0].lower() in "ws"
    return _BACKWARDS.search(field.name) is not None


def holds_minutes(field: Field) -> bool:
    """Whether the field holds minutes of latitude, in which case `lat_deg` is whole degrees."""
    words = set(_words(field.name))
    return bool(words & {"min", "minutes"} and words & set(_WORDS["latitude"]))


def holds_hemisphere(field: Field) -> bool:
    """Whether the field is a column of N, S, E or W that gives unsigned degrees their sign."""
    words = _words(field.name)
    named = "".join(words) in ("ns", "ew", "northsouth", "eastwest") or "hemisphere" in words
    beside = {"hem", "hemi", "dir", "direction", "ref", "ns", "ew"}.intersection(words)
    return field.kind == "category" and (named or bool(beside and from_name(field.name)))


def is_of_platform(field: Field) -> bool:
    """Whether its name says that it locates something other than the middle of what was seen."""
    return bool(_PLATFORMS.intersection(_words(field.name)))


def is_vertical(field: Field) -> bool:
    named = field.text("standard_name") in ("depth", "height", "altitude", "sea_water_pressure")
    return named or field.text("axis") == "Z" or field.text("positive").lower() in ("up", "down")


def holds_degrees(axis: Axis) -> bool:
    return axis.qualifier in ("d", "deg", "degree", "degrees")


def _declared_role(field: Field) -> str | None:
    if role := _STANDARD_NAMES.get(field.text("standard_name")):
        return role
    match = _DEGREES.fullmatch(field.units or "")
    if match and len(match[0]) > len(match[1]):  # a bare "s" or "N" is another unit
        return "longitude" if match[1][0].lower() in "ew" else "latitude"
    return None


def _words(name: str) -> list[str]:
    name = _JOINED.get(name.lower(), name)
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
