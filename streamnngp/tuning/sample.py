"""A bounded sample of the observations that keeps both their fine and their broad structure.

Small data is taken whole. From large data come a few whole cells, the *windows*, and a thin
scatter over the rest. Choices go by hashes of the rows, so their order does not matter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamnngp.model.observations import Observations
from streamnngp.numerics.geometry import EARTH_RADIUS, embed
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.numerics.search.partition import Partition, locate, partition
from streamnngp.records import Batch, Reader
from streamnngp.runtime.plan import Budget
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.storage.shelves import Bundle, Shelf
from streamnngp.storage.statistics import Statistics

_BYTES_EACH = 2500  # for a whole fit in memory
_LEAST_SIZE, _LARGEST_SIZE = 2000, 120_000
_WINDOWS = 10  # at least
_SCATTERED = 0.05  # of the sample
_CHUNK_ROWS = 20_000
_REGIONAL = 0.9  # the mean point's distance from the Earth's centre, in radii
_PERIODS = 30  # at most
_SURVEY = 20_000  # points from which the cells are chosen


@dataclass(frozen=True)
class Sample:
    """Small enough to pass to tasks: the rows are on the shelf."""

    shelf: Shelf
    whole: Observations  # without chunks, for its statistics
    size: int
    folder: str = "sample"

    def get(self, name: str) -> Bundle:
        return self.shelf.get(f"{self.folder}/{name}")

    def has(self, name: str) -> bool:
        return self.shelf.has(f"{self.folder}/{name}")

    def put(self, name: str, arrays: Bundle) -> None:
        self.shelf.put(f"{self.folder}/{name}", arrays)

    def only(self, rows: np.ndarray, folder: str) -> "Sample":
        """Another sample, of the rows that a mask marks."""
        fewer = replace(self, size=int(rows.sum()), folder=folder)
        for name in ("batch", "labels"):
            fewer.put(name, {key: each[rows] for key, each in self.get(name).items()})
        return fewer

    @property
    def batch(self) -> Batch:
        return Batch(**self.get("batch"))

    @property
    def windows(self) -> np.ndarray:
        """Each row's window, or -1 for a scattered row."""
        return self.get("labels")["window"]

    @property
    def granules(self) -> np.ndarray:
        """Each row's granule."""
        ends = np.cumsum(self.whole.granule_sizes)
        return np.asarray(np.searchsorted(ends, self.get("labels")["row"], "right"))

    @property
    def periods(self) -> np.ndarray:
        """Each row's span of time: the times, cut at their longest pauses."""
        time = self.batch.time
        if time is None:
            return np.zeros(self.size, int)
        distinct = np.unique(time)
        pauses = np.diff(distinct)
        longest = np.argsort(pauses)[-_PERIODS:]
        longest = longest[pauses[longest] > 0.05 * pauses.max(initial=0)]
        return np.searchsorted(np.sort(distinct[longest]), time)

    @property
    def points(self) -> np.ndarray:
        return np.asarray(self.get("labels")["points"])

    @property
    def extent(self) -> float:
        return self.whole.extent

    @property
    def is_global(self) -> bool:
        """If so, east and north mean different things from place to place."""
        distance = float(np.linalg.norm(self.whole.center[:3]))
        return self.whole.geometry == "sphere" and distance <= _REGIONAL * EARTH_RADIUS


def in_chunks(batch: Batch) -> list[Reader]:
    """Readers of a sample's rows, in a few parts for idle threads to share."""
    starts = range(0, len(batch), _CHUNK_ROWS)
    return [partial(batch.take, np.arange(at, min(at + _CHUNK_ROWS, len(batch)))) for at in starts]


def statistics_of(runner: Runner, chunks: Sequence[Reader], geometry: str) -> Statistics:
    return Statistics.merged(run_each(runner, "sample", _statistics, chunks, geometry))


def _statistics(read: Reader, geometry: str) -> Statistics:
    return Statistics.of(read(), geometry)


