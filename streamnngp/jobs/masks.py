"""Which targets to leave empty: those across the shore, masked, or far from any data.

A mask's cell is *open* if targets on it are predicted, and otherwise *closed*.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import automatic, contents, sources
from streamnngp.jobs.grid_cells import Cells
from streamnngp.jobs.point_sets import Indexer, distances
from streamnngp.jobs.sides import Side
from streamnngp.numerics.cells import sort_by_cell
from streamnngp.numerics.geometry import EARTH_RADIUS, embed
from streamnngp.options.model import NEEDS_THE_EARTH
from streamnngp.options.targets import LEVEL_4
from streamnngp.readers import Reading, Schema, read_mask
from streamnngp.readers.masks import read_image
from streamnngp.readers.shoreline import Shore
from streamnngp.records import Batch, Frame
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import Shelf

logger = logging.getLogger("streamnngp")

_ROUNDING = 1 + 1e-9  # a tie in distance goes to predicting


@dataclass(frozen=True)
class TargetMask:
    """Blanks the coordinates of the targets that are to be left empty."""

    geometry: str
    side: Side | None
    cells: tuple[Shelf, Shelf | None] | None  # the mask's open ones, and any closed ones
    data: Shelf | None
    max_chord: float  # from the data, in a straight line
    grid: Cells | None = None  # the mask's, if it is one
    reach: float = math.inf  # of an open cell from its centre

    def __call__(self, batch: Batch) -> Batch:
        rows = np.flatnonzero(batch.located())
        if self.side is not None:
            rows = rows[self.side.holds(batch.coordinates[rows])]
        if self.grid is not None:
            rows = rows[self.grid.hold(batch.coordinates[rows])]
        if self.data is not None or self.cells is not None:
            rows = rows[self._allowed(embed(self.geometry, batch.coordinates[rows]))]
        coordinates = np.full(batch.coordinates.shape, np.nan)
        coordinates[rows] = batch.coordinates[rows]
        return replace(batch, coordinates=coordinates)

    def _allowed(self, points: np.ndarray) -> np.ndarray:
        rows = sort_by_cell(points)[0]
        if self.data is not None:
            rows = rows[distances(self.data, points[rows]) <= self.max_chord * _ROUNDING]
        if self.cells is not None:
            to_open, to_closed = (distances(x, points[rows]) if x else np.inf for x in self.cells)
            rows = rows[to_open <= np.minimum(to_closed, self.reach) * _ROUNDING]
        return rows


def check(manifest: Manifest, reading: Reading, options: Mapping[str, Any]) -> None:
    """Refuse options that cannot work, before any long job."""
    if options.get("over", "all") != "all":
        _shore(manifest, options["over"])
    if "mask" in options:
        next(cells(manifest, reading, options, 1024), None)
    elif "mask_where" in options:
        raise InputError("--mask-where tests the cells of a mask; give --mask FILE too.")


def over(manifest: Manifest, frame: Frame, options: Mapping[str, Any]) -> str:
    """What the store remembers is for maps. Points that are asked for one by one are predicted."""
    usual = automatic.over(manifest) if frame.shape else "all"
    return str(options.get("over", "sea" if options.get("convention") == LEVEL_4 else usual))


def target_mask(
    session: Session,
    runner: Runner,
    budget: Budget,
    reading: Reading,
    frame: Frame,
    options: Mapping[str, Any],
) -> TargetMask | None:
    """The mask that checked options ask for, if any."""
    wanted, manifest = over(session.manifest, frame, options), session.manifest
    if wanted == "all" and not options.keys() & {"mask", "max_distance"}:
        return None
    indexer = Indexer.in_scratch(session, runner, budget)
    side, kinds, data, max_chord = None, None, None, math.inf
    grid, reach = None, math.inf
    observations = contents.observations(session, budget)
    with runner.progress.stage("mask"):
        if wanted != "all":
            side = Side.of(_shore(manifest, wanted), wanted, frame, observations.chunks, indexer)
        if "mask" in options:
            opened, closed = indexer.of_mask(cells(manifest, reading, options, indexer.rows))
            if opened is None:
                raise InputError(
                    "The mask leaves no cell to predict in; check --mask and --mask-where."
                )
            kinds, (grid, reach) = (opened, closed), _extent(manifest, reading, options, indexer)
            if closed is None and grid is None and reach == math.inf:
                logger.warning("The mask closes no cell; --mask-where says which to predict in")
        if "max_distance" in options:
            readers = [partial(_coordinates, chunk) for chunk in observations.chunks]
            data = indexer(readers, observations.statistics.count)
            max_chord = float(options["max_distance"])
    if indexer.on_sphere:  # from a great circle to its chord
        max_chord = 2 * EARTH_RADIUS * math.sin(min(max_chord / EARTH_RADIUS, math.pi) / 2)
    return TargetMask(indexer.geometry, side, kinds, data, max_chord, grid, reach)


def _shore(manifest: Manifest, wanted: str) -> Shore:
    if (shore := Shore.of(Schema.from_json(manifest.schema), manifest.geometry)) is None:
        raise InputError(f"--over {wanted} {NEEDS_THE_EARTH}; use --mask FILE instead.")
    return shore


def _extent(
    manifest: Manifest, reading: Reading, options: Mapping[str, Any], indexer: Indexer
) -> tuple[Cells | None, float]:
    """Where a mask ends: a grid with its cells, and a swath half a diagonal from its pixels."""
    file, schema = sources.single("--mask", options["mask"]), Schema.from_json(manifest.schema)
    if (image := read_image(file, reading, schema, indexer.rows)) is None:
        return None, math.inf
    if grid := Cells.of(image.frame):
        return grid, math.inf
    assert image.frame.shape is not None
    diagonals = []
    for batch in image.batches:
        points = embed(indexer.geometry, batch.coordinates)
        points = points.reshape(-1, image.frame.shape[1], points.shape[1])
        lengths = np.linalg.norm(points[1:, 1:] - points[:-1, :-1], axis=2)
        diagonals.append(np.fmax.reduce(lengths, axis=None, initial=0))
    return None, max(diagonals) / 2 or math.inf


def cells(manifest: Manifest, reading: Reading, options: Mapping[str, Any], rows: int) -> Any:
    file, schema = sources.single("--mask", options["mask"]), Schema.from_json(manifest.schema)
    return read_mask(file, reading, schema, options.get("mask_where"), rows)


def _coordinates(chunk: Callable[[], Batch]) -> np.ndarray:
    return chunk().coordinates
