"""Means and covariances that merge without cancellation."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """Of k columns."""

    size: int
    low: np.ndarray  # (k,)
    high: np.ndarray  # (k,)
    mean: np.ndarray  # (k,)
    scatter: np.ndarray  # (k, k), sums of products about the means

    @classmethod
    def of(cls, columns: Iterable[np.ndarray]) -> "Moments":
        rows = np.array(list(columns))
        low, high = rows.min(axis=1), rows.max(axis=1)
        mean = np.clip(rows.mean(axis=1), low, high)  # so that a constant has no variance at all
        rows -= mean[:, None]
        return cls(rows.shape[1], low, high, mean, rows @ rows.T)

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / self.size


def merge(parts: Iterable[Moments]) -> Moments:
    return reduce(_merge_two, parts)


def _merge_two(a: Moments, b: Moments) -> Moments:
    size, shift = a.size + b.size, b.mean - a.mean
    scatter = a.scatter + b.scatter + np.outer(shift, shift) * (a.size * b.size / size)
    low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    return Moments(size, low, high, a.mean + shift * (b.size / size), scatter)