def affordable_size(budget: Budget, copies: int = 1) -> int:
    """The size of a sample on which a task can keep so many fits at once.

    It depends on the memory and not on the cores, of which fewer are used if need be.
    """
    return max(min(budget.pool // (2 * _BYTES_EACH), _LARGEST_SIZE) // copies, _LEAST_SIZE)


def within_memory(runner: Runner, budget: Budget, size: int, copies: int = 1) -> Runner:
    """The runner for tasks that each hold so many fits of a sample of this size."""
    return runner.limited(budget.at_once(size * copies * _BYTES_EACH))


def take_sample(runner: Runner, data: Observations, size: int, seed: int, shelf: Shelf) -> Sample:
    count = data.statistics.count
    choose = None
    if count > size:
        rate = max(_SURVEY / count, 10 * _WINDOWS / size)  # enough to size the smallest window
        survey = run_each(runner, "sample", _survey, data.chunks, data.geometry, rate)
        choose = _chooser(np.concatenate(survey), count, size, data.geometry, seed)
    parts = run_each(runner, "sample", _extract, data.chunks, data.geometry, choose)
    start = 0
    for length, part in parts:
        part["row"], start = part["row"] + start, start + length
    arrays = {name: np.concatenate([part[name] for _, part in parts]) for name in parts[0][1]}
    order = np.argsort(arrays.pop("lot"), kind="stable")  # merges the parts, which are sorted
    arrays = {name: each.take(order, 0) for name, each in arrays.items()}
    shelf.put("sample/labels", {name: arrays.pop(name) for name in ("row", "window", "points")})
    shelf.put("sample/batch", arrays)
    return Sample(shelf, replace(data, chunks=()), len(order))


def _lots(batch: Batch) -> np.ndarray:
    return uniforms(location_keys(np.column_stack([batch.coordinates, batch.observed])), 0)


def _survey(read: Reader, geometry: str, rate: float) -> np.ndarray:
    batch = read()
    return embed(geometry, batch.coordinates.compress(_lots(batch) < rate, 0))


def _chooser(
    survey: np.ndarray, count: int, size: int, geometry: str, seed: int
) -> Callable[[Batch], tuple[np.ndarray, np.ndarray]]:
    rate, room = len(survey) / count, (1 - _SCATTERED) * size
    capacity = rate * room / _WINDOWS
    cells = partition(survey, survey.min(axis=0), survey.max(axis=0), capacity, strips=False)
    counts = np.bincount(locate(cells, survey), minlength=cells.cells) / rate
    thinning = np.minimum(room / _WINDOWS / np.maximum(counts, 1), 1.0)
    order = np.random.default_rng(seed).permutation(np.flatnonzero(counts))
    chosen = order[np.cumsum((counts * thinning)[order]) <= room]
    rates = np.full(cells.cells, _SCATTERED * size / count)
    windows = np.full(cells.cells, -1)
    rates[chosen], windows[chosen] = thinning[chosen], np.arange(len(chosen))
    return partial(_choose, cells, rates, windows, geometry)


def _choose(
    cells: Partition, rates: np.ndarray, windows: np.ndarray, geometry: str, batch: Batch
) -> tuple[np.ndarray, np.ndarray]:
    cell = locate(cells, embed(geometry, batch.coordinates))
    rows = np.flatnonzero(_lots(batch) < rates[cell])
    return rows, windows[cell[rows]]


def _extract(
    read: Reader, geometry: str, choose: Callable[[Batch], tuple[np.ndarray, np.ndarray]] | None
) -> tuple[int, Bundle]:
    batch = read()
    rows, windows = choose(batch) if choose else (np.arange(len(batch)), np.zeros(len(batch), int))
    kept = batch.take(rows)
    arrays = kept.arrays() | {"row": rows, "window": windows, "lot": _lots(kept)}
    arrays["points"] = embed(geometry, kept.coordinates)
    order = arrays["lot"].argsort(kind="stable")
    return len(batch), {name: each.take(order, 0) for name, each in arrays.items()}
