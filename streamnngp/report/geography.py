"""Where on the Earth a map is: its projection, its coastlines, and its meridians and parallels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamnngp.numerics.geometry import EARTH_RADIUS
from streamnngp.readers.places.reference_systems import Projection
from streamnngp.readers.places.shoreline import outlines

Region = tuple[float, float, float, float]  # west, east, south, north

_AROUND, _WHOLE = 200.0, 330.0  # degrees of longitude that go round a pole, and round the globe
_POLAR, _TALL = 20.0, 120.0  # the latitude beyond which that is so; a span that takes a world map
_UNEVEN = 1.5  # the longest parallel over the shortest, from which a plain map distorts too much
_STEPS = np.array([1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60])
_SMALLEST = 0.005  # of a map's height, the least width of an island or lake that is outlined
_ALONG = 200  # points on a line


class Line(NamedTuple):
    points: np.ndarray  # on the map, from the end that takes the label
    label: str


@dataclass(frozen=True)
class Geography:
    projection: Projection  # of the map's own axes
    region: Region  # in degrees
    name: str | None = None  # of a projection that was chosen for the map

    @classmethod
    def suiting(cls, region: Region) -> "Geography":
        """For data in longitude and latitude."""
        west, east, south, north = region
        middle, span = (west + east) / 2, east - west
        if span > _AROUND and (south > _POLAR or north < -_POLAR):
            pole, cap = (90, (south, 90.0)) if south > 0 else (-90, (-90.0, north))
            region = (-180.0, 180.0, *cap)
            return cls(_on_sphere(f"laea +lat_0={pole}"), region, "polar equal-area")
        if span > _AROUND or north - south > _TALL:
            if span > _WHOLE:
                middle = 180.0 * round(middle / 180)
                region = (middle - 180, middle + 180, south, north)
            return cls(_on_sphere(f"eqearth +lon_0={middle}"), region, "Equal Earth")
        widths = np.cos(np.radians([np.clip(0, south, north), max(-south, north)]))
        if widths[0] > _UNEVEN * widths[1]:
            centre = f"+lon_0={middle} +lat_0={(south + north) / 2}"
            return cls(_on_sphere(f"laea {centre}"), region, "Lambert azimuthal equal-area")
        return cls(Projection(middle=middle), region)

    @classmethod
    def under(cls, projection: Projection, extent: Region) -> "Geography | None":
        """For data that has a projection of its own. None if the map is off the Earth."""
        lon, lat = projection.to_degrees(_lattice(extent, 60)).T
        lon, lat = lon[known := np.isfinite(lon + lat)], lat[known]
        if not len(lon):
            return None
        lon = lon[len(lon) // 2] + (lon - lon[len(lon) // 2] + 180) % 360 - 180
        if np.ptp(lon) > _WHOLE:
            south = -90 if lat.max() < 0 else lat.min()
            north = 90 if lat.min() > 0 else lat.max()
            return cls(projection, (-180, 180, south, north))
        return cls(projection, (lon.min(), lon.max(), lat.min(), lat.max()))

    @cached_property
    def extent(self) -> Region:
        """Of the region, on the map."""
        x, y = self.projection.from_degrees(_lattice(self.region, 61)).T
        return np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y)

    def degrees_at(self, places: np.ndarray) -> np.ndarray:
        """For places on the map. NaN outside the region."""
        degrees = self.projection.to_degrees(places)
        degrees = np.where(np.isfinite(degrees), degrees, np.nan)
        missed = np.abs(self.projection.from_degrees(degrees) - places).max(axis=1)
        is_shown = self._holds(degrees) & (missed < 1e-4 * (self.extent[1] - self.extent[0]))
        return np.where(is_shown[:, None], degrees, np.nan)

    @cached_property
    def coastlines(self) -> np.ndarray:
        """One line (n, 2), broken by NaN, in as much detail as the map can show."""
        size = self.region[3] - self.region[2]
        vertices, joined, _, areas, sizes = outlines(
            "c" if size > 100 else "l" if size > 20 else "i"
        )
        is_visible = areas > (_SMALLEST * np.radians(size * (1 + self._is_cap)) * EARTH_RADIUS) ** 2
        held = self._holds(vertices) & np.repeat(is_visible, sizes)
        joined = joined & (held[:-1] & held[1:] if self.name else held[:-1] | held[1:])
        rows = np.flatnonzero(np.r_[joined, False] | np.r_[False, joined])
        points = self.projection.from_degrees(vertices[rows])
        leaps = np.abs(np.diff(points[:, 0])) > (self.extent[1] - self.extent[0]) / 2
        spans_seam = leaps & (self.region[1] - self.region[0] > _AROUND)
        return np.insert(points, np.flatnonzero(~joined[rows[:-1]] | spans_seam) + 1, np.nan, 0)

    @cached_property
    def outline(self) -> np.ndarray:
        """The region's edge, on the map."""
        west, east, south, north = self.region
        sides = [_between((west, y), (east, y)) for y in (south, north)]
        if not self._is_cap:
            sides += [_between((x, south), (x, north)) for x in (west, east)]
        return np.concatenate(
            [np.r_[self.projection.from_degrees(x), [[np.nan] * 2]] for x in sides]
        )

    def graticule(self) -> Iterator[Line]:
        west, east, south, north = self.region
        outer, inner = (north, south) if self._is_cap and south == -90 else (south, north)
        meridians = _ticks(west, east, 12 if self._is_cap else 6)
        for lon in meridians[: len(meridians) - self._is_cap]:
            points = self.projection.from_degrees(_between((lon, outer), (lon, inner)))
            yield Line(points, in_degrees((lon + 180) % 360 - 180, "WE"))
        start = 135.0 if self._is_cap else west  # between two meridians
        for lat in _ticks(south, north, 4 if self._is_cap else 6):
            if abs(lat) < 90:
                points = _between((start, lat), (start + east - west, lat))
                yield Line(self.projection.from_degrees(points), in_degrees(lat, "SN"))

    @property
    def _is_cap(self) -> bool:
        west, east, south, north = self.region
        return east - west == 360 and (south > 0 or north < 0)

    def _holds(self, degrees: np.ndarray) -> np.ndarray:
        west, east, south, north = self.region
        lon, lat = degrees.T
        return np.asarray((south <= lat) & (lat <= north) & ((lon - west) % 360 <= east - west))


def in_degrees(angle: float, sides: str) -> str:
    size = round(abs(angle), 6)
    return f"{size:.9g}°{'' if size in (0, 180) else sides[int(angle > 0)]}"


def _on_sphere(projection: str) -> Projection:
    return Projection(f"+proj={projection} +R={1000 * EARTH_RADIUS} +units=km +type=crs")


def _lattice(region: Region, count: int) -> np.ndarray:
    axes = np.linspace(*region[:2], count), np.linspace(*region[2:], count)
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def _between(start: tuple[float, float], end: tuple[float, float]) -> np.ndarray:
    return np.linspace(start, end, _ALONG)


def _ticks(low: float, high: float, most: int) -> np.ndarray:
    step = _STEPS[np.searchsorted(_STEPS[:-1], (high - low) / most)]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
