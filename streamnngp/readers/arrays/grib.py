"""GRIB 1 and 2, through ecCodes. The messages of one quantity become one array."""

from __future__ import annotations

import re
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache, lru_cache, partial
from itertools import count, product
from pathlib import Path
from typing import Any, NamedTuple

import eccodes
import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window, extent
from streamnngp.readers.arrays.stored import Stored, array_field, constant
from streamnngp.readers.files.damage import library_errors
from streamnngp.readers.options import Reading

_MISSING = float(np.finfo(np.float32).max)  # the default of 9999 could be a value
_REGULAR = ("regular_ll", "regular_gg")
# ecCodes places these grids as if each ran from its south-west corner, so PROJ does it here.
_CONE = "+lat_1={Latin1InDegrees} +lat_2={Latin2InDegrees} +lon_0={LoVInDegrees}"
_PLANES = {
    "mercator": "+proj=merc +lat_ts={LaDInDegrees}",
    "lambert": f"+proj=lcc {_CONE}",
    "albers": f"+proj=aea {_CONE}",
    "polar_stereographic": (
        "+proj=stere +lat_0={sign}90 +lat_ts={sign}{parallel} "
        "+lon_0={orientationOfTheGridInDegrees}"
    ),
    "lambert_azimuthal_equal_area": (
        "+proj=laea +lat_0={standardParallelInDegrees} +lon_0={centralLongitudeInDegrees}"
    ),
}
_SCANNED = (*_REGULAR, "rotated_ll", "rotated_gg", *_PLANES)
_AXES = {
    "time": {"units": "seconds since 1970-01-01"},  # when the field is valid
    "step": {"units": "hours"},  # how long before that the forecast was made
    "number": {"long_name": "ensemble member"},
    "level": {},
}
_NAMELESS = ("~", "unknown")
_FLOAT = np.dtype(float)
_lock = threading.RLock()  # ecCodes keeps the state of files with several fields to a message


class _Place(NamedTuple):
    offset: int
    field: int  # within the message


@dataclass(frozen=True)
class _Grid:
    shape: tuple[int, ...]
    is_regular: bool  # in longitude and latitude
    is_scanned: bool  # whether its places follow the order of its values, as the next two say
    is_by_columns: bool
    alternates: bool  # whether every second row runs backwards


class _Message(NamedTuple):
    place: _Place
    quantity: tuple[str, str, str, str]  # its name, kind of level, statistic and grid
    steps: tuple[float, ...]  # along each of `_AXES`
    grid: _Grid
    attrs: dict[str, str]


def open_file(path: Path, reading: Reading, cleanup: ExitStack) -> Dataset:
    with library_errors():
        quantities: dict[tuple[Any, ...], dict[tuple[float, ...], _Message]] = {}
        for message in _messages(path):
            # Messages that differ in some other way, such as a percentile, make another array.
            for copy in count():
                held = quantities.setdefault((*message.quantity, copy), {})
                if held.setdefault(message.steps, message) is message:
                    break
    return Dataset(
        path, list(_arrays(path, [list(x.values()) for x in quantities.values()])), reading
    )


def _arrays(path: Path, quantities: Sequence[Sequence[_Message]]) -> Iterator[Stored]:
    """Each kind of level is a group, which has its own times and levels."""
    grids = {each[0].quantity[3]: each[0] for each in quantities}
    homes = {key: f"grid_{k}/" * (len(grids) > 1) for k, key in enumerate(grids, 1)}
    for key, first in grids.items():
        yield from _coordinates(path, homes[key], first)
    groups: dict[str, tuple[Any, set[str]]] = {}
    for messages in quantities:
        (name, kind, _, key), grid, axes = messages[0].quantity, messages[0].grid, _axes(messages)
        for number in count(1):
            group = homes[key] + kind + f"_{number}" * (number > 1)
            theirs, taken = groups.setdefault(group, (axes, set()))
            if theirs == axes and name not in taken:
                break
        for axis, steps in () if taken else axes.items():
            yield constant(f"{group}/{axis}", (axis,), steps, _AXES[axis])
        taken.add(name)
        dims, shape = [*axes, *_dims(grid)], [*map(len, axes.values()), *grid.shape]
        attrs, places = messages[0].attrs, {_key(x, axes): x.place for x in messages}
        field = array_field(f"{group}/{name}", _FLOAT, dims, shape, attrs, (attrs["short_name"],))
        decoded = lru_cache(maxsize=1)(partial(_values, path, grid))
        read = partial(_read, decoded, places, list(axes.values()))
        yield Stored(field, _FLOAT, read, [1] * len(axes) + list(grid.shape))


