"""Two classic shapes that a barrier matters in, each with a known field and a mask."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr


class Scene(NamedTuple):
    region: tuple
    is_open: object
    field: object

    def points(self, count, seed):
        west, east, south, north = self.region
        rng = np.random.default_rng(seed)
        points = rng.uniform((west, south), (east, north), (4 * count, 2))
        return points[self.is_open(*points.T)][:count]

    def table(self, count, seed, noise=0.0):
        x, y = self.points(count, seed).T
        errors = noise * np.random.default_rng(seed + 1).normal(size=len(x))
        return pd.DataFrame({"x": x, "y": y, "value": self.field(x, y) + errors})

    def mask(self, step):
        west, east, south, north = self.region
        x, y = np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step)
        water = self.is_open(*np.meshgrid(x, y)).astype("i1")
        return xr.Dataset({"water": (("y", "x"), water)}, {"x": x, "y": y})


def _along_horseshoe(x, y):
    """The distance along the middle line, and from it. The arms are 0.2 apart."""
    bend = np.where(x < 0, 0.5 * np.arctan2(y, -x), np.sign(y) * (np.pi / 4 + x))
    return bend, np.where(x < 0, np.hypot(x, y), np.abs(y)) - 0.5


def _in_horseshoe(x, y):
    across = _along_horseshoe(x, y)[1]
    return np.hypot(across, np.maximum(x - 3, 0)) < 0.4


def _on_horseshoe(x, y):
    along, across = _along_horseshoe(x, y)
    return along + across**2


def _in_bay(x, y):
    return (np.abs(x - 0.5) > 0.01) | (y > 0.8)


def _on_bay(x, y):
    """The two arms differ more and more from the mouth to the head."""
    return 3 * np.sign(x - 0.5) * np.maximum(0.8 - y, 0) + 0.3 * np.sin(5 * x + 3 * y)


# Ramsay (2002), with the test function of Wood, Bravington and Hedley (2008).
HORSESHOE = Scene((-1.0, 3.5, -1.0, 1.0), _in_horseshoe, _on_horseshoe)
BAY = Scene((0.0, 1.0, 0.0, 1.0), _in_bay, _on_bay)
