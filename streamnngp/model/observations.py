"""Observations as the models take them: in chunks that any task can read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamnngp.records import Batch, Reader
from streamnngp.storage.shelves import Shelf
from streamnngp.storage.statistics import Statistics

if TYPE_CHECKING:
    from streamnngp.numerics.search.walls import Walls

_WALLS = "barrier/walls"


class Calibration(NamedTuple):
    """How the sensors compare, by their numbers. Both are empty if there is only one."""

    biases: tuple[float, ...] = ()  # of the response
    precisions: tuple[float, ...] = ()  # multiply the weights


@dataclass(frozen=True)
class KeptWalls:
    """The walls of a barrier's file, on a shelf. Calling it gives them."""

    shelf: Shelf

    @classmethod
    def of(cls, walls: "Walls | None", shelf: Shelf) -> "KeptWalls":
        shelf.put(_WALLS, walls._asdict() if walls else {})
        return cls(shelf)

    def if_any(self) -> "KeptWalls | None":
        return self if self.shelf.get(_WALLS) else None

    def __call__(self) -> "Walls":
        from streamnngp.numerics.search.walls import Walls

        return Walls(**self.shelf.get(_WALLS))

    def copy_to(self, shelf: Shelf) -> None:
        shelf.adopt(_WALLS, self.shelf, _WALLS)


class Barriers(NamedTuple):
    """What loads the walls, for each value of `--barrier` that is possible here."""

    coast: Callable[[], "Walls"] | None = None
    file: KeptWalls | None = None
    is_marine: bool = False  # whether tuning should try the coast


ONE_SENSOR, NO_BARRIERS = Calibration(), Barriers()


@dataclass(frozen=True)
class Observations:
    chunks: Sequence[Reader]
    statistics: Statistics
    geometry: str
    coordinate_names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    granule_sizes: tuple[int, ...] = ()  # in the order in which the chunks hold them
    calibration: Calibration = ONE_SENSOR
    barriers: Barriers = NO_BARRIERS
    whole_level: float | None = None  # if the values are what is left of others, those ones' level

    @property
    def level(self) -> float:
        """How far the mean is from the nearer end of the values. A bias is measured against it.

        For an amount that reaches 0 it is the mean, and it does not depend on the units' origin.
        """
        values = self.statistics.variables
        low, high, mean = values.low[0], values.high[0], values.mean[0]
        return self.whole_level or float(min(mean - low, high - mean)) or 1.0

    @property
    def center(self) -> np.ndarray:
        """The mean of the embedded points."""
        return self.statistics.variables.mean[2 + len(self.covariate_names) :]

    @property
    def extent(self) -> float:
        """The diagonal of the box around the embedded points."""
        moments, d = self.statistics.variables, len(self.center)
        return float(np.linalg.norm(moments.high[-d:] - moments.low[-d:]))

    @property
    def has_time(self) -> bool:
        return self.statistics.time is not None

    def part(self, chunks: Sequence[Reader], count: int) -> "Observations":
        """So many of the rows, which are taken to have the statistics of all."""
        moments = self.statistics.variables
        moments = replace(moments, size=count, scatter=moments.covariance * count)
        statistics = replace(self.statistics, variables=moments)
        return replace(self, chunks=chunks, statistics=statistics, granule_sizes=())

    @classmethod
    def of(cls, batch: Batch, geometry: str = "plane") -> "Observations":
        """From arrays in memory."""
        return cls(
            [lambda: batch],
            Statistics.of(batch, geometry),
            geometry,
            tuple(f"s{axis}" for axis in range(batch.coordinates.shape[1])),
            tuple(f"x{column}" for column in range(batch.covariates.shape[1])),
        )