def _axes(messages: Sequence[_Message]) -> dict[str, list[float]]:
    """The step is a dimension only where several forecasts are for one time."""
    steps = dict(zip(_AXES, zip(*(each.steps for each in messages), strict=True), strict=True))
    axes = {name: sorted(set(each)) for name, each in steps.items()}
    if len(axes["number"]) == 1:
        del axes["number"]
    others = [name for name in axes if name != "step"]
    if len({_key(each, others) for each in messages}) == len(messages):
        del axes["step"]
    return axes


def _key(message: _Message, axes: Any) -> tuple[float, ...]:
    return tuple(step for name, step in zip(_AXES, message.steps, strict=True) if name in axes)


def _read(decoded: Any, places: Any, axes: Sequence[Sequence[float]], window: Window) -> np.ndarray:
    leading, cells = window[: len(axes)], window[len(axes) :]
    parts = [
        decoded(places[key])[cells] if key in places else np.full(extent(cells), np.nan)
        for key in product(*(steps[part] for steps, part in zip(axes, leading, strict=True)))
    ]
    return np.array(parts)


def _dims(grid: _Grid) -> tuple[str, ...]:
    return ("point",) if len(grid.shape) == 1 else ("lat", "lon") if grid.is_regular else ("y", "x")


def _coordinates(path: Path, group: str, message: _Message) -> Iterator[Stored]:
    grid = message.grid

    @cache
    def degrees(key: str) -> np.ndarray:
        with _opened(path, message.place) as handle:
            if (kind := eccodes.codes_get(handle, "gridType")) == "sh":
                raise InputError("it holds spherical harmonics; transform them to a grid first.")
            if grid.is_scanned and kind in _PLANES:
                return _unprojected(handle, _PLANES[kind], grid.shape)[key == "latitudes"]
            found = _shaped(eccodes.codes_get_array(handle, key), grid)
        if not grid.is_regular:
            return found
        return (found[0] if key == "longitudes" else found[:, 0]).copy()

    for name, key, way, axis in (
        ("lon", "longitudes", "east", 1),
        ("lat", "latitudes", "north", 0),
    ):
        part = slice(axis, axis + 1) if grid.is_regular else slice(None)
        attrs = {"units": f"degrees_{way}"}
        field = array_field(group + name, _FLOAT, _dims(grid)[part], grid.shape[part], attrs)
        yield Stored(field, _FLOAT, partial(lambda key, window: degrees(key)[window], key))


def _unprojected(handle: Any, projection: str, shape: Sequence[int]) -> Sequence[np.ndarray]:
    """The longitudes and latitudes of a grid that runs from its first point as its flags say."""
    from pyproj import Proj

    def get(key: str) -> float:
        is_defined = eccodes.codes_is_defined(handle, key)
        return float(eccodes.codes_get(handle, key, float)) if is_defined else 0.0

    keys = {key: get(key) for key in re.findall(r"{(\w+InDegrees)}", projection)}
    sign = "-" if get("southPoleOnProjectionPlane") else ""
    major, minor = (get(f"earth{axis}AxisInMetres") or get("radius") for axis in ("Major", "Minor"))
    projection = projection.format(sign=sign, parallel=abs(get("LaDInDegrees")), **keys)
    plane = Proj(f"{projection} +a={major} +b={minor}")
    x, y = plane(
        get("longitudeOfFirstGridPointInDegrees"), get("latitudeOfFirstGridPointInDegrees")
    )
    across = abs(get("DxInMetres") or get("DiInMetres")) * (-1 if get("iScansNegatively") else 1)
    down = abs(get("DyInMetres") or get("DjInMetres")) * (1 if get("jScansPositively") else -1)
    xs, ys = np.meshgrid(x + across * np.arange(shape[1]), y + down * np.arange(shape[0]))
    lon, lat = plane(xs, ys, inverse=True)
    return lon % 360, lat


