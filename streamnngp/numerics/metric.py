"""The metric: what counts as near. It knows nothing of kernels.

A metric turns coordinates and times into *points*, between which distance is a straight line.
The order, the tiles and the neighbour sets depend on these points alone, so one set of neighbours
serves any kernel.
"""

from dataclasses import dataclass

import numpy as np

from streamnngp.numerics.geometry import embed, map_axes

DAY = 86_400.0  # seconds


@dataclass(frozen=True)
class Metric:
    """A geometry, a linear map for anisotropy, and time as one more axis."""

    geometry: str
    stretch: tuple[tuple[float, ...], ...] | None = None  # applied as points @ stretch
    time_scale: float | None = None  # the distance that a day counts as

    def points(self, coordinates: np.ndarray, time: np.ndarray | None) -> np.ndarray:
        """The points (n, d) for these coordinates. `time` is in seconds."""
        return self.place(embed(self.geometry, coordinates), time)

    def place(self, embedded: np.ndarray, time: np.ndarray | None) -> np.ndarray:
        """The same, for coordinates that are already embedded."""
        points = embedded if self.stretch is None else _product(embedded, np.array(self.stretch))
        if self.time_scale is None or time is None:
            return np.ascontiguousarray(points)
        return np.column_stack([points, time * (self.time_scale / DAY) + 0.0])

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """Undoes `place`, for two coordinates."""
        points = points[:, : 3 if self.geometry == "sphere" else 2]
        return points if self.stretch is None else _product(points, np.linalg.inv(self.stretch))


def _product(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """BLAS may round equal rows differently, which would split one location into two."""
    axes = np.ascontiguousarray(points.T)
    return np.column_stack([sum(map(np.multiply, axes, each)) for each in matrix.T])


def anisotropy_stretch(
    geometry: str, center: np.ndarray, ratio: float, angle: float
) -> tuple[tuple[float, ...], ...]:
    """The map under which correlation dies `ratio` times as fast across a direction as along it.

    `angle` is in degrees anticlockwise from east, or from the first axis.
    """
    across = map_axes(geometry, center) @ [-np.sin(np.radians(angle)), np.cos(np.radians(angle))]
    matrix = np.eye(len(center)) + (ratio - 1) * np.outer(across, across)
    return tuple(map(tuple, matrix.tolist()))
