"""From a file's coordinates to points in Euclidean space.

A *metric* says what counts as near. It turns coordinates and times into *points*, between which
distance is a straight line. The order, the tiles and the neighbour sets depend on these points
alone, so one set of neighbours serves any kernel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

EARTH_RADIUS = 6371.0088  # km, the IUGG mean
DAY = 86_400.0  # seconds


def wrap_longitude(longitude: np.ndarray) -> np.ndarray:
    """Longitudes in [-180, 180). Those already there keep every bit."""
    return longitude - 360.0 * np.floor((longitude + 180.0) / 360.0)


def embed(geometry: str, coordinates: np.ndarray) -> np.ndarray:
    """Points (n, d) whose straight-line distance is the geometry's.

    `plane` keeps the coordinates. `sinusoidal` projects degrees to km about the Greenwich
    meridian. `sphere` gives 3-D points in km: on their chords every kernel stays valid, and
    there is no seam at the date line or the poles. Further coordinates, such as depth, are kept.
    """
    if geometry == "plane":
        return np.ascontiguousarray(coordinates, np.float64) + 0.0  # -0.0 becomes 0.0
    longitude = np.radians(wrap_longitude(coordinates[:, 0]))
    latitude = np.radians(coordinates[:, 1])
    # A pole is one location whatever its longitude, but cos(pi / 2) is not quite 0.
    parallel = np.where(np.abs(coordinates[:, 1]) == 90, 0.0, EARTH_RADIUS * np.cos(latitude))
    if geometry == "sinusoidal":
        axes = [parallel * longitude, EARTH_RADIUS * latitude]
    else:
        height = EARTH_RADIUS * np.sin(latitude)
        axes = [parallel * np.cos(longitude), parallel * np.sin(longitude), height]
    return np.column_stack([*axes, coordinates[:, 2:]]) + 0.0


def coordinates_of(geometry: str, points: np.ndarray) -> np.ndarray:
    """Undoes `embed`, but for any coordinates after longitude and latitude."""
    if geometry == "plane":
        return points
    if geometry == "sinusoidal":
        latitude = points[:, 1] / EARTH_RADIUS
        return np.degrees(
            np.column_stack([points[:, 0] / EARTH_RADIUS / np.cos(latitude), latitude])
        )
    x, y, z = points.T[:3]
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def map_axes(geometry: str, center: np.ndarray) -> np.ndarray:
    """Columns that take embedded points to map coordinates.

    On the sphere these are east and north in the tangent plane under `center`, rounded to whole
    5 degrees so that new data seldom moves it.
    """
    if geometry != "sphere":
        return np.eye(len(center))
    longitude = np.arctan2(center[1], center[0])
    latitude = np.arctan2(center[2], np.hypot(center[0], center[1]))
    longitude, latitude = np.round(np.array([longitude, latitude]) / np.radians(5)) * np.radians(5)
    east = [-np.sin(longitude), np.cos(longitude), 0.0]
    north = [*(-np.sin(latitude) * np.array([east[1], -east[0]])), np.cos(latitude)]
    axes = np.eye(len(center))[:, 1:]
    axes[:3, :2] = np.column_stack([east, north])
    return axes


def cell_edges(centers: np.ndarray) -> np.ndarray:
    if len(centers) == 1:
        return centers[0] + np.array([-0.5, 0.5])
    padded = np.pad(centers, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


@dataclass(frozen=True)
class Metric:
    """A geometry, a linear map for the axes' scales and any anisotropy, and time as one more axis.

    Under a drift, a point is where its parcel of the field lay at time 0.
    """

    geometry: str
    stretch: tuple[tuple[float, ...], ...] | None = None  # applied as points @ stretch
    time_scale: float | None = None  # the distance that a day counts as
    velocity: tuple[float, ...] | None = None  # of the drift, along the stretched axes, in a day

    def points(self, coordinates: np.ndarray, time: np.ndarray | None) -> np.ndarray:
        """The points (n, d) for these coordinates. `time` is in seconds."""
        return self.place(embed(self.geometry, coordinates), time)

    def place(self, embedded: np.ndarray, time: np.ndarray | None) -> np.ndarray:
        """The same, for coordinates that are already embedded."""
        points = embedded if self.stretch is None else _product(embedded, np.array(self.stretch))
        if self.time_scale is None or time is None:
            return np.ascontiguousarray(points)
        if self.velocity:
            points = points - np.outer(time / DAY, self.velocity)
        return np.column_stack([points, time * (self.time_scale / DAY) + 0.0])

    @property
    def shear(self) -> tuple[float, ...]:
        """How far the field drifts along each axis, for each unit of the axis of time."""
        return tuple(each / (self.time_scale or 1.0) for each in self.velocity or ())

    @cached_property
    def slack(self) -> float:
        """The most by which two places can be farther apart than their points are."""
        least = np.linalg.svd(self.stretch, compute_uv=False).min() if self.stretch else 1.0
        return float((1 + np.linalg.norm(self.shear)) / min(least, 1.0))

    def at_rest(self, points: np.ndarray) -> np.ndarray:
        """The points' places, without their times or any drift. They are still stretched."""
        if self.time_scale is None:
            return points
        drifted = np.outer(times_of(points), self.shear) if self.velocity else 0.0
        return points[:, :-1] + drifted

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """Undoes `place`."""
        places = self.at_rest(points)
        return places if self.stretch is None else _product(places, np.linalg.inv(self.stretch))


def times_of(points: np.ndarray) -> np.ndarray:
    """For points that have times. They are in the metric's units, unless it has not scaled them."""
    return points[:, -1]


def _product(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """BLAS may round equal rows differently, which would split one location into two."""
    axes = np.ascontiguousarray(points.T)
    return np.column_stack([sum(map(np.multiply, axes, each)) for each in matrix.T])


def anisotropy_stretch(axes: np.ndarray, ratio: float, angle: float) -> np.ndarray:
    """The map under which correlation dies `ratio` times as fast across a direction as along it.

    `angle` is in degrees anticlockwise from the first of the two `map_axes`.
    """
    across = axes @ [-np.sin(np.radians(angle)), np.cos(np.radians(angle))]
    return np.eye(len(axes)) + (ratio - 1) * np.outer(across, across)


def axes_stretch(axes: np.ndarray, scales: Sequence[float]) -> np.ndarray:
    """The map that multiplies each of the `map_axes` by its scale.

    Out of the sphere's tangent plane it takes the scale of east, so equal scales distort nothing.
    """
    return scales[0] * np.eye(len(axes)) + (axes * np.subtract(scales, scales[0])) @ axes.T
