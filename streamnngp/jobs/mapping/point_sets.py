"""Sets of places that may not fit in memory, tiled so that the nearest can be found.

The fit's own tiles cannot serve, because anisotropy and time stretch their distances.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamnngp.jobs.job import Job
from streamnngp.numerics.geometry import embed
from streamnngp.runtime.plan import FULL_TILE, Budget
from streamnngp.runtime.runners import Runner
from streamnngp.spatial.search import nearest_to_targets
from streamnngp.spatial.tiling import Order, Rows, build_tiles
from streamnngp.storage.shelves import Shelf

_BYTES_PER_POINT = 600


@dataclass(frozen=True)
class Indexer:
    runner: Runner
    budget: Budget
    fresh: Callable[[], Shelf]  # gives an empty shelf
    on_sphere: bool

    @classmethod
    def in_scratch(cls, job: Job) -> "Indexer":
        is_round = job.manifest.geometry != "plane"
        return cls(job.runner, job.budget, lambda: job.shelf("places"), is_round)

    @property
    def geometry(self) -> str:
        return "sphere" if self.on_sphere else "plane"

    @property
    def rows(self) -> int:
        """How many to read at once."""
        return self.budget.rows(_BYTES_PER_POINT)

    def __call__(self, readers: Sequence[Callable[[], np.ndarray]], count: int) -> Shelf:
        """Tiles of the `count` coordinates that the readers give."""
        chunks = [partial(_rows, self.geometry, read) for read in readers]
        size = self.budget.tile_size or self.budget.rows(_BYTES_PER_POINT, FULL_TILE)
        build_tiles(self.runner, chunks, count, Order(), size, shelf := self.fresh(), self.fresh())
        return shelf

    def of_kinds(self, parts: Iterable[Sequence[np.ndarray]], kinds: int) -> list[Shelf | None]:
        """Each part has coordinates of every kind. Gives tiles of each kind that has any."""
        spool, sizes = self.fresh(), [dict[str, int]() for _ in range(kinds)]
        for number, part in enumerate(parts):
            for kind, coordinates in enumerate(part):
                if len(coordinates):
                    spool.put(key := f"{kind}/{number}", {"coordinates": coordinates})
                    sizes[kind][key] = len(coordinates)
        return [
            self([partial(_spooled, spool, key) for key in each], sum(each.values()))
            if each
            else None
            for each in sizes
        ]

    def of_mask(self, cells: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[Shelf | None]:
        """Its open cells and its closed ones, from what `read_mask` gives."""
        return self.of_kinds(((places[is_open], places[~is_open]) for places, is_open in cells), 2)


def distances(shelf: Shelf, points: np.ndarray) -> np.ndarray:
    """From each embedded point to the set."""
    return np.sqrt(nearest_to_targets(shelf, points, 1).squares[:, 0])


def _spooled(spool: Shelf, key: str) -> np.ndarray:
    return spool.get(key)["coordinates"]


def _rows(geometry: str, read: Callable[[], np.ndarray]) -> Rows:
    points = embed(geometry, read())
    return Rows(points, np.ones(len(points)), np.zeros((len(points), 1)))
