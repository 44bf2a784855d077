"""Which of a sample's rows each fold holds out."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from streamnngp.errors import InputError
from streamnngp.numerics.geometry import EARTH_RADIUS
from streamnngp.numerics.noise import location_keys, uniforms
from streamnngp.tuning.sample import Sample

_PROBES = 4000
_LEAST_BLOCKS = 100


class Folds(NamedTuple):
    fold: np.ndarray  # (n,); -1 for a row that is never held out
    unit: np.ndarray  # (n,), the location, block or granule that a row is held out with
    block_size: float | None
    description: str


def make_folds(
    sample: Sample, scheme: str, count: int, seed: int, block_size: float | None
) -> Folds:
    points = sample.points
    if scheme == "granule":
        labels = sample.granules[:, None].astype(float)
    elif scheme == "blocks":
        block_size = block_size or gap_size(sample)
        labels = np.floor(points / block_size)
    else:
        labels = points
    inside = sample.windows >= 0
    keys, unit = np.unique(location_keys(labels + 0.0), return_inverse=True)
    scored = np.unique(unit[inside])
    if len(scored) < 2:
        raise InputError(
            f"--fold-by {scheme} leaves nothing to train on, as the data forms a single part; "
            "use --fold-by random."
        )
    dealt = np.full(len(keys), -1)
    dealt[scored[np.argsort(uniforms(keys[scored], seed + 1))]] = np.arange(len(scored)) % count
    fold = dealt[unit]
    if scheme != "granule":  # scattered rows are far from all else, unlike the job's targets
        fold[~inside] = -1
    if scheme != "blocks":
        return Folds(fold, unit, None, "at random" if scheme == "random" else "by granule")
    units = "" if sample.whole.geometry == "plane" else " km"
    return Folds(fold, unit, block_size, f"in blocks of {block_size:.3g}{units}")


def spacing(points: np.ndarray) -> float:
    """The median distance from a location to the nearest other."""
    _, first = np.unique(location_keys(points), return_index=True)
    distinct = points[first]
    return float(np.median(KDTree(distinct, balanced_tree=False).query(distinct[:_PROBES], [2])[0]))


def gap_size(sample: Sample) -> float:
    """The side of a block whose inside lies as far from data as the data's own gaps do.

    Gaps are probed on lines between pairs of observations in one window. The side is reduced
    until there are enough blocks to average over.
    """
    inside = np.flatnonzero(sample.windows >= 0)
    points = sample.points[inside[np.argsort(sample.windows[inside], kind="stable")]]
    windows = np.sort(sample.windows[inside])
    rng = np.random.default_rng(0)
    start = rng.integers(len(points), size=_PROBES)
    end = rng.integers(*np.searchsorted(windows, [windows[start], windows[start] + 1]))
    probes = points[start] + rng.random((_PROBES, 1)) * (points[end] - points[start])
    if sample.whole.geometry == "sphere":
        probes *= EARTH_RADIUS / np.maximum(np.linalg.norm(probes, axis=1, keepdims=True), 1e-9)
    distances, step = KDTree(points, balanced_tree=False).query(probes)[0], spacing(points)
    gaps = distances[distances > step]
    # Inside a square, the mean distance to the edge is a sixth of the side.
    side = 6 * float(gaps.mean()) if len(gaps) >= _PROBES / 50 else 3 * step
    while (
        side > step / 2
        and len(np.unique(location_keys(np.floor(points / side) + 0.0))) < _LEAST_BLOCKS
    ):
        side /= 2**0.5
    return side
