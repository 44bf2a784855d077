"""Images of predictions and observations, for figures."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import ndimage, spatial

from streamnngp.records import Variable
from streamnngp.report.geography import Geography

MAX_PIXELS = 800  # along a side


@dataclass(frozen=True)
class Canvas:
    """The two axes of some images. Both ascend."""

    x: Variable
    y: Variable
    x_edges: np.ndarray
    y_edges: np.ndarray
    geography: Geography | None = None
    ground: np.ndarray | None = None  # a finer image, of the three states below
    over: str = "all"  # the side of the shore that is shown

    SHOWN: ClassVar[int] = 0
    HIDDEN: ClassVar[int] = 1  # on the other side
    OUTSIDE: ClassVar[int] = 2  # the region

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return self.x_edges[0], self.x_edges[-1], self.y_edges[0], self.y_edges[-1]

    @property
    def geographic(self) -> bool:
        return self.x.attrs.get("units") == "degrees_east"

    @property
    def aspect(self) -> float:
        """The length of a unit of y over that of a unit of x."""
        return aspect_between(*self.y_edges[[0, -1]]) if self.geographic else 1.0

    @property
    def ratio(self) -> float:
        """Width over height."""
        return float(np.ptp(self.x_edges) / (np.ptp(self.y_edges) * self.aspect))


def aspect_between(south: float, north: float) -> float:
    """A degree of latitude over one of longitude, at the middle of a map."""
    return 1 / max(math.cos(math.radians((south + north) / 2)), 0.05)


def thicken(image: np.ndarray) -> np.ndarray:
    """Widen observations that are sparser than the pixels, so that they can be seen."""
    empty = np.isnan(image)
    if empty.all():
        return image
    cells = np.argwhere(~empty)
    sample = cells[:: max(1, len(cells) // 2000)]
    spacing = np.median(spatial.KDTree(cells).query(sample, k=2)[0][:, 1])
    distance, nearest = ndimage.distance_transform_edt(empty, return_indices=True)
    shown = distance <= (min(spacing, max(image.shape) / 150) if spacing > 1 else 0)
    # Gaps one pixel wide arise only because the data's grid differs from the image's.
    shown |= ndimage.binary_closing(shown, np.ones((2, 2)))
    return np.where(shown, image[tuple(nearest)], np.nan)


def spread(image: np.ndarray) -> np.ndarray:
    """Carry values a little way into empty pixels, so that they reach a finer shore."""
    empty = np.isnan(image)
    if empty.all() or not empty.any():
        return image
    distance, nearest = ndimage.distance_transform_edt(empty, return_indices=True)
    return np.where(distance < 2.5, image[tuple(nearest)], np.nan)


def smooth(image: np.ndarray, pixels: float) -> np.ndarray:
    """A local mean over the cells that have values; the others stay empty."""
    known = np.isfinite(image)
    sums, totals = (
        ndimage.gaussian_filter(np.where(known, each, 0.0), pixels) for each in (image, 1.0)
    )
    return sums / np.where(known, totals, np.nan)
