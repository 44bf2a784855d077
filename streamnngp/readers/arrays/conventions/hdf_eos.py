"""HDF-EOS, which describes its grids, its swaths and its product in text attributes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import DimensionMap
from streamnngp.readers.arrays.stored import Stored, constant

_SETTING = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*)$", re.MULTILINE)
_NUMBER = re.compile(r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# By GCTP's names, with the angles among its parameters as {2} to {5}.
_PROJECTIONS = {
    "SNSOID": "+proj=sinu +lon_0={4}",
    "LAMAZ": "+proj=laea +lon_0={4} +lat_0={5}",
    "PS": "+proj=stere +lon_0={4} +lat_ts={5} +lat_0={pole}",
    "CEA": "+proj=cea +lon_0={4} +lat_ts={5}",
    "MERCAT": "+proj=merc +lon_0={4} +lat_ts={5}",
    "ALBERS": "+proj=aea +lat_1={2} +lat_2={3} +lon_0={4} +lat_0={5}",
    "LAMCC": "+proj=lcc +lat_1={2} +lat_2={3} +lon_0={4} +lat_0={5}",
}
_FIGURES = {
    0: "+ellps=clrk66", 8: "+ellps=GRS80", 12: "+ellps=WGS84", 19: "+R=6370997", 20: "+R=6371228",
}  # fmt: skip
_INVENTORY = re.compile(r"SHORTNAME|\w+(DATE|TIME)|\w{4,5}BOUNDINGCOORDINATE")

Model = dict[str, str]


def with_structure(data: Dataset) -> Dataset:
    """Add the grids' cell centres, the swaths' dimension maps, and the product's attributes."""
    inventory = _objects(_text(data, "CoreMetadata") + _text(data, "ArchiveMetadata"))
    facts = {x["OBJECT"]: x["VALUE"] for _, x in inventory if "VALUE" in x and "OBJECT" in x}
    data.attrs = {k: x for k, x in facts.items() if _INVENTORY.fullmatch(k)} | dict(data.attrs)
    structures: dict[str, list[Model]] = {}
    for label, settings in _objects(_text(data, "StructMetadata")):
        structures.setdefault(label, []).append(settings)
    for label, (own, *members) in structures.items():
        listed = {
            each.get("DataFieldName") or each.get("GeoFieldName"): each.get("DimList", "")
            for each in members
        }
        dims = {name: tuple(re.findall(r'[^"(),]+', text)) for name, text in listed.items()}
        with suppress(KeyError, ValueError, OverflowError, RuntimeError):  # so it has no position
            if label.startswith("GRID"):
                _add_grid(data, f"StructMetadata/{label}", own, dims)
            elif label:
                _add_swath(data, own, members, dims)
    return data


def _text(data: Dataset, name: str) -> str:
    """A long text goes on in `name.1`, and so on."""
    parts = {key.lower(): each for key, each in data.attrs.items()}
    return "".join(str(parts.get(f"{name.lower()}.{number}", "")) for number in range(10))


def _objects(text: str) -> Iterator[tuple[str, Model]]:
    """The settings of each grid, swath and object, after the label of its grid or swath."""
    label, own = "", Model()
    settings = own
    for key, setting in _SETTING.findall(text):
        setting = setting.strip().strip('"')
        if key == "GROUP" and re.fullmatch(r"(GRID|SWATH)_\d+", setting):
            label, own = setting, {}
            yield label, (settings := own)
        elif key == "OBJECT":
            settings = {key: setting}
        elif key == "END_OBJECT":
            yield label, settings
            settings = own
        else:
            settings[key] = setting


