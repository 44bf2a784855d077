"""The report's fixed raster over the data, and observations summed into it a chunk at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamnngp.engine.runners import Runner
from streamnngp.models.observations import Observations
from streamnngp.models.outputs import Outputs
from streamnngp.records import Batch, Variable
from streamnngp.report.findings import Maps
from streamnngp.report.images import MAX_PIXELS, aspect_between

_PROFILE_PIXELS = 600
_NARROWEST = 1 / 6  # of a map's shorter side over its longer


@dataclass(frozen=True)
class Raster:
    """Over the first two coordinates, or the only one. All else is held at one value."""

    edges: tuple[np.ndarray, ...]
    geographic: bool
    others: np.ndarray  # further coordinates
    covariates: np.ndarray
    time: float | None

    @classmethod
    def over(cls, data: Observations, pixels: int) -> "Raster":
        statistics, geographic = data.statistics, data.geometry != "plane"
        moments, dimensions = statistics.coordinates, len(data.coordinate_names)
        if dimensions == 1:
            ends = _widened(moments.low[0], moments.high[0], 0 if moments.high > moments.low else 1)
            edges: tuple[np.ndarray, ...] = (np.linspace(*ends, _PROFILE_PIXELS + 1),)
        else:
            edges = _map_edges(statistics.region(geographic), geographic, pixels)
        return cls(
            edges,
            geographic,
            moments.mean[2:dimensions],
            statistics.variables.mean[2 : 2 + len(data.covariate_names)],
            None if statistics.time is None else float(statistics.time.high[0]),
        )

    @property
    def centres(self) -> list[np.ndarray]:
        return [(each[:-1] + each[1:]) / 2 for each in self.edges]

    def targets(self, rows: int) -> list[Batch]:
        places = np.stack(np.meshgrid(*self.centres), axis=-1).reshape(-1, len(self.edges))
        return [
            Batch(
                np.column_stack([part, np.tile(self.others, (len(part), 1))]),
                np.tile(self.covariates, (len(part), 1)),
                time=None if self.time is None else np.full(len(part), self.time),
            )
            for part in np.array_split(places, math.ceil(len(places) / rows))
        ]

    def observed(self, runner: Runner, data: Observations) -> Outputs:
        """Each pixel's `count` of observations, and their mean."""
        counts, sums = sum(runner.stream("bin", self._sums, data.chunks), np.zeros((2, 1)))
        return {"count": counts, "observed": sums / np.where(counts > 0, counts, np.nan)}

    def maps(self, values: Outputs, coordinates: Sequence[Variable]) -> Maps:
        x, *others = (
            Variable(each.name, {"long_name": each.name, **each.attrs})
            for each in coordinates[: len(self.edges)]
        )
        units = "degrees_east" if self.geographic else _flat(x.attrs)
        axes = (Variable(x.name, {**x.attrs, "units": units}), *others)
        shape = [len(each) - 1 for each in self.edges[::-1]]
        return Maps({name: each.reshape(shape) for name, each in values.items()}, axes, self.edges)

    def _sums(self, read: Callable[[], Batch]) -> np.ndarray:
        batch, pixel, size = read(), 0, 1
        for axis, edges in enumerate(self.edges):
            along, count = batch.coordinates[:, axis], len(edges) - 1
            if self.geographic and axis == 0:
                middle = (edges[0] + edges[-1]) / 2
                along = middle + (along - middle + 180) % 360 - 180
            index = ((along - edges[0]) / np.ptp(edges) * count).astype(int).clip(0, count - 1)
            pixel, size = pixel + size * index, size * count
        return np.array([np.bincount(pixel, each, size) for each in (None, batch.value)])


def _flat(attrs: Mapping[str, str]) -> str | None:
    """The units, with longitude as plain degrees so that the map is drawn as a plane."""
    return "degrees" if attrs.get("units") == "degrees_east" else attrs.get("units")


def _map_edges(
    region: tuple[float, float, float, float], geographic: bool, pixels: float
) -> tuple[np.ndarray, np.ndarray]:
    """Square pixels, over a region widened if it would make a sliver."""
    west, east, south, north = region
    aspect = aspect_between(south, north) if geographic else 1.0
    least = _NARROWEST * max(east - west, (north - south) * aspect) or 1.0
    west, east = _widened(west, east, min(least, 360) if geographic else least)
    south, north = _widened(south, north, least / aspect)
    if geographic:
        south, north = max(south, -90), min(north, 90)
    ratio = (east - west) / ((north - south) * aspect)
    columns, rows = (min(round((pixels * x) ** 0.5), MAX_PIXELS) for x in (ratio, 1 / ratio))
    return np.linspace(west, east, columns + 1), np.linspace(south, north, rows + 1)


def _widened(low: float, high: float, least: float) -> tuple[float, float]:
    margin = max(least - (high - low), 0) / 2
    return low - margin, high + margin
