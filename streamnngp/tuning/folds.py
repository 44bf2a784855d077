"""Which of a sample's rows each fold holds out."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.errors import InputError
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.runtime.runners import idle_threads, run_each, thread_parts
from streamnngp.tuning.sample import Sample

_PROBES = 4000
_SHARED_POINTS = 30_000  # at least, for each thread that joins in a search
_LEAST_BLOCKS = 100


class Folds(NamedTuple):
    fold: np.ndarray  # (n,); -1 for a row that is never held out
    unit: np.ndarray  # (n,), the location, block or granule that a row is held out with
    block_size: float | None
    description: str

    def enough(self, rows: int) -> range:
        """The first folds that together hold out so many rows, or all."""
        sizes = np.bincount(self.fold[self.fold >= 0])
        return range(min(int(np.searchsorted(np.cumsum(sizes), rows)) + 1, len(sizes)))

    def share(self, sample: Sample) -> None:
        """For `Fold`, in any task."""
        sample.put("folds", {"fold": self.fold})


def make_folds(
    sample: Sample, scheme: str, count: int, seed: int, block_size: float | None
) -> Folds:
    points = sample.points
    if scheme == "granule":
        labels = sample.granules[:, None].astype(float)
    elif scheme == "blocks":
        block_size = block_size or gap_size(sample)
        labels = np.column_stack([np.floor(points / block_size), sample.periods])
    else:
        labels = np.column_stack([points, sample.periods])
    inside = sample.windows >= 0
    keys, unit = np.unique(location_keys(labels + 0.0), return_inverse=True)
    scored = np.unique(unit[inside])
    if len(scored) < 2:
        raise InputError(
            f"--fold-by {scheme} leaves nothing to train on, as the data forms a single part; "
            "use --fold-by random."
        )
    dealt = np.full(len(keys), -1)
    dealt[scored[np.argsort(uniforms(keys[scored], seed ^ 1))]] = np.arange(len(scored)) % count
    fold = dealt[unit]
    if scheme != "granule":  # scattered rows are far from all else, unlike the job's targets
        fold[~inside] = -1
    if scheme != "blocks":
        return Folds(fold, unit, None, "at random" if scheme == "random" else "by granule")
    units = "" if sample.whole.geometry == "plane" else " km"
    return Folds(fold, unit, block_size, f"in blocks of {float(f'{block_size:.3g}'):,g}{units}")


def spacing(points: np.ndarray) -> float:
    """The median distance from a location to the nearest other."""
    _, first = np.unique(location_keys(points), return_index=True)
    runner, distinct = idle_threads(), points.take(first, 0)
    parts = [distinct[part] for part in thread_parts(runner, len(distinct), _SHARED_POINTS)]
    nearest = np.hstack(run_each(runner, "spacing", _two_nearest, parts, distinct[:_PROBES]))
    return float(np.median(np.sort(nearest, axis=1)[:, 1]))  # the first is the probe itself


def _two_nearest(points: np.ndarray, probes: np.ndarray) -> np.ndarray:
    return np.asarray(_tree(points).query(probes, 2)[0])


def spacing_of(sample: Sample) -> float:
    if not sample.has("spacing"):
        sample.put("spacing", {"spacing": np.array(spacing(sample.points))})
    return float(sample.get("spacing")["spacing"])


def _tree(points: np.ndarray) -> "scipy.spatial.KDTree":
    """Quick to build, as it has few queries to answer."""
    return scipy.spatial.KDTree(points, 64, compact_nodes=False, balanced_tree=False)


def gap_size(sample: Sample) -> float:
    """The side of a block whose inside lies as far from data as the data's own gaps do.

    The side is reduced until there are enough blocks to average over.
    """
    points, coordinates, windows = sample.points, sample.batch.coordinates.copy(), sample.windows
    geometry, step = sample.whole.geometry, spacing_of(sample)
    if geometry != "plane":  # so that the date line does not split a window
        west = sample.whole.statistics.region(geographic=True)[0] - 1e-6
        coordinates[:, 0] = west + (coordinates[:, 0] - west) % 360
    rng, periods, searches = np.random.default_rng(0), sample.periods, []
    parts = windows * (periods.max() + 1) + periods
    for part in np.flatnonzero(np.bincount(parts[windows >= 0])):
        rows = np.flatnonzero(parts == part)
        probes = _within_hull(coordinates[rows], int(_PROBES * (len(rows) / len(parts))) + 1, rng)
        searches.append((rows, embed(geometry, probes)))
    distances = np.concatenate(run_each(idle_threads(), "gaps", _distances, searches, points))
    gaps = distances[distances > step]
    # Inside a square, the mean distance to the edge is a sixth of the side. The probes
    # that count fill a square that is a step smaller all round.
    side = 2 * step + 6 * float(gaps.mean() - step) if len(gaps) > len(distances) / 50 else 3 * step
    points = points[windows >= 0]
    while side > step / 2 and count_locations(np.floor(points / side) + 0.0) < _LEAST_BLOCKS:
        side /= 2**0.5
    return side


def _distances(search: tuple[np.ndarray, np.ndarray], points: np.ndarray) -> np.ndarray:
    rows, probes = search
    return np.asarray(_tree(points[rows]).query(probes)[0])


def _within_hull(coordinates: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` places spread evenly over the data's convex hull, or else over its box."""
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    probes = rng.uniform(low, high, (count, len(low)))
    if len(low) == 2:
        with suppress(scipy.spatial.QhullError):
            faces = scipy.spatial.ConvexHull(coordinates - low).equations
            probes = probes[((probes - low) @ faces[:, :2].T + faces[:, 2] <= 0).all(axis=1)]
    return probes


def count_locations(points: np.ndarray) -> int:
    """How many are distinct. `np.unique` hashes, which is far slower than sorting."""
    return int(np.count_nonzero(np.diff(np.sort(location_keys(points))))) + 1
