"""Days of passes by two radiometers, over a sea that has a lasting pattern and changing weather."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamnngp.errors import InputError
from streamnngp.numerics.geometry import embed
from streamnngp.simulation import swaths
from streamnngp.simulation.clouds import Band, cloudy_bands, image_shape
from streamnngp.simulation.field import RandomField
from streamnngp.simulation.l2p import write_granule
from streamnngp.simulation.swaths import CLOUDS_ACROSS, LENGTH_KM, WIDTH_KM, Pass
from streamnngp.simulation.truth import Stream, Truth
from streamnngp.writers.destination import Destination, staged

_FIRST = datetime(2024, 6, 1)
_FINER = 4.0  # the pattern's decay over the weather's
_FEWEST = 50  # clear pixels in a pass


class Sensor(NamedTuple):
    name: str
    hour: float
    heading: float
    bias: float  # kelvin
    noisiness: float  # times the truth's noise


SENSORS = (Sensor("a", 10.5, 192.0, 0.0, 1.0), Sensor("b", 13.5, -12.0, 0.4, 2.0))


@dataclass(frozen=True)
class _Sea:
    truth: Truth
    resolution: float

    @cached_property
    def _pattern(self) -> RandomField:
        return self._field("matern32", _FINER * self.truth.phi, 0)

    def _field(self, kernel: str, phi: float, number: int) -> RandomField:
        seed = np.random.default_rng([int(Stream.FIELD), self.truth.seed, number])
        return RandomField(
            kernel,
            phi,
            resolution=self.resolution,
            dimensions=3,
            sigma2=self.truth.sigma2 / 2,
            seed=seed,
        )

    def on(self, day: int, points: np.ndarray) -> np.ndarray:
        weather = self._field(self.truth.kernel, self.truth.phi, 1 + day)
        return self.truth.mean + self._pattern(points) + weather(points)


def write_days(
    folder: Destination, truth: Truth, n: int, clouds: float, days: int
) -> list[Destination]:
    """A granule for each day and sensor, with `n` clear pixels among them all."""
    passes = [(day, sensor) for day in range(days) for sensor in SENSORS]
    swaths.check(truth, n)
    if n < (fewest := _FEWEST * len(passes)):
        raise InputError(f"{days} days need more than {n:,} pixels; raise --n to {fewest:,}.")
    names = [f"{sensor.name}-{_FIRST + timedelta(day):%Y%m%d}.nc" for day, sensor in passes]
    paths = swaths.prepare(folder, names)
    shape = image_shape(-(-n // len(passes)), clouds, aspect=LENGTH_KM / WIDTH_KM)
    sea = _Sea(truth, WIDTH_KM / shape[1] / 2)
    sky, noise, orbit = map(truth.rng, (Stream.CLOUDS, Stream.NOISE, Stream.LOCATIONS))

    def seen(
        day: int, sensor: Sensor, overpass: Pass, bands: Iterator[Band]
    ) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        for band in bands:
            pixels = swaths.locate(band, overpass, shape)
            points = embed("sphere", np.column_stack([pixels["lon"], pixels["lat"]]).astype(float))
            value = noise.normal(
                sea.on(day, points) + sensor.bias, sensor.noisiness * truth.noise_sd
            )
            blank = np.where(band.clear, 0.0, np.nan)
            yield (
                band.rows,
                pixels
                | {
                    "sea_surface_temperature": value + blank,
                    "quality_level": np.where(band.clear, 5, 1),
                    # Neither producer knows of the second's bias, or of its extra noise.
                    "sses_bias": blank,
                    "sses_standard_deviation": blank + truth.noise_sd,
                },
            )

    for index, (path, (day, sensor)) in enumerate(zip(paths, passes, strict=True)):
        start = _FIRST + timedelta(day, hours=sensor.hour)
        (east, north, turn) = orbit.uniform(-1, 1, 3)
        overpass = Pass(start, -40 + east, 35 + north / 4, sensor.heading + turn)
        bands = cloudy_bands(shape, (n + index) // len(passes), shape[1] / CLOUDS_ACROSS, sky)
        with staged(path) as fresh:
            write_granule(
                fresh, shape, start, {"sensor": sensor.name}, seen(day, sensor, overpass, bands)
            )
    return paths
