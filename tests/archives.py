"""Days of cloudy images, with a pattern that returns and weather that does not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from streamnngp import Store
from streamnngp.simulation import RandomField
from tests.fields import saved

FIRST = pd.Timestamp("2024-06-01")


def field(kernel, pixels, seed):
    """Of variance 1, and with a correlation that decays over so many pixels."""
    return RandomField(kernel, phi=1 / pixels, resolution=0.5, seed=seed, waves_per_octave=24)


@dataclass(frozen=True)
class Archive:
    """Coordinates are in pixels. The truth is the same for any sensor's settings."""

    side: int = 30
    jittered: bool = False  # whether each day's pixels are turned and shifted, as a swath's are
    pattern: float = 1.0  # the sd of what returns
    weather: float = 0.7
    memory: float = 0.0  # the weather's correlation from one day to the next
    cloud: float = 0.4
    noise: float = 0.1
    bias: float = 0.0
    sensor: int = 0
    seed: int = 0

    @cached_property
    def _terrain(self):
        return field("matern32", 1.5, [self.seed, 0])

    def truth(self, day, points):
        rng = np.random.default_rng([self.seed, 1, day])
        lags = range(12 if self.memory else 1)
        weights = self.memory ** np.array(lags, float)
        weather = sum(
            weight * field("matern32", self.side / 5, [self.seed, 2, 1000 + day - lag])(points)
            for lag, weight in zip(lags, weights / np.linalg.norm(weights), strict=True)
        )
        level, strength = rng.normal([15, 1], [0.5 * (1 - self.memory), 0.15])
        return level + strength * self.pattern * self._terrain(points) + self.weather * weather

    def day(self, day):
        """Every pixel, with whether it is `clear`."""
        rng = np.random.default_rng([self.seed, 3, self.sensor, day])
        points = np.indices((self.side, self.side)).reshape(2, -1).T - self.side / 2
        if self.jittered:
            angle = rng.uniform(-0.1, 0.1)
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            points = points @ turn + rng.uniform(-0.5, 0.5, 2) + rng.normal(0, 0.1, points.shape)
        thickness = field("matern32", self.side / 12, rng)(points)
        truth = self.truth(day, points)
        return pd.DataFrame(
            {
                "x": points[:, 0],
                "y": points[:, 1],
                "time": FIRST + pd.Timedelta(days=day, hours=12),
                "v": truth + self.bias + rng.normal(0, self.noise, len(points)),
                "truth": truth,
                "clear": thickness <= np.quantile(thickness, 1 - self.cloud),
            }
        )

    def rows(self, days, clear=True):
        rows = pd.concat(map(self.day, days), ignore_index=True)
        return rows[rows.clear == clear].drop(columns="clear")

    def files(self, folder, days):
        return [saved(self.rows([day]), folder / f"{self.sensor}-{day}.parquet") for day in days]

    def store(self, folder, days, name="store", **options):
        store = Store(folder / f"{name}.zarr", scheduler="synchronous")
        store.ingest(self.files(folder, days), value="v", time="time", **options)
        return store
