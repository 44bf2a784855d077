"""Joint prediction: the targets join the model as locations without data.

The paper's predictor sees only a target's nearest observations. Deep in a gap those are one
clump on the nearest edge, so maps have creases and draws are speckled. As locations of the model,
targets also depend on each other and on every edge of the gap. The price is a second fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.runners import run_each
from streamnngp.engine.search import nearest_to_targets
from streamnngp.engine.system import System
from streamnngp.engine.tiling import Chunk, Rows, Tiling
from streamnngp.engine.variances import factors_known_or_new
from streamnngp.engine.workspace import Workspace
from streamnngp.models import adapting
from streamnngp.models.prediction import Predictor
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit, Reader, Specification
from streamnngp.numerics.barriers import Barrier
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf

# In a gap, the nearest of this many observations is almost as far as the farthest. Amid evenly
# scattered data that happens to fewer than one target in 5,000.
_GAP_NEIGHBORS, _GAP_RATIO = 10, 0.8
# Iterations for the mean, within which the selected inverse leaves little to the draws.
_WELL_PRECONDITIONED = 10
# A raster may have this share of pixels without a location nearby, and none beyond so many squared.
_UNCOVERED, _FARTHEST = 0.02, 16


class Pooled(NamedTuple):
    """Observations that have been pooled into tiles, with their final weights."""

    shelf: Shelf  # has the tiles, and any local variance
    data: Shelf
    scatter: np.ndarray  # of repeats about their locations' means


def joint_predictor(
    work: Workspace, plain: Predictor, targets: Sequence[Reader], count: int, draws: range
) -> Predictor:
    """Fits the same model with `count` located targets added. No reader may be without any.

    It makes `draws.start` draws, or `draws.stop` if the sds turn out to need more.
    """
    fit, shelf = plain.fit, plain.shelf
    pooled = Pooled(shelf, shelf, shelf.get("field/index")["scatter"])
    graph = graph_with_targets(work, fit.changed(draws=draws.stop), pooled, targets, count)
    refit = model_of(fit).solve(system := System(work, graph), fit.changed(draws=0), [])
    return Predictor(with_draws(system, refit, draws), work.shelf, stated_beta=fit.posterior.beta)


def with_draws(system: System, fit: Fit, draws: range) -> Fit:
    made = draws.start if len(fit.errors) <= _WELL_PRECONDITIONED else draws.stop
    system.draw(made, fit.settings.seed)
    return fit.changed(draws=made)


def graph_of_rows(
    work: Workspace,
    aside: Workspace,
    spec: Specification,
    chunks: Sequence[Chunk],
    targets: Sequence[Reader],
    count: int,
    regional: bool = True,
) -> NeighborGraph:
    """For observations that have not been fitted. Any survey of them is made `aside`."""
    if not spec.settings.adapts:
        return spec.graph(work, [*chunks, *(partial(nodes, spec, read) for read in targets)], count)
    adapting.tile(aside, spec, chunks)
    totals = adapting.adapt(aside, spec, chunks, regional)
    pooled = Pooled(aside.shelf, aside.scratch, totals.scatter)
    return graph_with_targets(work, spec, pooled, targets, count)


def graph_with_targets(
    work: Workspace, spec: Specification, pooled: Pooled, targets: Sequence[Reader], count: int
) -> NeighborGraph:
    counts = Tiling.on(pooled.shelf).counts
    chunks = [partial(_tile_rows, pooled, tile) for tile in range(len(counts))]
    chunks += [partial(nodes, spec, read) for read in targets]
    graph = replace(spec, observations=int(counts.sum())).graph(work, chunks, count)
    if local := spec.settings.variance == "local":
        with work.runner.progress.stage("survey"):
            run_each(
                work.runner,
                "roughness",
                _put_factors,
                graph.tiles,
                pooled.shelf,
                work.shelf,
                spec.barrier,
            )
        work.shelf.adopt("variance/index", pooled.shelf, "variance/index")
    totals = graph.totals._replace(scatter=graph.totals.scatter + pooled.scatter)
    return replace(graph, totals=totals, has_variances=local)


def _tile_rows(pooled: Pooled, tile: int) -> Rows:
    data = pooled.data.get(f"data/{tile}")
    return Rows(pooled.shelf.get(f"tiles/{tile}")["points"], data["weight"], data["columns"])


def _put_factors(tile: int, surveyed: Shelf, shelf: Shelf, barrier: Barrier | None) -> None:
    factors = factors_known_or_new(surveyed, shelf.get(f"tiles/{tile}")["points"], barrier)
    shelf.put(f"variance/{tile}", factors._asdict())


def located(spec: Specification, batch: Batch) -> np.ndarray:
    """The points of those targets that have one."""
    batch = batch.take(batch.located())
    return spec.metric.points(batch.coordinates, batch.time)


def nodes(spec: Specification, read: Reader) -> Rows:
    """Targets as rows of weight 0."""
    points = located(spec, read())
    return Rows(points, np.zeros(len(points)), np.zeros((len(points), len(spec.design.names) + 1)))


def covers(predictor: Predictor, raster: Batch) -> bool:
    """Whether the fit's locations are as dense as a raster's points, which are in rows."""
    points = located(predictor.fit, raster)
    pixel = np.median(np.sum(np.diff(points, axis=0) ** 2, axis=1))
    squares = nearest_to_targets(predictor.shelf, points, 1).squares
    return bool(np.mean(squares > pixel) < _UNCOVERED and squares.max() <= _FARTHEST * pixel)


def in_gaps(shelf: Shelf, points: np.ndarray) -> np.ndarray:
    """Whether each target lies in a gap in the data."""
    squares = nearest_to_targets(shelf, points, _GAP_NEIGHBORS).squares
    return squares[:, 0] > _GAP_RATIO**2 * squares[:, -1]