def _add_swath(
    data: Dataset, own: Model, members: list[Model], dims: Mapping[Any, tuple[str, ...]]
) -> None:
    def named(stored: Stored) -> Stored:
        field = stored.field
        is_ours = not field.group or own.get("SwathName") in field.group
        if is_ours and None in field.dims and len(dims.get(field.name, ())) == len(field.dims):
            return replace(stored, field=replace(field, dims=dims[field.name]))
        return stored

    data.hold(map(named, data.arrays.values()))
    for each in (each for each in members if "GeoDimension" in each):
        fine, offset, step = each["DataDimension"], int(each["Offset"]), int(each["Increment"])
        # Negative numbers say that the geolocation is the finer of the two.
        start, pace = (offset, step) if step > 0 else (-offset / step, -1 / (step or -1))
        start += float(data.attrs.get(f"HDFEOS_FractionalOffset_{fine}_{own.get('SwathName')}", 0))
        mapped = DimensionMap(each["GeoDimension"], fine, start, pace)
        data.dimension_maps = [*data.dimension_maps, mapped]


def _add_grid(data: Dataset, group: str, own: Model, dims: Mapping[Any, tuple[str, ...]]) -> None:
    corners = _numbers(own["UpperLeftPointMtrs"]) + _numbers(own["LowerRightMtrs"])
    sizes, members = {name: int(own[name]) for name in ("XDim", "YDim")}, {}
    for path, stored in data.arrays.items():
        listed, shape = dims.get(stored.field.name, ()), stored.field.shape
        if len(listed) == len(shape) and sizes.items() <= set(zip(listed, shape, strict=True)):
            attrs = {"grid_mapping": f"{group}/crs", **stored.field.attrs}
            members[path] = replace(stored, field=replace(stored.field, dims=listed, attrs=attrs))
    if not (members and own.get("GridOrigin", "UL").endswith("UL") and len(corners) == 4):
        return
    added, names, units = [], ("lon", "lat"), "degrees"
    if (projection := own["Projection"].rpartition("GCTP_")[2]) == "GEO":
        corners = list(map(_degrees, corners))
    else:
        added.append(constant(f"{group}/crs", (), 0.0, {"crs_wkt": _wkt(projection, own)}))
        names, units = ("x", "y"), "m"
    inset = 0.0 if own.get("PixelRegistration", "").endswith("CORNER") else 0.5
    for name, (dim, size), start, stop in zip(
        names, sizes.items(), corners, corners[2:], strict=False
    ):
        centres = start + (stop - start) * (np.arange(size) + inset) / size
        added.append(constant(f"{group}/{name}", (dim,), centres, {"units": units}))
    data.hold([*(data.arrays | members).values(), *added])


def _wkt(projection: str, own: Model) -> str:
    from pyproj import CRS

    parameters = (_numbers(own.get("ProjParams", "")) + [0.0] * 8)[:8]
    major, minor = map(abs, parameters[:2])
    if projection == "UTM" or not major:
        figure = _FIGURES[int(own.get("SphereCode", 0))]
    elif minor and projection not in ("SNSOID", "LAMAZ"):  # those two are on a sphere
        figure = f"+a={major} +{'b' if minor > 1 else 'es'}={minor}"
    else:
        figure = f"+R={major}"
    if projection == "UTM":
        zone = int(own["ZoneCode"])
        return str(CRS(f"+proj=utm +zone={abs(zone)} {'+south' * (zone < 0)} {figure}").to_wkt())
    angles = list(map(_degrees, parameters))
    form = _PROJECTIONS[projection].format(*angles, pole=np.copysign(90, angles[5]))
    return str(CRS(f"{form} +x_0={parameters[6]} +y_0={parameters[7]} {figure}").to_wkt())


def _numbers(text: str) -> list[float]:
    return [each for each in map(float, _NUMBER.findall(text)) if np.isfinite(each)]


def _degrees(packed: float) -> float:
    """Angles are written as DDDMMMSSS.SS, though some producers give plain degrees."""
    if abs(packed) <= 360:
        return packed
    degrees, rest = divmod(abs(packed), 1e6)
    minutes, seconds = divmod(rest, 1e3)
    return float(np.copysign(degrees + minutes / 60 + seconds / 3600, packed))