def _values(path: Path, grid: _Grid, place: _Place) -> np.ndarray:
    with _opened(path, place) as handle:
        eccodes.codes_set(handle, "missingValue", _MISSING)
        if grid.is_scanned or len(grid.shape) == 1:
            values = _shaped(eccodes.codes_get_values(handle), grid)
        else:  # ecCodes lists any other grid's places in an order of its own, and these match them
            values = _shaped(eccodes.codes_get_array(handle, "latLonValues")[2::3].copy(), grid)
    if grid.is_scanned and grid.alternates:
        lines = values.T if grid.is_by_columns else values
        lines[1::2] = lines[1::2, ::-1].copy()
    values[values == _MISSING] = np.nan
    return values


def _shaped(flat: np.ndarray, grid: _Grid) -> np.ndarray:
    return flat.reshape(grid.shape, order="F" if grid.is_scanned and grid.is_by_columns else "C")


def _messages(path: Path) -> Iterator[_Message]:
    last = _Place(-1, 0)
    with _handles(path, 0) as handles:
        for handle in handles:
            offset = int(eccodes.codes_get(handle, "offset"))
            last = _Place(offset, last.field + 1 if offset == last.offset else 0)
            yield _described(handle, last)


def _described(handle: Any, place: _Place) -> _Message:
    def get(key: str, default: Any = 0) -> Any:
        known = eccodes.codes_is_defined(handle, key) and not eccodes.codes_is_missing(handle, key)
        return eccodes.codes_get(handle, key, type(default)) if known else default

    def seconds(date: int, time: int) -> float:
        stamp = datetime.strptime(f"{date:08}{time:04}", "%Y%m%d%H%M")
        return stamp.replace(tzinfo=UTC).timestamp()

    name = next(x for x in (get("cfVarName", "~"), get("shortName", "~"), "") if x not in _NAMELESS)
    numbers = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
    name = name or "parameter_" + "_".join(str(get(x)) for x in numbers if get(x, -1) >= 0)
    points, shape = get("numberOfDataPoints"), (get("Nj"), get("Ni"))
    is_table = shape[0] * shape[1] != points
    grid = _Grid(
        (points,) if is_table else shape,
        get("gridType", "") in _REGULAR and not is_table,
        get("gridType", "") in _SCANNED and not is_table,
        bool(get("jPointsAreConsecutive")),
        bool(get("alternativeRowScanning")),
    )
    valid = seconds(get("validityDate"), get("validityTime"))
    step = (valid - seconds(get("dataDate"), get("dataTime"))) / 3600
    keys = {"units": "units", "long_name": "name", "standard_name": "cfName"}
    attrs = {ours: text for ours, key in keys.items() if (text := get(key, "~")) not in _NAMELESS}
    quantity = (name, get("typeOfLevel", "unknown"), get("stepType", ""), get("md5GridSection", ""))
    steps = (valid, step, get("number"), get("level", 0.0))
    return _Message(place, quantity, steps, grid, attrs | {"short_name": get("shortName", name)})


@contextmanager
def _opened(path: Path, place: _Place) -> Iterator[Any]:
    with _handles(path, place.offset) as handles:
        for _ in range(place.field):
            next(handles)
        yield next(handles)


@contextmanager
def _handles(path: Path, offset: int) -> Iterator[Iterator[Any]]:
    """Each handle is valid until the next is asked for."""

    def each() -> Generator[Any, None, None]:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                yield handle
            finally:
                eccodes.codes_release(handle)

    with _lock, path.open("rb") as file, closing(each()) as handles:
        file.seek(offset)
        eccodes.codes_grib_multi_support_on()
        try:
            yield handles
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)
            eccodes.codes_grib_multi_support_off()
