"""Observations as the models take them: in chunks that any task can read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamnngp.records import Batch
from streamnngp.storage.statistics import Statistics


@dataclass(frozen=True)
class Observations:
    chunks: Sequence[Callable[[], Batch]]
    statistics: Statistics
    geometry: str
    coordinate_names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    granule_sizes: tuple[int, ...] = ()  # in the order in which the chunks hold them

    @property
    def center(self) -> np.ndarray:
        """The mean of the embedded points."""
        return self.statistics.variables.mean[2 + len(self.covariate_names) :]

    @property
    def has_time(self) -> bool:
        return self.statistics.time is not None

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
