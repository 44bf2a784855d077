"""A granule's times: the span that they cover, and a copy of its rows in order of time."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamnngp.records import Batch
from streamnngp.storage.granules import CHUNK_ROWS, Columns, read_arrays, write_granule
from streamnngp.storage.manifest import STRAY_GAP

BY_TIME = "by-time"  # the copy's folder, within the granule's
_HOUR = 3600.0
_MOST_STRAYS = 0.1  # of the rows, at each end
SECTION = CHUNK_ROWS // 4  # rows; a step is read in parts of this size, which any budget can hold
_MOST_SECTIONS = 4096
_REREADING = 3  # times that each row would be read for daily steps, beyond which a copy pays


class Hours(NamedTuple):
    """The hours since 1970 that have rows, in order, and how many each has."""

    hours: np.ndarray
    counts: np.ndarray
    rereading: float  # about how often each row is read, if each day's rows are read in turn

    @classmethod
    def of(cls, folder: Path, count: int) -> "Hours":
        hours, counts, read = np.empty(0), np.empty(0, np.int64), 0
        for rows in _chunks(count):
            (times,) = read_arrays(folder, ["time"], rows)
            own, sizes = np.unique(times // _HOUR, return_counts=True)
            hours, places = np.unique(np.r_[hours, own], return_inverse=True)
            counts = np.bincount(places, np.r_[counts, sizes]).astype(np.int64)
            for days in np.split(times // (24 * _HOUR), range(SECTION, len(times), SECTION)):
                firsts, lasts = (np.unique(x, return_index=True)[1] for x in (days, days[::-1]))
                read += int(np.sum(len(days) - lasts - firsts))
        return cls(hours, counts, read / count)

    def without_strays(self) -> tuple[float, float]:
        """Bounds in seconds. Strays are a few rows, farther from the rest than those last."""
        total = np.cumsum(self.counts)
        few = max(int(_MOST_STRAYS * total[-1]), total[-1] > 3)
        first, last = np.searchsorted(total, [few + 1, total[-1] - few])
        reach = max(self.hours[last] - self.hours[first], STRAY_GAP / _HOUR)
        group = np.r_[0, np.cumsum(np.diff(self.hours) > reach)]
        kept = self.hours[group == group[first]]
        return kept[0] * _HOUR, (kept[-1] + 1) * _HOUR


def survey(
    folder: Path, columns: Columns, count: int, span: tuple[float, float]
) -> tuple[float, float]:
    """The span of a new granule's times but for stray dates. It also makes the copy, if it pays.

    Without it, an archive that lists one station after another is read through for each day.
    """
    if span[1] - span[0] < _REREADING * 24 * _HOUR:
        return span
    hours = Hours.of(folder, count)
    if count > SECTION and hours.rereading > _REREADING:
        write_granule(folder / BY_TIME, columns, _in_order(folder, columns, hours))
    start, stop = hours.without_strays()
    if span[0] < start or span[1] >= stop:
        times = (read_arrays(folder, ["time"], rows)[0] for rows in _chunks(count))
        parts = (each[(each >= start) & (each < stop)] for each in times)
        ends = np.array([(each.min(), each.max()) for each in parts if len(each)])
        span = float(ends.min()), float(ends.max())
    return span


def _in_order(folder: Path, columns: Columns, hours: Hours) -> Iterator[Batch]:
    """A counting sort through a file, into sections that each hold some consecutive hours."""
    count, width = int(hours.counts.sum()), len(columns.arrays())
    before = np.cumsum(hours.counts) - hours.counts
    firsts = np.unique(before // max(SECTION, count // _MOST_SECTIONS), return_index=True)[1]
    filled, time = before[firsts], list(columns.arrays()).index("time")
    with tempfile.TemporaryFile(dir=folder.parent) as file:
        for rows in _chunks(count):
            table = np.column_stack(read_arrays(folder, columns.arrays(), rows))
            sections = np.searchsorted(hours.hours[firsts], table[:, time] // _HOUR, "right") - 1
            order = np.argsort(sections, kind="stable")
            found, starts = np.unique(sections[order], return_index=True)
            for section, part in zip(found, np.split(table[order], starts[1:]), strict=True):
                file.seek(8 * width * int(filled[section]))
                file.write(part.data)
                filled[section] += len(part)
        file.seek(0)
        for rows in _chunks(count):
            table = np.frombuffer(file.read(8 * width * len(rows))).reshape(-1, width)
            yield columns.join(list(table[np.argsort(table[:, time] // _HOUR, kind="stable")].T))


def _chunks(count: int) -> Iterator[range]:
    return (range(start, min(start + CHUNK_ROWS, count)) for start in range(0, count, CHUNK_ROWS))
