"""Summary statistics of the observations, kept in the manifest to spare a pass over the data."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from operator import attrgetter

import numpy as np

from streamnngp.numerics.geometry import embed, wrap_longitude
from streamnngp.numerics.moments import Moments, merge
from streamnngp.records import Batch


@dataclass(frozen=True)
class Statistics:
    """Moments of one or more observations."""

    # The value, its logarithm (0 where it has none), the covariates, the embedded coordinates.
    variables: Moments
    # As the file gives them; if geographic, then longitude in [-180, 180) and in [0, 360).
    coordinates: Moments
    # The stated variance of the value and of its logarithm, or 1 where none is stated.
    noise_variance: Moments
    time: Moments | None = None  # seconds since 1970 UTC
    offset: Moments | None = None
    trials: Moments | None = None

    @classmethod
    def of(cls, batch: Batch, geometry: str) -> "Statistics":
        positive = np.where(batch.observed > 0, batch.observed, 1.0)
        embedded = embed(geometry, batch.coordinates)
        coordinates = list(batch.coordinates.T)
        if geometry != "plane":
            coordinates += [
                wrap_longitude(coordinates[0]),
                wrap_longitude(coordinates[0] - 180) + 180,
            ]
        noise = [np.ones(len(batch))] * 2
        if batch.noise_sd is not None:
            noise = [batch.noise_sd**2, np.minimum(batch.noise_sd / positive, 1e50) ** 2]
        return cls(
            Moments.of([batch.observed, np.log(positive), *batch.covariates.T, *embedded.T]),
            Moments.of(coordinates),
            Moments.of(noise),
            *(
                None if each is None else Moments.of([each])
                for each in (batch.time, batch.offset, batch.trials)
            ),
        )

    @classmethod
    def merged(cls, parts: Iterable["Statistics"]) -> "Statistics":
        by_field = zip(*map(attrgetter(*(each.name for each in fields(cls))), parts), strict=True)
        return cls(*(each[0] and merge(each) for each in by_field))

    @property
    def count(self) -> int:
        return self.variables.size

    def region(self, geographic: bool) -> tuple[float, float, float, float]:
        """The data's extent: west, east, south, north.

        Longitudes keep the file's convention, unless another makes the extent over a degree
        narrower, as when the data crosses the date line.
        """
        low, high = self.coordinates.low, self.coordinates.high
        choices = (0, -2, -1) if geographic else (0,)
        narrowest = min(high[axis] - low[axis] for axis in choices)
        axis = next(axis for axis in choices if high[axis] - low[axis] <= narrowest + 1)
        return float(low[axis]), float(high[axis]), float(low[1]), float(high[1])
