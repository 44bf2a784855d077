"""`--over sea` and `--over land`: which targets lie on the side of the shore that is wanted."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamnngp.jobs.point_sets import Indexer, distances
from streamnngp.numerics.cells import sort_by_cell
from streamnngp.numerics.geometry import cell_edges, embed
from streamnngp.readers.shoreline import ACCURACY, SEA, Shore
from streamnngp.records import Batch, Frame
from streamnngp.storage.shelves import Shelf
from streamnngp.writers.conventions import monotonic_axes

_SAME_PLACE = 1e-6  # km


@dataclass(frozen=True)
class Side:
    shore: Shore
    over: str
    lakes: tuple[int, ...] = ()  # the labels of those that hold observations
    held: Shelf | None = None  # places on the other side that observations vouch for
    radius: float = _SAME_PLACE  # around those

    @classmethod
    def of(
        cls,
        shore: Shore,
        over: str,
        frame: Frame,
        chunks: Iterable[Callable[[], Batch]],
        indexer: Indexer,
    ) -> "Side":
        """For targets in this frame, given the store's observations."""
        plain, lakes = cls(shore, over), set[int]()

        def vouched() -> Iterator[list[np.ndarray]]:
            for labels, places in indexer.runner.stream(
                "mask", partial(plain._seen, frame), chunks
            ):
                lakes.update(labels.tolist())
                yield [places]

        (held,) = replace(indexer, on_sphere=True).of_kinds(vouched(), 1)
        return cls(shore, over, tuple(lakes), held, _SAME_PLACE if frame.axes else ACCURACY)

    def holds(self, coordinates: np.ndarray) -> np.ndarray:
        """For places that are finite."""
        kept = self._has(self.shore.waters(coordinates))
        if self.held is not None:
            degrees = self.shore.to_degrees(coordinates[rows := np.flatnonzero(~kept)])
            known = np.isfinite(degrees).all(axis=1)
            order = sort_by_cell(points := embed("sphere", degrees[known]))[0]
            kept[rows[known][order]] = distances(self.held, points[order]) <= self.radius
        return kept

    def _has(self, waters: np.ndarray) -> np.ndarray:
        return np.isin(waters, (SEA, *self.lakes)) if self.over == "sea" else waters != SEA

    def _seen(self, frame: Frame, read: Callable[[], Batch]) -> tuple[np.ndarray, np.ndarray]:
        """The lakes that a chunk observes, and the degrees of the places that it vouches for.

        Under `sea`, any observation does so for its cell. Under `land`, only one on land does.
        """
        waters = self.shore.waters(places := read().coordinates)
        if self.over == "land":
            places = places[waters != SEA]
        if frame.axes:
            places = _cells_of(frame, places)
        places = places[~self._has(self.shore.waters(places))]
        degrees = self.shore.to_degrees(places)
        return np.unique(waters[waters > SEA]), degrees[np.isfinite(degrees).all(axis=1)]


def _cells_of(frame: Frame, places: np.ndarray) -> np.ndarray:
    """The centres of the grid's cells that hold any of the places."""
    axes, cells, inside = [np.sort(axis) for axis in monotonic_axes(frame)], 0, np.True_
    for number, (axis, along) in enumerate(zip(axes, places.T, strict=True)):
        edges = cell_edges(axis)
        if len(axis) == 1:  # as wide as it is long
            edges = axis + np.ptp(cell_edges(axes[1 - number])[:2]) * np.array([-0.5, 0.5])
        if frame.geographic and number == 0:
            along = edges[0] + (along - edges[0]) % 360
        index = np.searchsorted(edges, along, "right") - 1
        cells, inside = cells * len(axis) + index, inside & (index >= 0) & (index < len(axis))
    columns, rows = np.divmod(np.unique(np.asarray(cells)[inside]), len(axes[1]))
    return np.column_stack([axes[0][columns], axes[1][rows]])
