"""A target's *support* is the period and the cell that it stands for. This spreads points on it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np

from streamnngp.jobs.grid_cells import Cells
from streamnngp.jobs.masks import TargetMask
from streamnngp.jobs.periods import FEWEST_INSTANTS, POINTS, Period
from streamnngp.models.averaging import Averaged
from streamnngp.readers import Reading, Schema
from streamnngp.readers.rasters import WithRasters
from streamnngp.records import Batch, Frame
from streamnngp.storage.manifest import Manifest

_MOST_EACH = 256  # points for one target
_FEWEST_ACROSS = 3  # points along a side of a cell
# Small batches of points are joined into parts of up to so many.
_PART = 2048


@dataclass(frozen=True)
class Supports:
    """For targets that come once for each period, or only once if there are no periods."""

    periods: Sequence[Period]
    cells: Cells | None  # if the targets stand for theirs
    reading: Reading
    schema: Schema

    @classmethod
    def of(
        cls,
        periods: Sequence[Period],
        manifest: Manifest,
        reading: Reading,
        frame: Frame,
        where: Mapping[str, Any],
    ) -> "Supports":
        cells = Cells.of(frame, where.get("grid")) if where.get("cell_means") else None
        return cls(periods, cells, reading, Schema.from_json(manifest.schema))

    def count(self, period: Period | None) -> int:
        """How many points a target has."""
        return (len(period.instants) if period else 1) * self._across(period) ** 2

    @property
    def fewest(self) -> int:
        """How many points a target that is a mean needs, however large the map is."""
        return _FEWEST_ACROSS**2 if self.cells else FEWEST_INSTANTS

    @cached_property
    def most(self) -> int:
        return max(map(self.count, self.periods), default=self.count(None))

    def points(self, batches: Iterable[Batch], mask: TargetMask | None) -> Iterator[Batch]:
        """The parts of each batch in turn. The targets have already been masked."""
        row = 0
        for batch, period in self._dated(batches):
            places: Iterable[Batch] = [batch]
            if self.cells:
                rows = slice(row, stop := row + len(batch) // (len(self.cells.x) - 1))
                row = stop % (len(self.cells.y) - 1)
                places = self._within(batch, rows, self._across(period), mask)
            points = (
                each if time is None else replace(each, time=np.full(len(each), time))
                for each in places
                for time in (period.instants if period else [None])
            )
            while part := list(islice(points, _joined(batch))):
                yield Batch.joined(part)

    def paired(
        self, batches: Iterable[Batch], points: Iterable[Batch]
    ) -> Iterator[tuple[Batch, Batch]]:
        """Each batch, with what `points` made of it."""
        rest = iter(points)
        for batch, period in self._dated(batches):
            parts = tuple(islice(rest, math.ceil(self.count(period) / _joined(batch))))
            if self.most == 1:
                yield batch, parts[0]
            else:
                yield batch, Averaged(**parts[0].take(np.arange(len(batch))).arrays(), parts=parts)

    def _dated(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Period | None]]:
        by_start = {each.start: each for each in self.periods}
        for batch in batches:
            yield batch, by_start[batch.arrays()["time"][0]] if by_start and len(batch) else None

    def _across(self, period: Period | None) -> int:
        if not self.cells:
            return 1
        each = min(POINTS // ((len(self.cells.x) - 1) * (len(self.cells.y) - 1)), _MOST_EACH)
        return max(math.isqrt(each // (len(period.instants) if period else 1)), _FEWEST_ACROSS)

    def _within(
        self, batch: Batch, rows: slice, across: int, mask: TargetMask | None
    ) -> Iterator[Batch]:
        """A point that is masked, or off a covariate's raster, moves to its cell's centre."""
        assert self.cells is not None
        for shares in product((np.arange(across) + 0.5) / across, repeat=2):
            moved = replace(batch, coordinates=self.cells.places(rows, *shares))
            (moved,) = WithRasters([moved], self.reading, self.schema)
            moved = replace(mask, data=None)(moved) if mask else moved
            moves = (moved.complete() & batch.complete())[:, None]
            yield replace(
                batch,
                coordinates=np.where(moves, moved.coordinates, batch.coordinates),
                covariates=np.where(moves, moved.covariates, batch.covariates),
            )


def _joined(batch: Batch) -> int:
    return max(_PART // max(len(batch), 1), 1)
