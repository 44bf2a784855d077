"""Between a plane's coordinates and longitude and latitude."""

from dataclasses import dataclass

import numpy as np

from streamnngp.numerics.geometry import embed
from streamnngp.readers.reference_systems import WGS84, horizontal, transformer

_RETURNS = 1.0  # km, within which a place must come back for a projection to hold there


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
