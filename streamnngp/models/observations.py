"""Observations as the models take them: in chunks that any task can read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from streamnngp.records import Batch
from streamnngp.storage.statistics import Statistics


@dataclass(frozen=True)
class Observations:
    chunks: Sequence[Callable[[], Batch]]
    statistics: Statistics
    geometry: str
    coordinate_names: tuple[str, ...]
    covariate_names: tuple[str, ...]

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
