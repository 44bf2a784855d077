"""The local variance's factors at any points, from the shelf that a survey left."""

from functools import partial

import numpy as np

from streamnngp.engine.search import Places, nearest_to_targets
from streamnngp.engine.tiling import Tiling
from streamnngp.numerics import local_variance
from streamnngp.numerics.local_variance import NEAREST
from streamnngp.storage.shelves import Shelf

_BATCH = 2**15


def bases_at(shelf: Shelf, points: np.ndarray) -> np.ndarray:
    """The factor of each point's step of time, or 1 if steps have no variances of their own."""
    return np.asarray(np.interp(points[:, -1], *shelf.get("variance/index")["bases"]))


def faded_at(shelf: Shelf, points: np.ndarray, factor: np.ndarray, D: np.ndarray) -> np.ndarray:
    """What multiplies D at these points."""
    fine = float(shelf.get("variance/index")["fine"])
    return local_variance.faded(factor, D, fine, bases_at(shelf, points))


def factors_at(shelf: Shelf, points: np.ndarray) -> np.ndarray:
    size, parts = min(NEAREST, int(Tiling.on(shelf).counts.sum())), [np.empty(0)]
    for start in range(0, len(points), _BATCH):
        ids, squares, _ = nearest_to_targets(shelf, points[start : start + _BATCH], size)
        read = partial(Places.of(ids.ravel()).read, shelf, "roughness")
        mean, area = (
            read(name, np.empty(ids.size)).reshape(ids.shape) for name in ("mean", "area")
        )
        parts.append(
            local_variance.factors(
                mean, area, squares, bases_at(shelf, points[start : start + _BATCH])
            )
        )
    return np.concatenate(parts)
