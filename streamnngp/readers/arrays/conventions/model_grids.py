"""Weather and air quality models that describe their grid in global attributes: WRF and its kin."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.stored import Stored, constant
from streamnngp.readers.places import axes

_SPHERE = "+R=6370000"  # of WRF, and so of the models that it drives
_WRF = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lat_0={MOAD_CEN_LAT} +lon_0={STAND_LON}",
    2: "+proj=stere +lat_0={pole} +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
    3: "+proj=merc +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
}
_IOAPI = {
    1: "+proj=longlat",
    2: "+proj=lcc +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT}",
    6: "+proj=stere +lat_0={pole} +lat_ts={P_BET} +lon_0={P_GAM}",
    7: "+proj=merc +lat_ts={P_ALP} +lon_0={P_GAM}",
}


def add_coordinates(data: Dataset) -> None:
    """Attributes that are missing or unsound add nothing, and the file then has no coordinates."""
    if "sphere_radius" in data.attrs:  # MPAS, whose older files leave out the units
        data.hold(map(_in_radians, data.arrays.values()))
    for name in {"Times", "xtime"} & data.arrays.keys():
        if (written := data.arrays[name]).dtype.kind in "SUO":
            dated = replace(written, field=replace(written.field, kind="time"))
            data.hold((data.arrays | {name: dated}).values())
    if not {"MAP_PROJ", "GDTYP"} & set(data.attrs) or any(map(axes.role_of, data.fields)):
        return
    sizes = {name: n for x in data.fields for name, n in zip(x.dims, x.shape, strict=True)}
    with suppress(KeyError, ValueError, TypeError, RuntimeError):
        numbers = {
            k: float(x) for k, x in data.attrs.items() if isinstance(x, np.number | int | float)
        }
        added = (_wrf if "MAP_PROJ" in numbers else _ioapi)(numbers, sizes)
        data.hold([*data.arrays.values(), *added])


def _in_radians(stored: Stored) -> Stored:
    field = stored.field
    if field.units or axes.role_of(field) not in ("longitude", "latitude"):
        return stored
    return replace(stored, field=replace(field, attrs={**field.attrs, "units": "rad"}))


def _wrf(attrs: Mapping[str, float], sizes: Mapping[Any, int]) -> Iterator[Stored]:
    """The grid is centred on a stated point. Staggered arrays lie on the cells' edges."""
    from pyproj import Proj

    pole = np.copysign(90, attrs["TRUELAT1"])
    projection = Proj(f"{_WRF[int(attrs['MAP_PROJ'])].format(**attrs, pole=pole)} {_SPHERE}")
    yield constant("crs", (), 0, {"crs_wkt": projection.crs.to_wkt()})
    centre = projection(attrs["CEN_LON"], attrs["CEN_LAT"])
    for name, middle, dimension in zip("xy", centre, ("west_east", "south_north"), strict=True):
        cells = attrs.get(f"{dimension.upper().replace('_', '-')}_GRID_DIMENSION", 0) - 1
        for suffix, extra in (("", 0), ("_stag", 1)):
            if (size := sizes.get(dimension + suffix)) and cells in (-1, size - extra):  # not cut
                along = middle + attrs[f"D{name.upper()}"] * (np.arange(size) - (size - 1) / 2)
                yield _axis(name, suffix, dimension + suffix, along, "m")


def _ioapi(attrs: Mapping[str, float], sizes: Mapping[Any, int]) -> Iterator[Stored]:
    """The grid's corner is measured from the point XCENT, YCENT."""
    from pyproj import Proj

    kind, pole = int(attrs["GDTYP"]), np.copysign(90, attrs["P_ALP"])
    projection = Proj(f"{_IOAPI[kind].format(**attrs, pole=pole)} {_SPHERE}")
    yield constant("crs", (), 0, {"crs_wkt": projection.crs.to_wkt()})
    origin = (0, 0) if kind == 1 else projection(attrs["XCENT"], attrs["YCENT"])
    for name, start, dimension in zip("XY", origin, ("COL", "ROW"), strict=True):
        along = attrs[f"{name}ORIG"] + attrs[f"{name}CELL"] * (np.arange(sizes[dimension]) + 0.5)
        yield _axis(name.lower(), "", dimension, start + along, "degrees" if kind == 1 else "m")
    if attrs.get("SDATE", 0) > 0 and "TSTEP" in sizes:
        year, day = divmod(int(attrs["SDATE"]), 1000)
        seconds = _seconds(attrs["STIME"]) + _seconds(attrs["TSTEP"]) * np.arange(sizes["TSTEP"])
        units = {"units": f"seconds since {year}-01-01"}
        yield constant("time", ("TSTEP",), 86400 * (day - 1) + seconds, units)


def _axis(name: str, suffix: str, dimension: str, along: np.ndarray, units: str) -> Stored:
    attrs = {"standard_name": f"projection_{name}_coordinate", "units": units}
    return constant(name + suffix, (dimension,), along, attrs)


def _seconds(hhmmss: float) -> float:
    return 3600 * (hhmmss // 10000) + 60 * (hhmmss // 100 % 100) + hhmmss % 100
