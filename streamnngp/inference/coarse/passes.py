"""Which pass each row belongs to, and the shapes that a pass's error can take.

A *pass* is a run of one granule's observations without a pause of half an hour. Its error is a
level, which has half of the variance, plus cosines across the ground that the pass covers.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from streamnngp.numerics.geometry import embed, map_axes
from streamnngp.numerics.images.ensemble import sparse_rows
from streamnngp.records import Batch

PAUSE = 1800.0  # seconds
_MOST_UNKNOWNS = 1500  # with many passes, each has fewer cosines; and the smallest have no error
_WAVES = np.array(
    sorted((x for x in product(range(4), repeat=2) if sum(x) < 4), key=sum)
)  # half periods


def labels_of(batch: Batch) -> np.ndarray:
    """Each row's pass, numbered in the order of granule and time."""
    keys, places = np.unique(_keys(batch), return_inverse=True)
    is_new = (np.diff(keys.real) != 0) | (np.diff(keys.imag) > PAUSE)
    return np.asarray(np.r_[0, np.cumsum(is_new)][places])


def _keys(batch: Batch) -> np.ndarray:
    """Complex numbers, as these sort by their first part and then by their second."""
    granule, time = (np.zeros(len(batch)) if x is None else x for x in (batch.granule, batch.time))
    return np.asarray(granule + 1j * time)


class Passes(NamedTuple):
    """Those that a sample shows, in the order of their labels."""

    geometry: str
    spans: np.ndarray  # (k, 2), the first and last of the `_keys` that each may have
    origins: np.ndarray  # (k, 2)
    axes: np.ndarray  # (k, d, 2); with the origins, they take each one's ground to a unit square

    @classmethod
    def of(cls, batch: Batch, geometry: str, labels: np.ndarray | None = None) -> "Passes":
        """Any `labels` divide the passes further, in time."""
        labels = labels_of(batch) if labels is None else labels
        keys, embedded = _keys(batch), embed(geometry, batch.coordinates)
        groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        found = []
        for label in np.sort(np.argsort(-np.bincount(labels), kind="stable")[:_MOST_UNKNOWNS]):
            points, own = embedded[groups[label]], keys[groups[label]]
            axes = np.resize(map_axes(geometry, points.mean(axis=0)).T, (2, points.shape[1])).T
            axes = axes / np.maximum(np.ptp(points @ axes, axis=0), 1e-100)
            span = own.min() - 0.5j * PAUSE, own.max() + 0.5j * PAUSE
            found.append((span, (points @ axes).min(axis=0), axes))
        return cls(geometry, *map(np.array, zip(*found, strict=True)))

    @property
    def waves(self) -> np.ndarray:
        return _WAVES[: _MOST_UNKNOWNS // len(self.spans)]

    def loadings(self, batch: Batch) -> Any:
        """Sparse (n, unknowns). For standard normal unknowns, an error's mean variance is 1."""
        keys, waves = _keys(batch), self.waves
        which = np.maximum(np.searchsorted(self.spans[:, 0], keys, "right") - 1, 0)
        is_known = (self.spans[which, 0] <= keys) & (keys <= self.spans[which, 1])
        across = np.einsum("nd,ndk->nk", embed(self.geometry, batch.coordinates), self.axes[which])
        across = np.clip(across - self.origins[which], 0, 1)
        variances = 1 / np.maximum(np.sum(waves**2, axis=1), 1)
        variances[0] = variances[1:].sum() or 1.0
        sizes = np.sqrt(variances / variances.sum() * 2.0 ** np.count_nonzero(waves, axis=1))
        shapes = np.cos(np.pi * across[:, None] * waves).prod(axis=2) * sizes * is_known[:, None]
        columns = len(waves) * which[:, None] + np.arange(len(waves))
        return sparse_rows(columns, shapes, len(waves) * len(self.spans))
